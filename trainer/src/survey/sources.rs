//! Turns the arguments of `trainer init --sources` into the config's sources and their SQL files.

use super::proposal::Proposal;
use super::table::{Step, TableSurvey};
use super::{EventCensus, database, joins, sql};
use crate::syncing::options::as_json;
use anyhow::Result;
use crossrec_base::require;
use crossrec_dataflow::resources::Resources;
use crossrec_import::for_sql::Files;
use crossrec_import::input::{FileKind, Input, split_pattern};
use crossrec_import::{BadRows, ReadOptions};
use crossrec_sources::{FetchRequest, is_database, is_delta_table};
use crossrec_store::Store;
use itertools::Itertools;
use parking_lot::Mutex;
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

/// The plain word that names a file, a folder or a database.
pub fn stem_of(argument: &str) -> String {
    let argument = match split_pattern(argument) {
        Some((folder, _)) if !is_database(argument) => folder,
        _ => argument,
    };
    let last = Path::new(argument.split('?').next().unwrap_or_default())
        .file_name()
        .and_then(|name| name.to_str()?.split('.').next());
    last.filter(|stem| stem.chars().any(char::is_alphanumeric) && !stem.contains('@'))
        .unwrap_or("shop")
        .replace(|c: char| !c.is_alphanumeric(), "-")
}

pub struct Surveyor<'a> {
    pub given: &'a ReadOptions,
    /// The config's folder.
    pub folder: &'a Path,
    pub resources: &'a Resources,
}

/// One argument, or two that are joined.
struct SurveyedTable {
    /// The URLs by the names that the SQL knows them by.
    urls: BTreeMap<String, String>,
    stem: String,
    inputs: Vec<Input>,
    joined: Option<String>,
    is_text: bool,
}

