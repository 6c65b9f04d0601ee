//! Keeps users' newer actions on disk, so that memory does not grow with the number of users.

use anyhow::Result;
use bytes::{Buf, BufMut};
use crossrec_base::limits;
use crossrec_ranker::Action;
use crossrec_ranker::live::ActionLog;
use crossrec_store::spill_map::{DESCENDING, SpillMap};
use std::path::Path;

/// Users' newer actions, by kind and then newest first. The whole action is the key, so storing it twice changes nothing.
pub struct DiskLog(SpillMap);

impl DiskLog {
    pub fn new(scratch: &Path) -> Self {
        Self(SpillMap::new(Some(scratch)))
    }
}

fn prefix_of(user: &str, epoch: u32) -> Vec<u8> {
    let mut key = Vec::with_capacity(user.len() + 64);
    key.put_u16(user.len() as u16);
    key.put_slice(user.as_bytes());
    key.put_u32(epoch);
    key
}

impl ActionLog for DiskLog {
    fn append(&self, user: &str, epoch: u32, action: Action<'static>) -> Result<()> {
        let mut key = prefix_of(user, epoch);
        key.put_u8(action.kind as u8);
        key.put_i64(action.time ^ DESCENDING);
        key.put_i64(action.arrival ^ DESCENDING);
        key.put_f32(action.rating);
        key.put_slice(action.target.as_bytes());
        self.0.add_key(&key);
        Ok(())
    }

    fn read(&self, user: &str, epoch: u32) -> Result<Vec<Action<'static>>> {
        let prefix = prefix_of(user, epoch);
        let mut actions = Vec::<Action>::new();
        let mut kind = 0;
        // One read serves nearly every user. A full one leaves its last kind unfinished.
        loop {
            let entries = self.0.with_prefix(&prefix, &[kind], limits::HISTORY_EVENTS)?;
            let keys = Vec::from_iter(entries.into_iter().map(|(key, _)| key));
            let unfinished = keys.get(limits::HISTORY_EVENTS - 1).map(|key| key[0]);
            let next = unfinished.map(|last| if last == keys[0][0] { last + 1 } else { last });
            for mut rest in keys.iter().map(Vec::as_slice).filter(|key| next.is_none_or(|next| key[0] < next)) {
                let kind = rest.try_get_u8()?.into();
                let time = rest.try_get_i64()? ^ DESCENDING;
                let arrival = rest.try_get_i64()? ^ DESCENDING;
                let rating = rest.try_get_f32()?;
                actions.push(Action { kind, target: String::from_utf8(rest.to_vec())?.into(), time, rating, arrival });
            }
            match next {
                Some(next) => kind = next,
                None => return Ok(actions),
            }
        }
    }
}
