//! Finds out for `trainer init` what some files hold, and which imports and which config fit them.

mod census;
mod primary;

pub use census::Census;
pub use primary::EventChoice;

use anyhow::Result;
use crossrec_import::input::Input;
use crossrec_import::{Meaning, ReadOptions, Remedy, Setting};
use itertools::Itertools;

const DEFAULT_EVENT: &str = "purchase";
/// Rows with a low rating become events of this name.
pub const DISLIKE: &str = "dislike";

/// One `trainer import` of a file.
pub struct Step {
    pub options: ReadOptions,
    pub skips_bad_rows: bool,
}

/// One argument of `init`.
pub struct Source {
    pub inputs: Vec<Input>,
    pub steps: Vec<Step>,
    /// Why the steps are as they are.
    pub reasons: Vec<String>,
    pub notes: Vec<String>,
    /// For a table that names no event.
    pub event_of_every_row: Option<String>,
}

fn read(inputs: &[Input], options: &ReadOptions, census: &mut Census) -> Result<()> {
    let setting = Setting { default_event: Some(DEFAULT_EVENT), ..Setting::new(options, None) };
    inputs.iter().try_for_each(|input| crossrec_import::read(input, &setting, census))
}

impl Source {
    /// A table of items, to be imported as it is.
    pub fn of_items(inputs: Vec<Input>, given: &ReadOptions) -> Result<Self> {
        let (options, mut census) = (ReadOptions { properties: true, ..given.clone() }, Census::default());
        read(&inputs, &options, &mut census)?;
        let reasons = census.doubts.drain(..).map(|doubt| doubt.message).collect();
        Ok(Self {
            inputs,
            steps: vec![Step { options, skips_bad_rows: census.bad_rows > 0 }],
            reasons,
            notes: census.notes,
            event_of_every_row: None,
        })
    }

    /// Reads the files once as they are, to plan the imports, and adds to `all` what those would bring.
    pub fn of_events(inputs: Vec<Input>, given: &ReadOptions, all: &mut Census) -> Result<Self> {
        let mut first = Census::default();
        read(&inputs, given, &mut first)?;
        let (layout, mut reasons, mut kept) = (first.layout.clone().unwrap_or_default(), Vec::new(), given.clone());
        let event_of_every_row =
            first.kinds.keys().next().filter(|_| first.layout.is_some() && layout.event.is_none()).cloned();
        let (mut of_known_users, mut guests) = (Vec::new(), Vec::new());
        for doubt in std::mem::take(&mut first.doubts) {
            reasons.push(doubt.message);
            match doubt.remedy {
                Some(Remedy::KeepOnly(conditions)) => kept.conditions.extend(conditions),
                Some(Remedy::Guests { known, guests: each, order }) => {
                    of_known_users.extend(known);
                    guests.extend(each.into_iter().map(|condition| (condition, order.clone())));
                }
                None => {}
            }
        }
        if let Some(column) = &layout.event {
            for name in first.kinds.keys().filter(|name| Meaning::of(name) == Meaning::Reversal) {
                reasons.push(format!("{name:?} takes something back, so those rows are left out"));
                kept.conditions.push(crossrec_import::condition(column, "!=", name));
            }
        }
        let with = |options: &ReadOptions, more: &[String]| ReadOptions {
            conditions: options.conditions.iter().chain(more).unique().cloned().collect(),
            ..options.clone()
        };
        let mut plans = vec![with(&kept, &of_known_users)];
        for (condition, order) in guests.into_iter().unique() {
            plans.push(ReadOptions {
                user: Some(order),
                user_prefix: Some("order-".into()),
                ..with(&kept, &[condition])
            });
        }
        if let Some((column, (least, liked))) = layout
            .rating
            .as_ref()
            .filter(|_| layout.event.is_none() && given.conditions.is_empty())
            .zip(first.low_ratings())
        {
            reasons.push(format!("ratings go down to {least}, so those below {liked} are imported as {DISLIKE:?}, which only hides an item from its user"));
            let rated = |sign: &str, event: &str| ReadOptions {
                event: Some(event.into()),
                ..with(&plans[0], &[crossrec_import::condition(column, sign, &liked.to_string())])
            };
            plans = vec![rated(">=", given.event.as_deref().unwrap_or("rate")), rated("<", DISLIKE)];
        }
        let (mut steps, notes) = (Vec::new(), std::mem::take(&mut first.notes));
        let is_as_given = plans.len() == 1 && plans[0].conditions == given.conditions;
        for options in plans {
            let mut census = if is_as_given { std::mem::take(&mut first) } else { Census::default() };
            if !is_as_given {
                read(&inputs, &options, &mut census)?;
            }
            steps.extend((!census.kinds.is_empty()).then_some(Step { options, skips_bad_rows: census.bad_rows > 0 }));
            all.add(census);
        }
        if let Some(title) = layout.title.filter(|title| !title.contains(',')) {
            let options = ReadOptions {
                properties: true,
                item: Some(layout.item),
                keep: vec![format!("{title}=title")],
                user: None,
                user_prefix: None,
                event: None,
                event_column: None,
                time: None,
                rating: None,
                ..with(&kept, &[])
            };
            let mut census = Census::default();
            if read(&inputs, &options, &mut census).is_ok() {
                steps.push(Step { options, skips_bad_rows: census.bad_rows > 0 });
            }
        }
        Ok(Self { inputs, steps, reasons, notes, event_of_every_row })
    }
}
