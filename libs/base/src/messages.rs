//! Messages on standard error, for a person or for another program.

/// Whether another program has asked for the messages on standard error as lines of JSON.
pub fn speaks_json() -> bool {
    std::env::var_os("CROSSREC_MESSAGES").is_some_and(|format| format == "json")
}

/// Prints a message. Its JSON has the same two keys as the servers' logs.
pub(crate) fn say(level: &str, label: &str, message: &str) {
    if speaks_json() {
        eprintln!("{}", serde_json::json!({"level": level, "message": message}))
    } else {
        eprintln!("{label}{message}")
    }
}
