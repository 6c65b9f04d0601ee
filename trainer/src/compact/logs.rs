//! Servers' logs hold accepted events too, and an erasure must reach those.

use super::rules::KeepRules;
use anyhow::Result;
use crossrec_base::time;
use crossrec_events::log::{self, LIVE_FOLDER, Segment};
use crossrec_events::{ERASE, Event};
use crossrec_store::Store;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

/// A server writes its log out as soon as it hears of a deletion.
const PATIENCE: Duration = Duration::from_secs(10);
const LOOK_AGAIN: Duration = Duration::from_millis(50);
/// No server takes this long over one file.
const DRAFT_LIFETIME: time::Millis = 60_000;

pub fn write_out_orphans(store: &Store, folders: &[PathBuf]) -> Result<()> {
    for folder in folders {
        for (segment, events) in Segment::adopt_orphans(folder)? {
            segment.write_out_again(store, &Vec::from_iter(&events))?;
            segment.remove()?;
        }
    }
    store.remove_drafts(LIVE_FOLDER, |draft| draft.modified / 1_000_000 < time::now() - DRAFT_LIFETIME)
}

/// A store that was copied from a disk to a bucket may have brought a log along, where no server would look for it.
pub fn write_out_copied_log(store: &Store, temp_dir: &Path) -> Result<()> {
    let folder = tempfile::tempdir_in(temp_dir)?;
    for copied in store.list(log::FOLDER_IN_STORE)?.iter().filter(|file| file.path.ends_with(".wal")) {
        let name = Path::new(&copied.path).file_name().unwrap_or_default();
        std::fs::write(folder.path().join(name), store.get(&copied.path)?)?;
        write_out_orphans(store, &[folder.path().to_owned()])?;
        store.delete([copied.path.as_str()])?;
    }
    Ok(())
}

/// Returns a warning if a running server does not write such events out.
pub fn wait_for_erased_events(folders: &[PathBuf], rules: &KeepRules) -> Result<Option<String>> {
    let started = Instant::now();
    let is_erased = |event: &Event| event.event != ERASE && !rules.erasures.stands(event, rules.reading);
    if !rules.erasures.is_empty() {
        for folder in folders {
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
    }
    Ok(None)
}
