//! Servers' logs hold accepted events too, and an erasure must reach those.

use super::rules::Rules;
use anyhow::Result;
use crossrec_base::time;
use crossrec_events::log::{self, LIVE_FOLDER, Segment};
use crossrec_events::{ERASE, Event};
use crossrec_store::Store;
use std::path::PathBuf;
use std::time::{Duration, Instant};

/// A server writes its log out as soon as it hears of a deletion.
const PATIENCE: Duration = Duration::from_secs(10);
const LOOK_AGAIN: Duration = Duration::from_millis(50);
/// No server takes this long over one file.
const DRAFT_LIFETIME: time::Millis = 60_000;

pub fn read_all(folders: &[PathBuf]) -> Result<Vec<Event>> {
    Ok(folders.iter().map(|folder| log::read_all(folder)).collect::<Result<Vec<_>>>()?.concat())
}

pub fn write_out_orphans(store: &Store, folders: &[PathBuf]) -> Result<()> {
    for folder in folders {
        for (segment, events) in Segment::adopt_orphans(folder)? {
            segment.write_out_again(store, &Vec::from_iter(&events))?;
            segment.remove()?;
        }
    }
    store.remove_drafts(LIVE_FOLDER, |draft| draft.modified / 1_000_000 < time::now() - DRAFT_LIFETIME)
}

/// Returns a warning if a running server does not write such events out.
pub fn wait_for_erased_events(folders: &[PathBuf], rules: &Rules) -> Result<Option<String>> {
    let (started, is_erased) =
        (Instant::now(), |event: &Event| event.event != ERASE && !rules.erasures.stands(event, rules.reading));
    for folder in folders.iter().filter(|_| !rules.erasures.is_empty()) {
        while log::read_all(folder)?.iter().any(is_erased) {
            if started.elapsed() > PATIENCE {
                let folder = folder.display();
                return Ok(Some(format!(
                    "the log in {folder} still holds deleted events; POST /flush to its server, and compact again"
                )));
            }
            std::thread::sleep(LOOK_AGAIN);
        }
    }
    Ok(None)
}
