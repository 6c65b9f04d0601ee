//! Measures each page that the held-out events allow, by real queries.

mod audience;
mod home;
mod orders;
mod product;
mod substitute;

use super::EvalArgs;
use super::comparison::Comparison;
use super::trials::Trial;
use anyhow::Result;

pub fn compare(trial: &Trial, args: &EvalArgs) -> Result<Vec<Comparison>> {
    let k = usize::from(args.k);
    let mut all = Vec::new();
    all.extend(home::compare(trial, k)?);
    all.extend(product::compare(trial, k)?);
    all.extend(substitute::compare(trial, k, args.category.as_deref())?);
    all.push(audience::compare(trial, args.max_users as usize)?);
    Ok(all)
}
