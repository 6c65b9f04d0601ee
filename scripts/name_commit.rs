//! The build script of both programs. It gives them the commit that they are built from, as `CROSSREC_COMMIT`.
//!
//! A build outside a checkout may set that variable itself.

use std::process::Command;

fn git(arguments: &[&str]) -> Option<String> {
    let output = Command::new("git").args(arguments).output().ok()?;
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

fn commit_of_checkout() -> Option<String> {
    // Sources that were unpacked within another project's checkout must not take its commit.
    git(&["ls-files", "--error-unmatch", "Cargo.toml"])?;
    // Git appends to this log whenever the checkout moves to another commit.
    let log = git(&["rev-parse", "--path-format=absolute", "--git-path", "logs/HEAD"]);
    if let Some(log) = log.filter(|log| std::path::Path::new(log).exists()) {
        println!("cargo::rerun-if-changed={log}");
    }
    git(&["rev-parse", "HEAD"]).map(|commit| commit.chars().take(7).collect())
}

fn main() {
    println!("cargo::rerun-if-env-changed=CROSSREC_COMMIT");
    let commit = std::env::var("CROSSREC_COMMIT").ok().or_else(commit_of_checkout);
    println!("cargo::rustc-env=CROSSREC_COMMIT={}", commit.as_deref().unwrap_or("unknown"));
}
