//! Takes users out of the rows that imports and syncs have set aside.

use anyhow::{Context, Result};
use crossrec_ingest::store::{BAD_ROWS_FOLDER, SourceSettings};
use crossrec_schemas::config::Config;
use crossrec_store::{Store, if_found};

/// Removes the bad rows that hold one of the ids, and returns their number.
pub fn erase(config: &Config, ids: &[String]) -> Result<u64> {
    let usual = Store::open(&config.folder.join(BAD_ROWS_FOLDER).to_string_lossy())?;
    let mut files: Vec<Store> = usual.list("")?.iter().map(|file| usual.child(&file.path)).collect::<Result<_>>()?;
    for source in &config.sources {
        if let Some(path) = SourceSettings::of(source)?.bad_rows {
            files.push(Store::open(&crossrec_store::locate(&path.to_string_lossy(), &config.folder)?)?);
        }
    }
    let mut removed = 0;
    for file in files {
        let Some(content) = if_found(file.get(""))? else { continue };
        let text = String::from_utf8_lossy(&content);
        let (gone, kept): (Vec<&str>, Vec<&str>) = text.split_inclusive('\n').partition(|line| holds_any(line, ids));
        if !gone.is_empty() {
            file.replace("", kept.concat().as_bytes()).context("the bad rows")?;
            removed += gone.len() as u64;
        }
    }
    Ok(removed)
}

/// A bad row has no columns that can be trusted, so an id counts wherever it stands by itself.
fn holds_any(line: &str, ids: &[String]) -> bool {
    let entry: serde_json::Value = serde_json::from_str(line).unwrap_or_default();
    let row = entry["row"].as_str().unwrap_or(line);
    let cause = entry["cause"].as_str().unwrap_or_default();
    // The row may itself be JSON or CSV, each of which has its own way to write a quote.
    let spellings = |id: &String| {
        let in_json = serde_json::Value::from(id.as_str()).to_string();
        [id.clone(), in_json[1..in_json.len() - 1].to_owned(), id.replace('"', "\"\"")]
    };
    ids.iter().flat_map(spellings).any(|id| has_word(row, &id) || has_word(cause, &id))
}

fn has_word(text: &str, word: &str) -> bool {
    text.match_indices(word).any(|(start, _)| {
        !text[..start].ends_with(char::is_alphanumeric)
            && !text[start + word.len()..].starts_with(char::is_alphanumeric)
    })
}