impl Surveyor<'_> {
    fn fetch(&self, urls: BTreeMap<String, String>, sql: Option<String>) -> Result<Vec<Input>> {
        let request = FetchRequest {
            urls,
            sql,
            folder: self.folder,
            since: None,
            time_column: None,
            known_files: &Default::default(),
            was_synced_before: false,
            options: self.given,
            bad_rows: Arc::new(Mutex::new(BadRows::new(false, "leave it out", &self.resources.temp_dir)?)),
            resources: self.resources,
            timeout: crossrec_schemas::config::SOURCE_TIMEOUT,
        };
        Ok(request.fetch()?.parts)
    }

    fn open(&self, argument: &str) -> Result<SurveyedTable> {
        let store = Store::open_argument(argument)?;
        let path = Path::new(argument);
        require!(
            argument != "-" && (!path.exists() || path.is_file() || path.is_dir()),
            "a source is read again at every sync, so it cannot be a pipe; name a file"
        );
        let url = Path::new(store.location())
            .strip_prefix(self.folder)
            .ok()
            .and_then(Path::to_str)
            .filter(|url| !url.is_empty());
        let urls = BTreeMap::from([("source".to_owned(), url.unwrap_or(store.location()).to_owned())]);
        let inputs = if is_delta_table(&store)? {
            self.fetch(urls.clone(), None)?
        } else {
            Input::find(&[argument.to_owned()], &self.resources.temp_dir)?
        };
        let is_text = inputs
            .iter()
            .all(|input| matches!(input.kind(self.given), Ok(FileKind::Delimited | FileKind::Spreadsheet)));
        Ok(SurveyedTable { urls, stem: stem_of(argument), inputs, joined: None, is_text })
    }

    /// The join of orders and their lines, where the orders' columns win over those of the same name.
    fn join(
        &self,
        orders: (&SurveyedTable, &[String]),
        lines: (&SurveyedTable, &[String]),
    ) -> Result<Option<SurveyedTable>> {
        let Some((of_orders, of_lines)) = joins::key_between(orders.1, lines.1) else { return Ok(None) };
        let is_clashing = |name: &&String| orders.1.iter().any(|own| crossrec_import::same_name(own, name));
        let hidden = lines.1.iter().filter(is_clashing).map(|name| sql::name(name)).join(", ");
        let joined = format!(
            "joined AS (\n  -- Each line belongs to the order that it names.\n  SELECT orders.*, lines.*{}\n  FROM orders JOIN lines ON orders.{} = lines.{}\n)",
            if hidden.is_empty() { String::new() } else { format!(" EXCEPT ({hidden})") },
            sql::name(of_orders),
            sql::name(of_lines)
        );
        let urls = BTreeMap::from(
            [("orders", orders.0), ("lines", lines.0)]
                .map(|(name, table)| (name.to_owned(), table.urls["source"].clone())),
        );
        let inputs = self.fetch(urls.clone(), Some(format!("WITH {joined} SELECT * FROM joined")))?;
        Ok(Some(SurveyedTable {
            urls,
            stem: orders.0.stem.clone(),
            inputs,
            joined: Some(joined),
            is_text: orders.0.is_text && lines.0.is_text,
        }))
    }

    fn tables(&self, arguments: &[&String]) -> Result<Vec<SurveyedTable>> {
        let mut tables: Vec<SurveyedTable> = arguments.iter().map(|argument| self.open(argument)).try_collect()?;
        // A table that SQL cannot read is no half of a join, and the survey says what is wrong with it.
        let names = |table: &SurveyedTable| {
            Files::column_names(table.inputs.get(..1).unwrap_or_default(), self.given, self.resources.memory)
                .unwrap_or_default()
        };
        let columns = if arguments.len() > 1 { tables.iter().map(names).collect_vec() } else { Vec::new() };
        for (orders, lines) in (0..columns.len()).cartesian_product(0..columns.len()) {
            if let Some(joined) = self.join((&tables[orders], &columns[orders]), (&tables[lines], &columns[lines]))? {
                tables[orders.min(lines)] = joined;
                tables.remove(orders.max(lines));
                break;
            }
        }
        Ok(tables)
    }

    pub fn propose(&self, arguments: &[String], census: &mut EventCensus) -> Result<Proposal> {
        let mut proposal = Proposal::default();
        let (databases, files) = arguments.iter().partition::<Vec<_>, _>(|url| is_database(url));
        databases.iter().try_for_each(|url| database::propose(url, &mut proposal, census))?;
        let tables = self.tables(&files)?;
        let mut surveys = Vec::new();
        for table in &tables {
            surveys.push(TableSurvey::new(
                &table.inputs,
                self.given,
                !(surveys.is_empty() && databases.is_empty()),
                census,
            )?);
        }
        let has_catalogue = surveys.iter().any(TableSurvey::is_catalogue);
        for (table, survey) in tables.iter().zip(&surveys) {
            // A catalogue would delete every night the items that the titles have just described.
            let (titles, events): (Vec<&Step>, Vec<&Step>) =
                survey.steps.iter().partition(|step| step.options.properties);
            self.add_steps(&mut proposal, &table.stem, table, survey, &events);
            match survey.is_catalogue() {
                true => proposal.add(&table.stem, json!({"url": table.urls.values().next(), "items": true, "options": options_of(&ReadOptions::default(), &titles)}), None),
                false if has_catalogue => {}
                false => self.add_steps(&mut proposal, "titles", table, survey, &titles),
            }
        }
        Ok(Proposal { surveys, ..proposal })
    }

    fn add_steps(
        &self,
        proposal: &mut Proposal,
        name: &str,
        table: &SurveyedTable,
        survey: &TableSurvey,
        steps: &[&Step],
    ) {
        let source = |options: Value| match table.urls.get("source") {
            Some(url) => json!({"url": url, "options": options}),
            None => json!({"tables": table.urls, "options": options}),
        };
        let Some(roles) = survey.roles.as_ref().filter(|roles| !roles.is_nested && !steps.is_empty()) else {
            // Flags reach into lists more simply than SQL does.
            for step in steps {
                let event = if !step.options.properties {
                    step.options.event.clone().or(survey.event_of_every_row.clone())
                } else {
                    None
                };
                let query = table.joined.as_ref().map(|joined| format!("WITH {joined}\nSELECT * FROM joined\n"));
                proposal.add(name, source(options_of(&ReadOptions { event, ..step.options.clone() }, &[step])), query);
            }
            return;
        };
        let given = self.given.clone();
        let properties = steps[0].options.properties;
        let of_files = ReadOptions {
            // A night's export may have too few dates to settle their order again.
            time_format: given.time_format.or(roles.time_format.map(str::to_owned)),
            properties,
            columns: given.columns,
            header: given.header,
            delimiter: given.delimiter,
            decimal: given.decimal,
            encoding: given.encoding,
            sheet: given.sheet,
            ..ReadOptions::default()
        };
        let writer = sql::Writer { survey, roles, joined: table.joined.clone(), is_text: table.is_text };
        proposal.add(name, source(options_of(&of_files, steps)), Some(writer.query(steps)));
    }
}

fn options_of(options: &ReadOptions, steps: &[&Step]) -> Value {
    let skips = steps.iter().any(|step| step.skips_bad_rows).then(|| ("skipBadRows".to_owned(), true.into()));
    as_json(options).into_iter().chain(skips).collect()
}
