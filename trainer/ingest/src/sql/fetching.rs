//! Decides how a source is read, and hands on its rows part by part.

use super::exports::{self, Export};
use super::files::FileSet;
use super::request::{FetchRequest, KnownFiles};
use super::row_query::RowQuery;
use super::session::{EARLIEST, SqlSession};
use super::{databases, delta, urls};
use crate::bad_rows::BadRows;
use crate::read::input::{Input, is_delta_table};
use crate::read::table::{Selection, Shape, Table};
use crate::read::{Readable, feather};
use anyhow::Result;
use crossrec_base::error::quoted;
use crossrec_base::{refuse, require};
use crossrec_store::Store;
use itertools::Itertools;
use std::collections::BTreeMap;
use std::sync::Arc;

/// One file or one result. Rows that several parts share are the same rows.
pub struct Part {
    pub rows: Readable,
    /// What the query would give without its conditions. That shows which rows a file holds and the query leaves out.
    pub unfiltered: Option<Readable>,
    /// The tag of the file that the rows come from.
    pub tag: u32,
    pub is_alone: bool,
}

#[derive(Default)]
pub struct Fetched {
    /// The oldest comes first.
    pub parts: Vec<Part>,
    /// A database or a Delta table gives all its rows since some time. A file covers only the time that it spans.
    pub is_whole: bool,
    pub files: KnownFiles,
    pub has_unread_files: bool,
    read: Vec<Input>,
}

impl Fetched {
    /// Returns the outcome of reading the parts, unless a file has changed meanwhile, which is then the cause of any failure.
    pub fn unless_changed<T>(&self, outcome: Result<T>) -> Result<T> {
        self.read.iter().try_for_each(Input::require_unchanged).and(outcome)
    }

    fn add_result(&mut self, spooled: Input, shape: &Shape) -> Result<()> {
        let mut table = feather::table(&spooled)?;
        table.shape = Shape { names: table.shape.names, ..shape.clone() };
        let rows = Readable::Result(spooled.name, table);
        self.parts.push(Part { rows, unfiltered: None, tag: self.files.tag_of_result, is_alone: true });
        Ok(())
    }

    fn unpack(&mut self, exports: &[Export], request: &FetchRequest) -> Result<Vec<(u32, Input)>> {
        let mut inputs = Vec::new();
        for export in exports {
            self.read.push(export.input.clone());
            export.wait_until_whole()?;
            inputs.extend(
                export.input.clone().unpack(&request.resources.temp_dir)?.into_iter().map(|input| (export.tag, input)),
            );
        }
        Ok(inputs)
    }

    fn open(&mut self, exports: &[Export], request: &FetchRequest) -> Result<FileSet> {
        FileSet::open(self.unpack(exports, request)?, request.options, request.resources.memory)
    }

    /// Returns false if the query cannot be run for each file alone.
    fn add_each_file(&mut self, files: &FileSet, session: &SqlSession, sql: &str, name: &str) -> Result<bool> {
        let Ok(Some(query)) = session.row_query(sql, name, &files.fields, true) else {
            return Ok(files.inputs.is_empty());
        };
        let unfiltered =
            if query.has_filter { session.row_query(sql, name, &files.fields, false)?.map(Arc::new) } else { None };
        let query = Arc::new(query);
        for (tag, input) in &files.inputs {
            let table = files.table(input)?;
            let result = |query: &Arc<RowQuery>| Readable::Result(input.name.clone(), queried(&table, query.clone()));
            self.parts.push(Part {
                rows: result(&query),
                unfiltered: unfiltered.as_ref().map(result),
                tag: *tag,
                is_alone: files.inputs.len() == 1,
            });
        }
        Ok(true)
    }

