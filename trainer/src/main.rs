//! Crossrec's trainer: import, training, evaluation and upkeep.

mod audience;
mod cli;
mod commands;
mod compact;
mod erasing;
mod evaluation;
mod memory;
mod outcomes;
mod pipeline;
mod publish;
mod reports;
mod stages;
mod survey;
mod work;

use clap::Parser;
use cli::TrainerCli;
use std::process::ExitCode;

fn main() -> ExitCode {
    let cli = TrainerCli::parse();
    crossrec_dataflow::set_commit(env!("CROSSREC_COMMIT"));
    memory::set_up(cli.has_spare_memory());
    let worker = std::thread::Builder::new()
        .name("trainer".into())
        .stack_size(crossrec_dataflow::session::STACK_BYTES)
        .spawn(move || cli.run());
    let ended = worker.map(std::thread::JoinHandle::join);
    crossrec_events::news::finish(std::time::Duration::from_mins(1));
    match ended {
        Ok(Ok(result)) => crossrec_base::error::exit_status(result),
        // The panic has been printed.
        Ok(Err(_)) => ExitCode::FAILURE,
        Err(error) => crossrec_base::error::exit_status(Err(error.into())),
    }
}
