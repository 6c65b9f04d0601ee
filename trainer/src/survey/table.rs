//! Plans the imports of one table.

use super::{DEFAULT_EVENT, DISLIKE, EventCensus};
use anyhow::Result;
use crossrec_ingest::cells::conditions::condition;
use crossrec_ingest::cells::names::{Meaning, Role};
use crossrec_ingest::convert::{self, ReadSetting};
use crossrec_ingest::options::ReadOptions;
use crossrec_ingest::read::Readable;
use crossrec_ingest::report::{NoUserColumn, Remedy, Report, Roles, RowWarning};

use crossrec_base::refuse;
use itertools::Itertools;
use std::collections::BTreeMap;

/// One `trainer import` of a file.
pub struct Step {
    pub options: ReadOptions,
    pub skips_bad_rows: bool,
}

/// One argument of `init`.
#[derive(Default)]
pub struct TableSurvey {
    pub steps: Vec<Step>,
    /// Why the steps are as they are.
    pub reasons: Vec<RowWarning>,
    /// The reason for each of the steps' conditions.
    pub reason_of: BTreeMap<String, String>,
    /// The conditions that leave out what is no sale. An import of events needs none, since it does so by itself.
    pub unsold: Vec<String>,
    pub notes: Vec<String>,
    /// A file that has the layout of events has none.
    pub roles: Option<Roles>,
    /// For a table that names no event.
    pub event_of_every_row: Option<String>,
}

fn read(inputs: &[Readable], options: &ReadOptions) -> Result<(EventCensus, Report)> {
    let setting = ReadSetting { default_event: Some(DEFAULT_EVENT.to_owned()), ..ReadSetting::new(options, None) };
    let mut census = EventCensus::default();
    let mut report = Report::default();
    for input in inputs {
        convert::events(input, &setting, &mut report, |events| census.count(events))?;
    }
    Ok((EventCensus { bad_rows: report.bad_rows.count(), first_bad_row: report.bad_rows.first(), ..census }, report))
}

fn read_items(inputs: &[Readable], options: &ReadOptions) -> Result<(Step, Report)> {
    let mut report = Report::default();
    inputs.iter().try_for_each(|input| convert::items(input, options, u64::MAX, &mut report).map(drop))?;
    Ok((Step { options: options.clone(), skips_bad_rows: report.bad_rows.count() > 0 }, report))
}

fn with(options: &ReadOptions, more: &[String]) -> ReadOptions {
    ReadOptions { conditions: options.conditions.iter().chain(more).unique().cloned().collect(), ..options.clone() }
}

impl TableSurvey {
    /// A table that follows another, and names no user, is one of items.
    pub fn new(inputs: &[Readable], given: &ReadOptions, may_be_items: bool, all: &mut EventCensus) -> Result<Self> {
        match Self::of_events(inputs, given, all) {
            Err(error) if may_be_items && error.chain().any(|cause| cause.is::<NoUserColumn>()) => {
                Self::of_items(inputs, all)
            }
            survey => survey,
        }
    }

    /// The ids are in the column that has most of the events' items, or else in one with a usual name.
    pub fn of_items(inputs: &[Readable], events: &EventCensus) -> Result<Self> {
        let mut options = ReadOptions { properties: true, ..ReadOptions::default() };
        let is_item = |id: &str| events.kinds.values().any(|kind| kind.has_target(id));
        options.item =
            inputs.first().map(|first| convert::column_of_items(first, &options, is_item)).transpose()?.flatten();
        let (step, report) = read_items(inputs, &options)?;
        Ok(Self { steps: vec![step], reasons: report.warnings, notes: report.notes, ..Self::default() })
    }

    /// The step's flags, with the name of its events spelled out where the table has none.
    pub fn options_with_event(&self, step: &Step) -> ReadOptions {
        let event = step.options.event.clone().or(self.event_of_every_row.clone());
        ReadOptions { event: if step.options.properties { None } else { event }, ..step.options.clone() }
    }

    pub fn is_catalogue(&self) -> bool {
        self.steps.iter().all(|step| step.options.properties) && !self.steps.is_empty()
    }

    fn explain(&mut self, reason: RowWarning, conditions: &[String]) {
        self.reason_of.extend(conditions.iter().map(|condition| (condition.clone(), reason.lasting.clone())));
        self.reasons.push(reason);
    }

    /// Reads the files as they are, and again with other columns if the first ones leave rows without an id.
    fn first_look(&mut self, inputs: &[Readable], given: &mut ReadOptions) -> Result<(EventCensus, Report)> {
        let (census, mut report) = read(inputs, given)?;
        let mismatches = std::mem::take(&mut report.mismatches).into_iter().unique_by(|one| one.role).collect_vec();
        for mismatch in &mismatches {
            if mismatch.better.is_empty() {
                refuse!("{}: {}", inputs[0].name(), mismatch.message);
            }
            *(if mismatch.role == Role::User { &mut given.user } else { &mut given.item }) =
                Some(mismatch.better.join(","));
            self.reasons.push(RowWarning::plain(mismatch.message.clone()));
        }
        if mismatches.is_empty() { Ok((census, report)) } else { read(inputs, given) }
    }

