//! Crossrec's serving process: the query server and the event server.

mod app;
mod cli;
mod commands;
mod disk_log;
mod event_reads;
mod http;
mod intake;
mod metrics;
mod search;
mod server;
mod upkeep;

use clap::Parser;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    crossrec_schemas::error::exit_status(cli::Cli::parse().run())
}
