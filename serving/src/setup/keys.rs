//! An app's keys, and the tokens that stand for them.

use subtle::{Choice, ConstantTimeEq};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Rights {
    Queries,
    Everything,
}

/// Hashes are compared, in constant time, so that not even a key's length shows.
#[derive(Clone, Default)]
pub struct AppKeys {
    access: Vec<blake3::Hash>,
    query: Vec<blake3::Hash>,
    /// Other machines can reach the server, and nobody has asked for open queries.
    is_exposed: bool,
}

/// The same on every server and after a restart, since Harness's Java SDK never asks for another.
pub fn token_for(key: &str) -> String {
    blake3::Hash::from(blake3::derive_key("crossrec 2026 bearer token", key.as_bytes())).to_hex().to_string()
}

fn hashes(keys: &[String]) -> Vec<blake3::Hash> {
    let keys = keys.iter().map(|key| key.trim()).filter(|key| !key.is_empty());
    keys.flat_map(|key| [key.to_owned(), token_for(key)]).map(|secret| blake3::hash(secret.as_bytes())).collect()
}

impl AppKeys {
    pub fn new(access: &[String], query: &[String], is_exposed: bool) -> Self {
        Self { access: hashes(access), query: hashes(query), is_exposed }
    }

    pub fn accept_too(&mut self, access: &[String]) {
        self.access.extend(hashes(access));
    }

    /// Whether events need a key.
    pub fn are_required(&self) -> bool {
        !self.access.is_empty()
    }

    pub fn guard_queries(&self) -> bool {
        self.is_exposed || !self.query.is_empty()
    }

    /// Whether a request with this key, or with none, may read the app's status.
    pub fn open_status(&self, secret: Option<&str>) -> bool {
        !self.is_exposed || secret.is_some_and(|secret| self.rights_of(secret).is_some())
    }

    /// Whether a request with this key is told why something failed. An app without an access key takes any for it.
    pub fn open_causes(&self, secret: Option<&str>) -> bool {
        secret.is_some_and(|secret| {
            self.rights_of(secret).map_or(!self.are_required(), |rights| rights == Rights::Everything)
        })
    }

    /// What a key, or its token, may do.
    pub fn rights_of(&self, secret: &str) -> Option<Rights> {
        let given = blake3::hash(secret.as_bytes());
        let holds = |known: &[blake3::Hash]| {
            bool::from(
                known.iter().fold(Choice::from(0), |found, known| found | known.as_bytes().ct_eq(given.as_bytes())),
            )
        };
        match (holds(&self.access), holds(&self.query)) {
            (true, _) => Some(Rights::Everything),
            (_, true) => Some(Rights::Queries),
            _ => None,
        }
    }

    /// Whether one of these access keys is also a key of the other's.
    pub fn share_access_with(&self, other: &Self) -> bool {
        self.access.iter().any(|key| other.access.contains(key) || other.query.contains(key))
    }

    pub fn has_key_twice(&self) -> bool {
        self.access.iter().any(|key| self.query.contains(key))
    }
}
