//! Threads and memory, and how the memory limit is shared out.

use anyhow::{Context, Result};
use crossrec_base::require;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

const DEFAULT_MEMORY_SHARE: f64 = 0.6;
const LEAST_MEMORY: u64 = 1 << 20;
/// Below this DataFusion cannot even spill.
const LEAST_PER_PARTITION: usize = 24 << 20;
/// Up to this limit, what the budgets leave is needed by the program itself.
const MEMORY_WITHOUT_SPARE: u64 = 2 << 30;
/// Positions within a block are 32-bit.
const LARGEST_BLOCK: u64 = 8 << 30;

#[derive(Debug, Clone, Default, clap::Args)]
pub struct ResourceArgs {
    /// Threads to compute on [default: all cores]
    #[arg(long, global = true, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    pub threads: Option<u16>,
    /// Memory for the whole job, such as 512M or 2G [default: 60% of the machine's or the container's]
    #[arg(long, global = true, value_name = "SIZE", value_parser = parse_size)]
    pub memory_limit: Option<u64>,
    /// Where work files and spills go [default: the system's temporary folder]
    #[arg(long, global = true, value_name = "FOLDER", alias = "tempDir")]
    pub temp_dir: Option<PathBuf>,
}

/// K, M and G are powers of 1,024, with or without B or iB, as on the JVM.
fn parse_size(text: &str) -> Result<u64, String> {
    let number = text.trim().trim_end_matches(['b', 'B']).trim_end_matches('i');
    let binary = if number.ends_with(char::is_alphabetic) { format!("{number}iB") } else { number.to_owned() };
    let size = binary.parse::<bytesize::ByteSize>().ok().map(|size| size.as_u64());
    size.filter(|&size| size >= LEAST_MEMORY).ok_or_else(|| "expected a size of at least 1M, such as 512M or 2G".into())
}

fn machine_memory() -> u64 {
    let mut system = sysinfo::System::new();
    system.refresh_memory();
    crate::cgroup::memory_limit(Path::new("/")).unwrap_or(u64::MAX).min(system.total_memory())
}

#[derive(Debug, Clone)]
pub struct Resources {
    /// The threads of this process, or of each executor.
    pub threads: usize,
    pub memory: u64,
    /// How many parts a scan is cut into, and the least for other work.
    pub partitions: usize,
    pub temp_dir: PathBuf,
}

/// Bytes that blocks may take.
#[derive(Debug, Clone, Copy)]
pub struct Budget {
    /// The memory for the part of the matrices that all threads read.
    pub shared: u64,
    pub per_task: u64,
}

impl ResourceArgs {
    fn memory(&self) -> u64 {
        self.memory_limit.unwrap_or_else(|| (machine_memory() as f64 * DEFAULT_MEMORY_SHARE) as u64)
    }

    /// The memory that no budget counts on.
    pub fn spare_bytes(&self) -> u64 {
        self.memory().saturating_sub(MEMORY_WITHOUT_SPARE) / 10
    }

    pub fn resolve(&self) -> Result<Resources> {
        let threads =
            self.threads.map_or_else(|| std::thread::available_parallelism().map_or(1, NonZeroUsize::get), usize::from);
        let temp_dir = std::path::absolute(self.temp_dir.clone().unwrap_or_else(std::env::temp_dir))?;
        std::fs::create_dir_all(&temp_dir).with_context(|| format!("cannot create {}", temp_dir.display()))?;
        // Fails only if it was set up before, with the same number.
        let _ = rayon::ThreadPoolBuilder::new().num_threads(threads).build_global();
        Ok(Resources { threads, memory: self.memory(), partitions: threads, temp_dir })
    }
}

impl Resources {
    /// How many tasks can run at once if each takes all threads of its process.
    pub fn processes(&self) -> usize {
        self.partitions.div_ceil(self.threads)
    }

    pub fn datafusion_bytes(&self) -> usize {
        (self.memory as usize / 2).max(LEAST_PER_PARTITION * self.partitions)
    }

    /// Refuses data that cannot be cut, and names the limit that it needs. `what` completes "must stay in memory".
    pub fn require_room(&self, bytes: u64, what: &str) -> Result<()> {
        let needed = bytes + bytes / 4;
        require!(
            needed <= self.memory,
            "{what} must stay in memory; raise --memory-limit to at least {}M",
            (needed >> 20) + 1
        );
        Ok(())
    }

    /// Shares out what is left beside the dictionary, the counters and the items' properties, which cannot be cut.
    pub fn budget(&self, fixed: u64) -> Result<Budget> {
        self.require_room(fixed, "the ids of the targets, the items' properties and the merged and deleted users")?;
        let free = self.memory - fixed;
        Ok(Budget {
            shared: (free * 2 / 5).min(LARGEST_BLOCK),
            per_task: (free * 2 / 5 / self.threads as u64).min(LARGEST_BLOCK),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::parse_size;

    #[test]
    fn sizes_are_powers_of_two_in_every_spelling() {
        for text in ["512M", "512m", "512MB", "512MiB", "512Mi", "0.5G", "536870912"] {
            assert_eq!(parse_size(text), Ok(512 << 20), "{text}");
        }
        assert!(["", "lots", "512", "-1G"].map(parse_size).iter().all(Result::is_err));
    }
}
