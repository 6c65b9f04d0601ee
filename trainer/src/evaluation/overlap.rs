//! Refuses test rows that the model has seen, since it would be praised for knowing the answers.

use super::given_events::ActionsByUser;
use anyhow::Result;
use crossrec_base::error::quoted;
use crossrec_base::refuse;
use crossrec_base::terminal::count;
use crossrec_base::time::NO_TIME;
use crossrec_ranker::Model;
use foldhash::HashSet;

/// A row is known if its user has a primary event on the same item at the same time, in training or in `later`.
///
/// Without a time, a known row looks like a repeat. Such rows are therefore refused only if they are most of the test.
pub fn refuse_known_rows(test: &ActionsByUser, model: &Model, later: &ActionsByUser) -> Result<()> {
    let mut rows = 0;
    let mut same_time = Vec::new();
    let mut without_time = Vec::new();
    for (user, actions) in test {
        let trained = model.history_of(user)?;
        let known = trained.iter().chain(later.get(user).into_iter().flatten()).filter(|action| action.kind == 0);
        let events: HashSet<_> = known.map(|action| (action.target.as_ref(), action.time)).collect();
        let items: HashSet<&str> = events.iter().map(|(item, _)| *item).collect();
        for action in actions.iter().filter(|action| action.kind == 0) {
            rows += 1;
            let item = action.target.as_ref();
            if action.time != NO_TIME && events.contains(&(item, action.time)) {
                same_time.push((user, item));
            } else if events.contains(&(item, NO_TIME)) || (action.time == NO_TIME && items.contains(item)) {
                without_time.push((user, item));
            }
        }
    }
    let mut known = same_time;
    if 2 * without_time.len() > rows {
        known.extend(without_time);
    }
    let Some((user, item)) = known.iter().min() else { return Ok(()) };
    refuse!(
        "{} of the {} test rows are also in the training data, such as {} of {}, so the figures would be too good. \
         Take them out of the store or out of --test, or pass --force",
        count(known.len() as u64),
        count(rows as u64),
        quoted(item),
        quoted(user)
    )
}