    fn add_files_and_deltas(
        &mut self,
        urls: &BTreeMap<&str, String>,
        request: &FetchRequest,
        bad_rows: &BadRows,
    ) -> Result<()> {
        let known = request.known_files.clone().unwrap_or_default();
        let mut deltas = Vec::new();
        let mut of_files = Vec::new();
        for (&name, url) in urls {
            let store = Store::open(&crossrec_store::locate(url, request.folder)?)?;
            if is_delta_table(&store)? {
                deltas.push((name, delta::table(&store)?));
                continue;
            }
            let mut exports = exports::list(url, request.folder, request.known_files.is_some())?;
            if request.is_catalogue {
                exports::keep_newest(&mut exports);
            }
            self.files.marks.extend(exports.iter().filter_map(|export| export.mark));
            self.files.tags.extend(exports.iter().map(|export| export.tag));
            of_files.push((name, url, exports));
        }
        self.is_whole = of_files.is_empty();
        self.files.tag_of_result = known.tag_of_result + u32::from(!known.tags.is_subset(&self.files.tags));
        // A newer export overrules an older one, so all that follow a changed file are read with it.
        let unchanged = |exports: &[Export]| {
            exports.iter().take_while(|export| export.mark.is_some_and(|mark| known.marks.contains(&mark))).count()
        };
        if deltas.is_empty() && of_files.iter().all(|(.., exports)| unchanged(exports) == exports.len()) {
            return Ok(());
        }
        let only =
            if let ([(name, _, exports)], []) = (&of_files[..], &deltas[..]) { Some((*name, exports)) } else { None };
        if let (Some((_, exports)), None) = (only, &request.sql) {
            let inputs = self.unpack(&exports[unchanged(exports)..], request)?;
            let is_alone = inputs.len() == 1;
            self.parts.extend(inputs.into_iter().map(|(tag, input)| Part {
                rows: Readable::File(input),
                unfiltered: None,
                tag,
                is_alone,
            }));
            self.has_unread_files = unchanged(exports) > 0;
            return Ok(());
        }
        let names = urls.keys().copied().collect_vec();
        let sql = request.sql.clone().unwrap_or_else(|| format!("SELECT * FROM {}", urls::quote_name(names[0])));
        let session = SqlSession::new(request.options, request.resources)?;
        session.require_tables(&sql, &names)?;
        if let Some((name, exports)) = only {
            // The query may need a column that only an old export has.
            for skipped in [unchanged(exports), 0].into_iter().dedup() {
                let files = self.open(&exports[skipped..], request)?;
                if self.add_each_file(&files, &session, &sql, name)? {
                    self.has_unread_files = skipped > 0;
                    return Ok(());
                }
            }
        }
        let mut shape = Shape { is_typed: true, ..Shape::default() };
        deltas.into_iter().try_for_each(|(name, table)| session.register(name, table))?;
        for (name, url, exports) in of_files {
            let files = self.open(&exports, request)?;
            if files.inputs.is_empty() {
                require!(request.known_files.is_some(), "the table {} has no rows in {url}", quoted(name));
                self.files.marks.clear();
                return Ok(());
            }
            shape.is_typed &= files.shape.is_typed;
            shape.delimiter = shape.delimiter.or(files.shape.delimiter.clone());
            session.register(name, files.provider(bad_rows.clone(), request.resources)?)?;
        }
        let (window, since) =
            if self.is_whole { (request.window(), request.since_or_earliest()) } else { (None, EARLIEST) };
        self.add_result(
            session.spool(&sql, since, window.map(|(column, _)| column), &request.resources.temp_dir)?,
            &shape,
        )
    }
}

fn queried(table: &Table, query: Arc<RowQuery>) -> Table {
    let shape = Shape { names: Shape::named_after(&query.fields).names, ..table.shape.clone() };
    let needed = Selection::of(query.needed.iter().copied());
    table.derive(query.fields.clone(), shape, move |_| needed.clone(), move |rows, _| query.run(rows))
}

pub fn fetch(request: &FetchRequest, bad_rows: &BadRows) -> Result<Fetched> {
    let mut urls = BTreeMap::new();
    for (name, url) in &request.urls {
        urls.insert(name.as_str(), urls::fill_in(url)?);
    }
    let mut fetched = Fetched::default();
    let Some(url) = urls.values().find(|url| urls::is_database(url)) else {
        let outcome = fetched.add_files_and_deltas(&urls, request, bad_rows);
        return fetched.unless_changed(outcome).map(|()| fetched);
    };
    require!(urls.len() == 1, "a database cannot be one of `tables`; give it as `url`, and join in its own SQL");
    let Some(sql) = &request.sql else { refuse!("a database needs a query; add sql or sqlFile") };
    fetched.is_whole = true;
    fetched.add_result(databases::fetch(url, sql, request)?, &Shape { is_typed: true, ..Shape::default() })?;
    Ok(fetched)
}
