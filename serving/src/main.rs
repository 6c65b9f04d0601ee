//! Crossrec's serving process: the query server and the event server.

mod app;
mod cli;
mod commands;
mod http;
mod intake;

mod memory;
mod metrics;
mod models;
mod pace;
mod search;
mod setup;
mod upkeep;

use clap::Parser;

fn main() -> std::process::ExitCode {
    memory::give_back_promptly();
    let result = cli::ServingCli::parse().run();
    crossrec_events::news::finish(std::time::Duration::from_secs(3));
    crossrec_base::error::exit_status(result)
}
