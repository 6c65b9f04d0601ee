//! Crossrec's serving process: the query server and the event server.

mod app;
mod cli;
mod commands;
mod connection;
mod disk_log;
mod event_reads;
mod generation;
mod http;
mod impression_log;
mod intake;
mod keys;
mod memory;
mod metrics;
mod options;
mod pace;
mod roster;
mod search;
mod server;
mod signal;
mod upkeep;
mod workers;

use clap::Parser;

fn main() -> std::process::ExitCode {
    memory::give_back_promptly();
    crossrec_base::error::exit_status(cli::Cli::parse().run())
}
