//! Measures each page that the held-out events allow, by real queries.

mod audience;
mod home;
mod orders;
mod product;
mod substitute;

use super::EvalArgs;
use super::comparison::PageComparison;
use super::trials::TrialModel;
use anyhow::Result;

pub fn compare(trial: &TrialModel, args: &EvalArgs) -> Result<Vec<PageComparison>> {
    let k = usize::from(args.k);
    let mut all = Vec::new();
    all.extend(home::compare(trial, k)?);
    all.extend(product::compare(trial, k)?);
    all.extend(substitute::compare(trial, k, args.category.as_deref())?);
    all.push(audience::compare(trial, args.max_users as usize)?);
    Ok(all)
}
