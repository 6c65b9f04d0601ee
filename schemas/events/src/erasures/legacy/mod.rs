//! Methods that a release made public, and that the programs no longer use.
#![allow(deprecated)]

use super::{Erasures, Key, Map, USER};

impl Erasures {
    #[deprecated(note = "the programs no longer use this")]
    pub fn deletes_events(&self) -> bool {
        !self.events.is_unused()
    }

    #[deprecated(note = "the programs no longer use this")]
    pub fn forget(&mut self, plain_type: &str, id: &str) {
        self.entities.remove(Key::of(plain_type, id).text());
        self.deletes = Map::default();
    }

    #[deprecated(note = "the programs no longer use this")]
    pub fn forget_user(&mut self, user: &str) {
        self.forget(USER, user);
    }
}
