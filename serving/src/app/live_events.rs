//! How an accepted event reaches the serving model and the store, and how a deletion is made to hold.

use super::App;
use crate::models::generation::Generation;
use anyhow::Result;
use crossrec_events::{Event, Listing, Skipped, despite_compaction, resent};
use crossrec_schemas::impressions::Impression;
use std::sync::atomic::Ordering;
use std::time::Duration;

/// How long the answer to a user's `$delete` waits for the store. The event is durable in the log either way.
const WAIT_FOR_ERASURE: Duration = Duration::from_secs(5);

impl App {
    /// Blocks until the events are durable, and visible to the next query.
    pub fn accept(&self, mut events: Vec<Event>, has_given_ids: bool) -> Result<()> {
        let deletes_user = |event: &Event| self.config.params.reading.deletes_user(event);
        events.iter_mut().filter(|event| deletes_user(event)).for_each(Event::mark_as_sent);
        let erases = events.iter().any(|event| deletes_user(event) || event.event == crossrec_events::ERASE);
        let stored = self.intake.append(events, has_given_ids)?;
        self.metrics.events_accepted.inc_by(stored.iter().filter(|event| !resent::is_receipt(event)).count() as u64);
        self.latest_event.store(crossrec_base::time::now(), Ordering::Relaxed);
        // A generation that takes over from here on has got them from the intake.
        let generation = self.models.serving.load_full();
        generation
            .iter()
            .try_for_each(|generation| stored.iter().try_for_each(|event| generation.live.apply(event)))?;
        // A compaction or a training that starts right after the answer must find the erasure in the store.
        if erases && !self.metrics.is_failing("flush") {
            self.intake.write_out_within(WAIT_FOR_ERASURE);
        }
        Ok(())
    }

    /// Writes the waiting impressions, without those of users who have been deleted meanwhile.
    pub fn flush_impressions(&self) -> Result<()> {
        let Some(generation) = self.models.serving.load_full() else {
            return Ok(());
        };
        if !self.impressions.has_waiting() {
            return Ok(());
        }
        // Another server may have taken a `$delete` since the latest poll. In a bucket, a listing costs too much for that.
        if !self.events.is_remote() {
            // The poll reports a failure, and the impressions need not wait for it to be mended.
            let _ = despite_compaction(|| self.follow(&generation, &Listing::read(&self.events)?));
        }
        // The impressions wait for a state that knows who is deleted.
        generation.live.read().scratch_watch.check()?;
        let stands = |shown: &Impression| {
            shown.stands(generation.live.read().erasures(), &self.config.params.reading, crossrec_base::time::now())
        };
        self.impressions.flush(&self.metrics, stands)
    }

    /// Applies the files that are new to the generation, and reports what is unusable in them.
    pub fn follow(&self, generation: &Generation, listing: &Listing) -> Result<()> {
        let mut skipped = Skipped::default();
        let deleted_users = generation.live.read().deleted_users;
        let followed = generation.live.apply_new_files(&self.events, listing, &mut skipped);
        for warning in &skipped.warnings() {
            tracing::warn!("{warning}");
        }
        self.metrics.files_skipped.inc_by(skipped.files.len() as u64);
        self.metrics.events_skipped.inc_by(skipped.rows.values().sum());
        // Our own log may hold events of a user whom another server has just deleted.
        if generation.live.read().deleted_users > deleted_users {
            self.intake.flush_wanted.raise();
        }
        followed
    }

    /// Undoes deleted events in the live state.
    pub fn rebuild_stale(&self, generation: &Generation) -> Result<()> {
        generation.live.replay_markers(&self.events, || self.intake.unwritten())?;
        let _held = self.intake.hold_flushing();
        generation.live.reread_stale(&self.events, || self.intake.unwritten())
    }

    pub fn flush(&self) -> Result<()> {
        self.events.check_clock();
        let flushed = self.intake.flush(|file| {
            self.models.serving.load().iter().for_each(|generation| generation.live.mark_read(file.clone()))
        });
        self.metrics.unwritten_bytes.set(self.intake.unwritten_bytes() as i64);
        flushed
    }
}
