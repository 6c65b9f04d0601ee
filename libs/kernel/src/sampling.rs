//! Seeded choices. Each hangs on the ids' text alone, so the order and grouping of the input cannot change it.

use xxhash_rust::xxh3::xxh3_64_with_seed;

pub fn hash_id(id: &[u8], seed: u64) -> u64 {
    xxh3_64_with_seed(id, seed)
}

/// Combines two hashes, with SplitMix64's finaliser.
#[inline]
pub fn mix(a: u64, b: u64) -> u64 {
    let x = a.wrapping_add(b.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15));
    let x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}

/// A hash as a number in [0, 1).
#[inline]
pub fn fraction(hash: u64) -> f64 {
    (hash >> 11) as f64 / (1u64 << 53) as f64
}

/// Whether a cell survives when a column with `users` users is sampled down to about `cap`.
#[inline]
pub fn survives_thinning(user_hash: u64, target_hash: u64, users: u32, cap: usize) -> bool {
    // Mixed twice, to be independent of the hash that broke ties within the user.
    users as usize <= cap || fraction(mix(mix(user_hash, target_hash), 0)) * f64::from(users) < cap as f64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn thinning_keeps_about_the_cap() {
        let kept = (0..20_000u64).filter(|&user| survives_thinning(mix(user, 7), 3, 20_000, 500)).count();
        assert!((430..570).contains(&kept), "{kept}");
    }
}
