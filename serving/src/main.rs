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

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    // A huge page stays whole while any of it is used, so what loading a model frees would never be given back.
    #[cfg(target_os = "linux")]
    // SAFETY: this option takes only numbers, and a refusal changes nothing.
    unsafe {
        libc::prctl(libc::PR_SET_THP_DISABLE, 1_usize, 0_usize, 0_usize, 0_usize);
    }
    crossrec_schemas::error::exit_status(cli::Cli::parse().run())
}
