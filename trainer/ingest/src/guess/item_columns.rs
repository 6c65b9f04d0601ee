//! Which columns of an item table are the id and the properties.

use super::columns;
use crate::bad_rows::NOT_UTF8;
use crate::cells::names::{Role, plain, same_name};
use crate::options::ReadOptions;
use crate::read::continuation;
use crate::read::table::Table;
use crate::report::Report;
use anyhow::Result;
use crossrec_base::error::{quoted, quoted_list};
use crossrec_base::{bad_input, refuse, require};
use itertools::Itertools;

const MOVIELENS_COLUMNS: [&str; 3] = ["movieId", "title", "genres"];

pub struct PropertyColumn {
    pub column: usize,
    /// Its name in the file, and the one that it gets.
    pub source: String,
    name: String,
}

pub struct ItemColumns {
    pub id: usize,
    pub time: Option<usize>,
    pub properties: Vec<PropertyColumn>,
    /// A table of item, property and value has the last two in these columns.
    pub name_and_value: Option<(usize, usize)>,
    /// Where a variant names its product, and where a product has the number that it may be named by.
    pub parent: Option<usize>,
    pub own_number: Option<usize>,
}

impl ItemColumns {
    pub fn find(table: &Table, options: &ReadOptions, report: &mut Report) -> Result<Self> {
        let names = match (table.names().is_empty(), table.shape.delimiter.as_deref(), table.width()) {
            (false, ..) => table.names().to_vec(),
            (true, Some("::"), 3) => MOVIELENS_COLUMNS.map(String::from).to_vec(),
            _ => refuse!(
                "found no header to name the properties; name the columns with --columns id,title,..., or pass --header yes"
            ),
        };
        require!(
            options.encoding.is_some() || !names.iter().any(|name| name.contains(char::REPLACEMENT_CHARACTER)),
            "the header: {NOT_UTF8}"
        );
        let by_flag = |flag: &str, wanted: &str| {
            names.iter().position(|name| name == wanted).map_or_else(|| columns::by_flag(table, flag, wanted), Ok)
        };
        let named = |usual: &[&str]| names.iter().position(|name| usual.contains(&plain(name).as_str()));
        let id = options.item.as_ref().map_or_else(|| id_column(table, &names), |wanted| by_flag("--item", wanted))?;
        let mut time = options
            .time
            .as_deref()
            .filter(|wanted| *wanted != "none")
            .map(|wanted| by_flag("--time", wanted))
            .transpose()?;
        let name_and_value = named(&["property", "propertyname", "attribute", "attributename", "key", "metakey"])
            .zip(named(&["value", "propertyvalue", "attributevalue", "metavalue"]));
        let name_and_value = if names.len() <= 4 { name_and_value } else { None };
        let mut properties = Vec::new();
        let property = |column: usize, name: Option<&str>| PropertyColumn {
            column,
            source: names[column].clone(),
            name: name.unwrap_or(&names[column]).to_owned(),
        };
        if name_and_value.is_some() {
            if options.time.is_none() {
                time = names.iter().position(|name| Role::Time.rank(name).is_some());
            }
        } else if options.keep.is_empty() {
            let is_property = |&column: &usize| {
                column != id && Some(column) != time && !names[column].is_empty() && !table.is_nested(column)
            };
            let kept = without_customers(table, &names, id, (0..names.len()).filter(is_property).collect(), report);
            properties = kept.into_iter().map(|column| property(column, None)).collect();
        } else {
            for (wanted, name) in options.kept() {
                require!(name != Some(""), "--keep {wanted}= gives no name");
                properties.push(property(by_flag("--keep", wanted)?, name));
            }
        }
        let mut same_names = properties.iter().map(|property| &property.name).duplicates();
        let mut same_sources = properties.iter().map(|property| &property.source).duplicates();
        if let Some(name) = same_names.next().or(same_sources.next()) {
            refuse!("two columns are named {}; rename one", quoted(name));
        }
        for listed in &options.lists {
            let is_kept = properties.iter().any(|property| same_name(&property.source, listed));
            require!(
                is_kept || name_and_value.is_some(),
                "--lists {} names no property; they are {}",
                quoted(listed),
                quoted_list(properties.iter().map(|property| &property.source))
            );
        }
        let parent = named(&["parent", "parentid", "parentsku"]);
        Ok(Self { id, time, properties, name_and_value, parent, own_number: parent.and(named(&["id"])) })
    }

    /// The name that a property gets, unless `--keep` leaves it out.
    pub fn renamed(&self, source: &str, options: &ReadOptions) -> Option<String> {
        match self.properties.iter().find(|property| property.source == source) {
            Some(property) => Some(property.name.clone()),
            None if options.keep.is_empty() => Some(source.to_owned()),
            None => options.kept().find(|entry| entry.0 == source).map(|entry| entry.1.unwrap_or(source).to_owned()),
        }
    }

    pub fn all(&self) -> impl Iterator<Item = usize> {
        let pairs = self.name_and_value.into_iter().flat_map(<[usize; 2]>::from);
        let single = [Some(continuation::KEY), Some(self.id), self.time, self.parent, self.own_number];
        self.properties.iter().map(|property| property.column).chain(pairs).chain(single.into_iter().flatten())
    }
}

/// Anyone who may send a query can read properties. So of order lines only the title is kept, and of no table a user.
fn without_customers(
    table: &Table,
    names: &[String],
    id: usize,
    columns: Vec<usize>,
    report: &mut Report,
) -> Vec<usize> {
    let has = |column: usize, role: Role| role.rank(&names[column]).is_some();
    let has_users = columns.iter().any(|&column| has(column, Role::User));
    let is_of_orders = columns.iter().any(|&column| has(column, Role::Order)) || !table.sampled(id).iter().all_unique();
    let title = columns.iter().copied().filter_map(|column| Some((Role::Title.rank(&names[column])?, column))).min();
    let is_kept = |&column: &usize| {
        if has_users && is_of_orders { title.is_some_and(|title| title.1 == column) } else { !has(column, Role::User) }
    };
    let (kept, left): (Vec<usize>, Vec<usize>) = columns.into_iter().partition(is_kept);
    if !left.is_empty() {
        let left = quoted_list(left.iter().map(|&column| &names[column]));
        report.warn(format!("the table is about customers too, and any query can read properties, so {left} are left out; --keep names the columns to read"));
    }
    kept
}

fn id_column(table: &Table, names: &[String]) -> Result<usize> {
    let rank = |name: &String| if name.eq_ignore_ascii_case("id") { Some(0) } else { Role::Item.rank(name) };
    let ranks = names
        .iter()
        .enumerate()
        .filter(|(column, _)| !table.is_nested(*column))
        .filter_map(|(column, name)| Some((rank(name)?, column)));
    let likeliest = ranks.min_set_by_key(|(rank, _)| *rank).into_iter().map(|(_, column)| column).collect_vec();
    columns::only(table, Role::Item, &likeliest)?.ok_or_else(|| {
        bad_input!("no column is evidently the item; name it with --item. Here {}", columns::choices(table))
    })
}