    /// Plans the imports, and adds to `all` what they would bring.
    fn of_events(inputs: &[Readable], given: &ReadOptions, all: &mut EventCensus) -> Result<Self> {
        let mut survey = Self::default();
        let mut given = given.clone();
        let (mut first, report) = survey.first_look(inputs, &mut given)?;
        let roles = report.roles.clone().unwrap_or_default();
        let mut kept = given.clone();
        let names_no_event = report.roles.is_some() && roles.first(Role::Event).is_none();
        if names_no_event {
            survey.event_of_every_row = first.kinds.keys().next().cloned();
        }
        let mut of_known_users = Vec::new();
        let mut guests = Vec::new();
        for warning in report.warnings {
            match warning.remedy.clone() {
                Some(Remedy::KeepOnly(conditions)) => {
                    survey.explain(warning, &conditions);
                    kept.conditions.extend(conditions);
                }
                Some(Remedy::Unsold(conditions)) => {
                    survey.explain(warning, &conditions);
                    survey.unsold.extend(conditions);
                }
                Some(Remedy::Guests { known, guests: each, order }) => {
                    survey.explain(warning, &[&known[..], &each].concat());
                    of_known_users.extend(known);
                    guests.extend(each.into_iter().map(|condition| (condition, order.clone())));
                }
                None => survey.reasons.push(warning),
            }
        }
        for (column, name) in roles.first(Role::Event).into_iter().cartesian_product(first.kinds.keys()) {
            if Meaning::of(name) == Meaning::Reversal {
                let others = [condition(column, "!=", name)];
                survey.explain(
                    RowWarning::plain(format!("{name:?} takes something back, so those rows are left out")),
                    &others,
                );
                kept.conditions.extend(others);
            }
        }
        let by_order = |(condition, order): (String, String)| ReadOptions {
            user: Some(order),
            user_prefix: Some("order-".into()),
            ..with(&kept, &[condition])
        };
        let mut plans =
            [with(&kept, &of_known_users)].into_iter().chain(guests.into_iter().unique().map(by_order)).collect_vec();
        if let Some(column) = roles.first(Role::Rating)
            && names_no_event
            && given.conditions.is_empty()
        {
            let (shares, reason) = first.ratings.shares(column, roles.has_header || given.rating.is_some())?;
            let conditions = shares.iter().flat_map(|share| share.conditions.clone()).collect_vec();
            if let Some(reason) = reason {
                survey.explain(RowWarning::plain(reason), &conditions);
            }
            if !shares.is_empty() {
                let event =
                    |is_dislike: bool| if is_dislike { DISLIKE } else { given.event.as_deref().unwrap_or("rate") };
                let rated = plans.iter().cartesian_product(&shares).map(|(plan, share)| ReadOptions {
                    event: Some(event(share.is_dislike).into()),
                    ..with(plan, &share.conditions)
                });
                plans = rated.collect();
            }
        }
        survey.notes = report.notes;
        survey.roles = report.roles;
        let is_as_given = plans.len() == 1 && plans[0].conditions == given.conditions;
        for options in plans {
            let census = if is_as_given { std::mem::take(&mut first) } else { read(inputs, &options)?.0 };
            if !census.kinds.is_empty() {
                survey.steps.push(Step { options, skips_bad_rows: census.bad_rows > 0 });
            }
            all.add(census);
        }
        let sold = with(&kept, &survey.unsold);
        survey.add_titles(inputs, &roles, &sold);
        Ok(survey)
    }

    /// Adds an import of the items' titles for each column that items come from.
    fn add_titles(&mut self, inputs: &[Readable], roles: &Roles, kept: &ReadOptions) {
        let Some(title) = roles.first(Role::Title).filter(|title| !title.contains(',')) else { return };
        let items = &roles.columns[&Role::Item][..if roles.is_nested { 1 } else { roles.columns[&Role::Item].len() }];
        for (place, item) in items.iter().enumerate() {
            let earlier = items[..place].iter().map(|earlier| condition(earlier, "=", ""));
            let has_own = (items.len() > 1).then(|| condition(item, "!=", ""));
            let chosen = earlier.chain(has_own).collect_vec();
            let reason = "each row's item comes from the first column that has one";
            self.reason_of.extend(chosen.iter().map(|condition| (condition.clone(), reason.to_owned())));
            let options = ReadOptions {
                properties: true,
                item: Some(item.clone()),
                keep: vec![format!("{title}=title")],
                user: None,
                user_prefix: None,
                event: None,
                event_column: None,
                time: None,
                rating: None,
                ..with(kept, &chosen)
            };
            self.steps.extend(read_items(inputs, &options).ok().map(|(step, _)| step));
        }
    }
}
