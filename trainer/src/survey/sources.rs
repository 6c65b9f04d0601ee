//! Turns the arguments of `trainer init --sources` into the config's sources and their SQL files.

use super::proposal::Proposal;
use super::proposal::options_of;
use super::table::{Step, TableSurvey};
use super::{EventCensus, database, joins, sql};
use anyhow::Result;
use crossrec_base::require;
use crossrec_dataflow::resources::Resources;
use crossrec_ingest::bad_rows::BadRows;
use crossrec_ingest::cells::names::same_name;
use crossrec_ingest::options::ReadOptions;
use crossrec_ingest::read::input::{is_delta_table, split_pattern};
use crossrec_ingest::read::{Opening, Readable};
use crossrec_ingest::report::Report;
use crossrec_ingest::sql::{FetchRequest, is_database, quote_name};
use crossrec_store::Store;
use itertools::Itertools;
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::path::Path;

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
    inputs: Vec<Readable>,
    joined: Option<String>,
}

impl Surveyor<'_> {
    fn fetch(&self, urls: BTreeMap<String, String>, sql: Option<String>) -> Result<Vec<Readable>> {
        let request = FetchRequest::new(urls, sql, self.folder, self.given, self.resources);
        let fetched = crossrec_ingest::sql::fetch(&request, &BadRows::refused("Mend the row"))?;
        Ok(fetched.parts.into_iter().map(|part| part.rows).collect())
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
            Readable::find(&[argument.to_owned()], &self.resources.temp_dir)?
        };

        Ok(SurveyedTable { urls, stem: stem_of(argument), inputs, joined: None })
    }

    /// The join of orders and their lines, where the orders' columns win over those of the same name.
    fn join(
        &self,
        orders: (&SurveyedTable, &[String]),
        lines: (&SurveyedTable, &[String]),
    ) -> Result<Option<SurveyedTable>> {
        let Some((of_orders, of_lines)) = joins::key_between(orders.1, lines.1) else { return Ok(None) };
        let is_clashing = |name: &&String| orders.1.iter().any(|own| same_name(own, name));
        let hidden = lines.1.iter().filter(is_clashing).map(|name| quote_name(name)).join(", ");
        let joined = format!(
            "joined AS (\n  -- Each line belongs to the order that it names.\n  SELECT orders.*, lines.*{}\n  FROM orders JOIN lines ON orders.{} = lines.{}\n)",
            if hidden.is_empty() { String::new() } else { format!(" EXCEPT ({hidden})") },
            quote_name(of_orders),
            quote_name(of_lines)
        );
        let urls = BTreeMap::from(
            [("orders", orders.0), ("lines", lines.0)]
                .map(|(name, table)| (name.to_owned(), table.urls["source"].clone())),
        );
        let inputs = self.fetch(urls.clone(), Some(format!("WITH {joined} SELECT * FROM joined")))?;
        Ok(Some(SurveyedTable { urls, stem: orders.0.stem.clone(), inputs, joined: Some(joined) }))
    }

    fn tables(&self, arguments: &[&String]) -> Result<Vec<SurveyedTable>> {
        let mut tables: Vec<SurveyedTable> = arguments.iter().map(|argument| self.open(argument)).try_collect()?;
        // A table that SQL cannot read is no half of a join, and the survey says what is wrong with it.
        let opening = Opening { options: self.given, picks_columns: true, room: self.resources.memory };
        let names = |table: &SurveyedTable| {
            let opened =
                table.inputs.first().and_then(|first| first.open(opening, &mut Report::default()).ok().flatten());
            opened.map_or(Vec::new(), |opened| opened.fields.iter().map(|field| field.name().clone()).collect_vec())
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

    /// `items` names a table of items, which may also be among the arguments.
    pub fn propose(&self, arguments: &[String], items: Option<&String>, census: &mut EventCensus) -> Result<Proposal> {
        let mut proposal = Proposal::default();
        let (databases, files) = arguments.iter().partition::<Vec<_>, _>(|url| is_database(url));
        let mut of_databases = Vec::new();
        for url in &databases {
            let fetch = |sql: &str| self.fetch([("source".to_owned(), url.to_string())].into(), Some(sql.to_owned()));
            of_databases.extend(database::propose(url, self.given, &fetch, &mut proposal, census)?);
        }
        let mut tables = self.tables(&files)?;
        let mut surveys = Vec::new();
        for table in &tables {
            surveys.push(TableSurvey::new(
                &table.inputs,
                self.given,
                !(surveys.is_empty() && databases.is_empty()),
                census,
            )?);
        }
        if let Some(items) = items {
            let table = self.open(items)?;
            surveys.push(TableSurvey::of_items(&table.inputs, census)?);
            tables.push(table);
        }
        let has_catalogue = surveys.iter().any(TableSurvey::is_catalogue);
        for (table, survey) in tables.iter().zip(&surveys) {
            // A catalogue would delete every night the items that the titles have just described.
            let (titles, events): (Vec<&Step>, Vec<&Step>) =
                survey.steps.iter().partition(|step| step.options.properties);
            self.add_steps(&mut proposal, &table.stem, table, survey, &events);
            if survey.is_catalogue() {
                let options = options_of(&ReadOptions { properties: false, ..titles[0].options.clone() }, &titles);
                proposal.add(
                    &table.stem,
                    json!({"url": table.urls.values().next(), "items": true, "options": options}),
                    None,
                );
            } else if !has_catalogue {
                self.add_steps(&mut proposal, "titles", table, survey, &titles);
            }
        }
        Ok(Proposal { surveys: of_databases.into_iter().chain(surveys).collect(), ..proposal })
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
                let query = table.joined.as_ref().map(|joined| format!("WITH {joined}\nSELECT * FROM joined\n"));
                proposal.add(name, source(options_of(&survey.options_with_event(step), &[step])), query);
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
            sold: given.sold,
            keep_unsold: given.keep_unsold,
            ..ReadOptions::default()
        };
        // In a join, only the sync can tell which stored row a cancelled one was, so it must get to see that.
        let unsold = if table.joined.is_none() && !properties { &survey.unsold[..] } else { &[] };
        let writer = sql::Writer { survey, roles, joined: table.joined.clone(), unsold };
        proposal.add(name, source(options_of(&of_files, steps)), Some(writer.query(steps)));
    }
}
