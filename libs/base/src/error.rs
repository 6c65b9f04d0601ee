//! Keeps the user's mistakes apart from failures, and turns both into exit statuses.

use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};
use std::process::ExitCode;
use std::sync::Once;

/// Something the user can mend: usage, config or input. The text says what, where and what to do.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct BadInput(pub String);

/// A file whose content cannot be used. Reading it again would not help, unlike after a failure of the store.
#[derive(Debug, thiserror::Error)]
#[error("{cause}")]
pub struct BadFile {
    /// Its whole path or URL.
    pub location: String,
    #[source]
    pub cause: BadInput,
}

impl BadFile {
    pub fn error(location: String, message: String) -> anyhow::Error {
        Self { location, cause: BadInput(message) }.into()
    }

    pub fn within(error: &anyhow::Error) -> Option<&Self> {
        error.chain().find_map(|cause| cause.downcast_ref())
    }
}

/// Makes an `anyhow::Error` that holds a [`BadInput`].
#[macro_export]
macro_rules! bad_input {
    ($($message:tt)*) => { $crate::anyhow::Error::new($crate::error::BadInput(format!($($message)*))) };
}

/// Returns a [`BadInput`].
#[macro_export]
macro_rules! refuse {
    ($($message:tt)*) => { return Err($crate::bad_input!($($message)*)) };
}

/// Returns a [`BadInput`] unless the condition holds.
#[macro_export]
macro_rules! require {
    ($condition:expr, $($message:tt)*) => {{
        let holds: bool = $condition;
        if !holds {
            $crate::refuse!($($message)*);
        }
    }};
}

pub fn is_bad_input(error: &anyhow::Error) -> bool {
    error.chain().any(|cause| cause.is::<BadInput>())
}

/// The error with its causes. Libraries often repeat a cause in their own text, so repeats are left out.
pub fn describe(error: &anyhow::Error) -> String {
    let mut text = error.to_string();
    for cause in error.chain().skip(1).map(ToString::to_string) {
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    text
}

/// Prints a failure once, and gives 0, 2 for bad input, or 1.
pub fn exit_status(result: anyhow::Result<()>) -> ExitCode {
    let Err(error) = result else { return ExitCode::SUCCESS };
    if error.downcast_ref::<std::io::Error>().is_some_and(|io| io.kind() == std::io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    crate::messages::say(
        "ERROR",
        "error: ",
        &describe(&error).split('\n').map(printable).collect::<Vec<_>>().join("\n"),
    );
    ExitCode::from(if is_bad_input(&error) { 2 } else { 1 })
}

/// Runs a library's decoder that may panic on a damaged file. That gives `None`, and prints nothing.
pub fn contain_panic<T>(decode: impl FnOnce() -> T) -> Option<T> {
    thread_local!(static IS_CONTAINED: Cell<bool> = const { Cell::new(false) });
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let print = panic::take_hook();
        panic::set_hook(Box::new(move |details| {
            if !IS_CONTAINED.get() {
                print(details);
            }
        }));
    });
    let outer = IS_CONTAINED.replace(true);
    let decoded = panic::catch_unwind(AssertUnwindSafe(decode)).ok();
    IS_CONTAINED.set(outer);
    decoded
}

/// The user's text in quotes, cut short so that a huge value cannot flood a message.
pub fn quoted(text: &str) -> String {
    match text.char_indices().nth(60) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

/// The text with its control codes spelled out, so that a terminal shows them and does not obey them.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() { shown.extend(c.escape_debug()) } else { shown.push(c) }
    }
    shown
}

/// Joins the texts with commas, after each is [`quoted`].
pub fn quoted_list<T: AsRef<str>>(texts: impl IntoIterator<Item = T>) -> String {
    let mut texts = texts.into_iter();
    let shown: Vec<String> = texts.by_ref().take(40).map(|text| quoted(text.as_ref())).collect();
    match (shown.is_empty(), texts.count()) {
        (true, _) => "none".into(),
        (_, 0) => shown.join(", "),
        (_, more) => format!("{} and {more} more", shown.join(", ")),
    }
}

/// The candidate that `word` most resembles.
pub fn nearest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word: String = word.chars().take(60).flat_map(char::to_lowercase).collect();
    let likeness = |candidate: &str| strsim::normalized_damerau_levenshtein(&word, &candidate.to_lowercase());
    candidates.into_iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
}
