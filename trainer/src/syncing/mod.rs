//! A sync: an import of what is new in a source, which also withdraws what the source no longer has.
//!
//! A source's syncs are numbered, and the number is a sync's fingerprint. Of two that run at once, the ledger so takes
//! only the first, and the other starts again.

pub mod options;

use crate::importing::records::{Record, SyncState};
use crate::importing::window::Window;
use crate::importing::{CompleteCatalogue, Import, LostRace};
use anyhow::{Context, Result};
use crossrec_base::error::quoted;
use crossrec_base::terminal::{self, count};
use crossrec_base::time::{self, Millis};
use crossrec_base::{bad_input, limits, require, text};
use crossrec_dataflow::resources::Resources;
use crossrec_events::{IMPORT_ID_LENGTH, Ledger, despite_compaction};
use crossrec_import::{BadRows, shell_word};
use crossrec_schemas::config::{Config, Source};
use crossrec_sources::{FetchRequest, Fetched};
use crossrec_store::Store;
use options::SourceOptions;
use std::io::Read;
use xxhash_rust::xxh3::xxh3_64;

const TAG_LENGTH: usize = 10;
const MOST_RACES: usize = 5;
const SKIPPING_BY_OPTION: &str = r#"add "options": {"skipBadRows": true} to the source"#;

#[derive(Debug, Clone, Copy, Default, clap::Args)]
pub struct SyncFlags {
    /// Show what would change and some of the rows, and store nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Compare all rows, and not only those within lookBack
    #[arg(long)]
    pub full: bool,
    /// Let a source withdraw more than half of its rows, or delete more than half of the items
    #[arg(long)]
    pub force: bool,
}

pub struct SourceSync<'a> {
    config: &'a Config,
    store: &'a Store,
    source: &'a Source,
    options: SourceOptions,
    sql: Option<String>,
    flags: SyncFlags,
    now: Millis,
    resources: &'a Resources,
}

