//! Crossrec's trainer: import, training, evaluation and upkeep.

mod cli;
mod cluster;
mod compact;
mod compact_command;
mod dataflow;
mod eval;
mod export;
mod import;
mod init;
mod itemsimilarity;
mod progress;
mod recommend;
mod report;
mod resources;
mod sql_command;
mod stages;
mod text_table;
mod train;

use clap::Parser;
use cli::{Cli, Common, parse_time};
use std::process::ExitCode;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    let cli = Cli::parse();
    let worker = std::thread::Builder::new()
        .name("trainer".into())
        .stack_size(dataflow::runner::STACK_BYTES)
        .spawn(move || cli.run());
    match worker.map(std::thread::JoinHandle::join) {
        Ok(Ok(result)) => crossrec_schemas::error::exit_status(result),
        // The panic has been printed.
        Ok(Err(_)) => ExitCode::FAILURE,
        Err(error) => crossrec_schemas::error::exit_status(Err(error.into())),
    }
}
