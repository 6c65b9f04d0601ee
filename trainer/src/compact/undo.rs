//! Takes an import back, by rewriting the files that hold its rows.

use super::rules::{Selection, each_row};
use super::turn::Turn;
use super::{Compaction, open};
use anyhow::Result;
use arrow::array::BooleanBufferBuilder;
use crossrec_schemas::events::{Column, ERASE, Event, Ledger, Listing, RunKind, Staging, Wanted};
use crossrec_schemas::time;
use std::collections::BTreeSet;

/// Running servers read this many users and items again. For more, it takes a training.
const MOST_REFRESHED: usize = 20_000;

impl Compaction<'_> {
    /// `is_imported` is given each row's id and arrival. Returns the number of rows that went.
    pub fn undo(&self, fingerprints: &[String], is_imported: impl Fn(&str, i64) -> bool) -> Result<u64> {
        let _turn = Turn::wait_for(&self.store)?;
        let (mut rewrites, mut entities, mut removed) = (Vec::new(), BTreeSet::new(), 0);
        for info in Listing::read(&self.store)?.files.into_iter().filter(|file| RunKind::of(&file.path).is_some()) {
            let (before, mut keep) = (removed, BooleanBufferBuilder::new(0));
            each_row(&open(&self.store, std::slice::from_ref(&info))?[0], Wanted::All, |rows, row| {
                let goes = rows.text(Column::Id, row).is_some_and(|id| is_imported(id, rows.stamp(row).1));
                if goes && entities.len() <= MOST_REFRESHED {
                    entities.insert((
                        rows.entity_type(row).to_owned(),
                        rows.text(Column::EntityId, row).unwrap_or_default().to_owned(),
                    ));
                }
                removed += u64::from(goes);
                keep.append(!goes);
            })?;
            rewrites.extend(
                (removed > before).then(|| (info, Selection { keep: vec![keep.finish()], ..Selection::default() })),
            );
        }
        Ledger::transact(&self.store, RunKind::Compaction, |run| {
            for (number, (info, selection)) in rewrites.iter().enumerate() {
                self.merge(&open(&self.store, std::slice::from_ref(info))?, selection, &format!("{run}-{number}"))?;
            }
            // A marker that deletes nothing still makes servers read its entity's events again.
            let mut markers = Staging::new(self.temp_dir);
            for (entity_type, entity_id) in entities.iter().filter(|_| entities.len() <= MOST_REFRESHED).cloned() {
                let (id, arrival) = (Some(format!("undo-{run}")), time::next_arrival());
                markers.add(Event {
                    event: ERASE.into(),
                    entity_type,
                    entity_id,
                    id,
                    arrival,
                    time: Some(time::now()),
                    ..Event::default()
                })?;
            }
            markers.upload(&self.store, &format!("{run}-markers"))?;
            Ok(|ledger: &mut Ledger| {
                for (file, _) in &rewrites {
                    ledger.read_by_model.remove(&file.path);
                    ledger.replaced.insert(file.clone());
                }
                ledger.imports.retain(|fingerprint| !fingerprints.contains(fingerprint));
                Ok(())
            })
        })?;
        Ledger::sweep(&self.store, |_, _| false)?;
        crossrec_schemas::events::news::announce(&self.store).map(|_| removed)
    }
}