fn read_sql(config: &Config, file: &str) -> Result<String> {
    let path = config.folder.join(file);
    let mut bytes = Vec::new();
    std::fs::File::open(&path)
        .and_then(|file| file.take(limits::CONFIG_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| bad_input!("sqlFile {} cannot be read: {error}", path.display()))?;
    require!(bytes.len() <= limits::CONFIG_BYTES, "{file} is past the limit of {} bytes", limits::CONFIG_BYTES);
    Ok(text::decode(&bytes).with_context(|| file.to_owned())?.to_string())
}

impl<'a> SourceSync<'a> {
    pub fn new(
        config: &'a Config,
        store: &'a Store,
        source: &'a Source,
        flags: SyncFlags,
        now: Millis,
        resources: &'a Resources,
    ) -> Result<Self> {
        let sql = source.sql_file.as_deref().map(|file| read_sql(config, file)).transpose()?.or(source.sql.clone());
        Ok(Self { config, store, source, options: SourceOptions::of(source)?, sql, flags, now, resources })
    }

    /// Returns the lines that say what has changed.
    pub fn run(&self) -> Result<Vec<String>> {
        for _ in 0..MOST_RACES {
            match despite_compaction(|| self.attempt()) {
                Err(error) if error.is::<LostRace>() => {}
                outcome => return outcome,
            }
        }
        anyhow::bail!("other syncs keep changing this source; try again when they have ended")
    }

    fn attempt(&self) -> Result<Vec<String>> {
        let bad_rows = BadRows::new(self.options.skip_bad_rows, SKIPPING_BY_OPTION, &self.resources.temp_dir)?;
        let mut import = Import::new(self.config, self.store, &self.options.read, bad_rows, self.resources)?;
        import.record.files.push(format!("source {}", self.source.name));
        let (mut lines, has_changed) =
            if self.options.read.properties { self.stage_items(&mut import)? } else { self.stage_events(&mut import)? };
        if self.flags.dry_run {
            lines.append(&mut import.examples);
        }
        let aside = self.options.bad_rows.as_ref().map(|path| self.config.folder.join(path));
        lines.extend(import.set_bad_rows_aside(aside.as_deref(), self.flags.dry_run)?);
        terminal::warn(
            import.unnamed_events().map(|warning| format!("source {}: {warning}", quoted(&self.source.name))),
        );
        if has_changed && !self.flags.dry_run {
            import.commit()?;
        }
        Ok(lines)
    }

    /// Reads the source's rows into the import. `earlier` holds what need not be read again.
    fn read(
        &self,
        import: &mut Import,
        since: Option<Millis>,
        earlier: &SyncState,
        was_synced_before: bool,
    ) -> Result<Fetched> {
        let request = FetchRequest {
            urls: self.source.urls(),
            sql: self.sql.clone(),
            folder: &self.config.folder,
            since,
            time_column: earlier.time_column.as_deref(),
            known_files: &earlier.files,
            was_synced_before,
            options: &self.options.read,
            bad_rows: import.bad_rows.clone(),
            resources: self.resources,
            timeout: self.source.timeout(),
        };
        let mut fetched = request.fetch()?;
        let options = if fetched.are_results { self.options.for_results() } else { self.options.read.clone() };
        for part in fetched.parts.drain(..) {
            import.read(&part, &options, None)?;
        }
        Ok(fetched)
    }

    fn way_to_force(&self) -> String {
        format!("run `trainer sync {} --force`", shell_word(&self.source.name))
    }

    fn stage_items(&self, import: &mut Import) -> Result<(Vec<String>, bool)> {
        import.record.fingerprints.push(uuid::Uuid::new_v4().simple().to_string());
        import.is_quiet = !self.flags.dry_run;
        self.read(import, None, &SyncState::default(), !self.source.items)?;
        if !self.source.items && !import.has_catalogue() {
            return Ok((vec!["there are no items to read".into()], false));
        }
        let is_forced = self.flags.force;
        let way_to_force = &self.way_to_force();
        let line = import.compare_catalogues(self.source.items.then_some(CompleteCatalogue {
            asked_by: "the sync",
            is_forced,
            way_to_force,
        }))?;
        Ok((vec![line], !import.by_name.is_empty()))
    }

    /// The tag that starts the source's ids, this sync's fingerprint, and the state that the last one has left.
    fn turn(&self, import: &Import) -> Result<(String, String, Option<SyncState>)> {
        let hash = format!("{:016x}", xxh3_64(self.source.name.as_bytes()));
        let tag = &hash[..TAG_LENGTH];
        let last = import.known().iter().rfind(|known| known.starts_with(tag) && known.ends_with(&hash));
        let number = last.and_then(|last| u32::from_str_radix(last.get(TAG_LENGTH..IMPORT_ID_LENGTH)?, 16).ok());
        let record = last.map(|last| Record::find(self.store, &Ledger::read(self.store)?, last)).transpose()?.flatten();
        let own = format!("{tag}{:0width$x}{hash}", number.unwrap_or(0) + 1, width = IMPORT_ID_LENGTH - TAG_LENGTH);
        Ok((tag.to_owned(), own, record.and_then(|record| record.sync)))
    }

    fn stage_events(&self, import: &mut Import) -> Result<(Vec<String>, bool)> {
        let source = self.source;
        let (tag, fingerprint, earlier) = self.turn(import)?;
        let urls = Vec::from_iter(source.urls().values().map(|url| crossrec_sources::without_password(url).0));
        let definition = xxh3_64(&serde_json::to_vec(&(urls, &self.sql, &source.options, source.look_back()))?);
        let was_synced_before = earlier.is_some();
        let mut earlier = earlier.unwrap_or_default();
        let is_redefined = was_synced_before && earlier.definition != definition;
        if is_redefined || self.flags.full {
            earlier = SyncState { newest: earlier.newest, ..SyncState::default() };
        }
        let since = if self.flags.full { None } else { earlier.newest.map(|newest| newest - source.look_back()) };
        let sync = fingerprint[..IMPORT_ID_LENGTH].to_owned();
        let oldest = self.config.params.reading.window.map(|length| self.now - length);
        import.record.fingerprints.push(fingerprint);
        import.is_quiet = was_synced_before && !is_redefined && !self.flags.dry_run;
        import.take_only_new(Some(Window {
            tag,
            sync,
            since,
            oldest,
            newest: earlier.newest,
            before_window: 0,
            of_erased_users: 0,
        }))?;
        let fetched = self.read(import, since, &earlier, was_synced_before)?;

        let sifted = import.drop_known_rows(fetched.is_whole)?.context("the sync has no sieve")?;
        let window = sifted.window.as_ref().context("the sync has no window")?;
        let has_good_rows = !sifted.is_new.is_empty() || window.before_window + window.of_erased_users > 0;
        require!(
            has_good_rows || was_synced_before || import.bad_rows.lock().count == 0,
            "{}",
            import.why_nothing("events")
        );
        let within = since.map(|since| format!(" since {}", time::format(since))).unwrap_or_default();
        require!(
            self.flags.force || 2 * sifted.withdrawn <= sifted.compared,
            "the sync would withdraw {} of the {} events{within}. Nothing was stored; check the source and its query, or {}",
            count(sifted.withdrawn),
            count(sifted.compared),
            self.way_to_force()
        );
        let time_column =
            if import.has_clock { earlier.time_column } else { import.time_column.clone().or(earlier.time_column) };
        import.record.sync = Some(SyncState { newest: window.newest, time_column, definition, files: fetched.files });

        let added = import.by_name.values().sum();
        let withdrawn = sifted.withdrawn + sifted.changed;
        let kinds = if added > 0 { format!(" ({})", import.kinds()) } else { String::new() };
        let [add, withdraw] = if self.flags.dry_run { ["would add", "would withdraw"] } else { ["added", "withdrew"] };
        let mut lines =
            vec![format!("{add} {} events{kinds} and {withdraw} {}{within}", count(added), count(withdrawn))];
        if window.of_erased_users > 0 {
            lines.push(format!("left out {} rows of erased users", count(window.of_erased_users)));
        }
        if is_redefined && since.is_some() {
            lines.push(
                "the source has changed; `trainer sync --full` applies that to the rows before lookBack too".into(),
            );
        } else if window.before_window > 0 && !fetched.is_whole {
            lines.push(format!(
                "passed over {} rows before lookBack; `trainer sync --full` compares those too",
                count(window.before_window)
            ));
        }
        Ok((lines, added + withdrawn > 0))
    }
}
