//! Compactions take turns, so that a scheduled one does not undo the work of one that is running.

use anyhow::Result;
use crossrec_base::terminal;
use crossrec_store::{Store, if_found};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

const LOCK: &str = ".compacting";
/// A bucket has no locks, so there the holder keeps changing this file. It is empty when nobody holds it.
const LEASE: &str = "_compacting";
const HEARTBEAT: Duration = Duration::from_secs(3);
/// A holder that is silent for this long counts as dead. If it is not, the ledger refuses its commit.
const SILENCE: Duration = Duration::from_secs(15);
const LOOK_AGAIN: Duration = Duration::from_millis(500);
const WAITING: &str = "waiting for the compaction that is running ...";

pub enum CompactionLock {
    Lock(#[expect(dead_code, reason = "held for its lock")] std::fs::File),
    Lease(Option<(mpsc::Sender<()>, JoinHandle<()>)>),
}

impl CompactionLock {
    pub fn wait_for(store: &Store) -> Result<Self> {
        let Some(lock) = store.lock_file(LOCK)? else { return Self::lease(store.clone()) };
        if lock.try_lock().is_err() {
            terminal::inform(WAITING);
            lock.lock()?;
        }
        Ok(Self::Lock(lock))
    }

    fn lease(store: Store) -> Result<Self> {
        let own = uuid::Uuid::new_v4().to_string();
        let is_own =
            |own: &str, content: Option<&[u8]>| content.is_some_and(|content| content.starts_with(own.as_bytes()));
        let mut last_seen: Option<(Vec<u8>, Instant)> = None;
        while !is_own(&own, if_found(store.get(LEASE))?.as_deref()) {
            if last_seen.is_some() {
                std::thread::sleep(LOOK_AGAIN);
            }
            store.update(LEASE, |content| {
                let content = content.unwrap_or_default();
                match &last_seen {
                    _ if content.is_empty() || is_own(&own, Some(content)) => {}
                    Some((seen, since)) if seen == content && since.elapsed() > SILENCE => {}
                    Some((seen, _)) if seen == content => return Ok(None),
                    _ => {
                        if last_seen.replace((content.to_vec(), Instant::now())).is_none() {
                            terminal::inform(WAITING);
                        }
                        return Ok(None);
                    }
                }
                Ok(Some(own.clone().into()))
            })?;
        }
        let (stop, stopped) = mpsc::channel();
        let heart = std::thread::spawn(move || {
            // A change that fails only lets the next run take over, sooner or later than it should.
            let write = |text: String| {
                drop(store.update(LEASE, |content| Ok(is_own(&own, content).then(|| text.clone().into()))))
            };
            for beat in (0u64..).take_while(|_| stopped.recv_timeout(HEARTBEAT) == Err(RecvTimeoutError::Timeout)) {
                write(format!("{own} {beat}"));
            }
            write(String::new());
        });
        Ok(Self::Lease(Some((stop, heart))))
    }
}

impl Drop for CompactionLock {
    fn drop(&mut self) {
        if let Self::Lease(heart) = self
            && let Some((stop, heart)) = heart.take()
        {
            drop(stop);
            let _ = heart.join();
        }
    }
}
