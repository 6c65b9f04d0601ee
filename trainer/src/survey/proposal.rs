//! What `trainer init` is about to write.

use super::table::Step;
use super::table::TableSurvey;
use crossrec_ingest::options::ReadOptions;
use heck::ToLowerCamelCase;
use serde_json::{Value, json};

#[derive(Default)]
pub struct Proposal {
    pub sources: Vec<Value>,
    /// Each SQL file's name and text.
    pub queries: Vec<(String, String)>,
    pub surveys: Vec<TableSurvey>,
    /// Sentences for the user.
    pub remarks: Vec<String>,
}

impl Proposal {
    /// Adds a source under a name that no other has.
    pub fn add(&mut self, wanted: &str, mut source: Value, query: Option<String>) {
        let mut names = [wanted.to_owned()].into_iter().chain((2..).map(|number| format!("{wanted}-{number}")));
        let name = names.find(|name| self.sources.iter().all(|known| known["name"] != *name)).unwrap_or_default();
        if let Some(query) = query {
            source["sqlFile"] = format!("{name}.sql").into();
            self.queries.push((format!("{name}.sql"), query));
        }
        let settings = source.as_object().into_iter().flatten().filter(|(_, value)| **value != json!({}));
        self.sources.push(
            [("name".to_owned(), name.into())]
                .into_iter()
                .chain(settings.map(|(key, value)| (key.clone(), value.clone())))
                .collect(),
        );
    }
}

/// The flags that are given, as a source's `options`.
pub fn options_of(options: &ReadOptions, steps: &[&Step]) -> Value {
    let skips = steps.iter().any(|step| step.skips_bad_rows).then(|| ("skipBadRows".to_owned(), true.into()));
    options.given().into_iter().map(|(name, value)| (name.to_lower_camel_case(), value)).chain(skips).collect()
}
