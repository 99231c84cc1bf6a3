//! The `fairlag` binary under test.

use std::env;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Result, ensure};
use fairlag_lab::{Daemon, Host};

use crate::PATIENCE;

/// `$FAIRLAG_BINARY`, or else the binary that cargo built along with the running program.
pub fn binary() -> PathBuf {
    env::var_os("FAIRLAG_BINARY").map_or_else(
        || {
            let mut path = env::current_exe().expect("/proc is mounted");
            path.pop();
            if path.ends_with("deps") {
                path.pop();
            }
            path.join("fairlag")
        },
        PathBuf::from,
    )
}

/// The binary, with the words of `arguments`.
pub fn fairlag(arguments: &str) -> Command {
    let mut command = Command::new(binary());
    command.args(arguments.split_whitespace());
    // As for a user: a backtrace would follow the one line of an error.
    command.env_remove("RUST_BACKTRACE");
    command
}

/// Starts a daemon, such as `gateway --lan lan`, and waits until it is ready.
pub fn start(host: &Host, arguments: &str) -> Result<Daemon> {
    Daemon::start(&binary(), host, arguments)
}

/// Runs a command that must end with exit status `code`, and returns its standard error.
pub fn refusal(host: &Host, command: Command, code: i32) -> Result<String> {
    let mut process = host.spawn(command)?;
    let status = process.wait(PATIENCE)?;
    let message = process.stderr();
    ensure!(status.code() == Some(code), "{status}: {message}");
    Ok(message)
}

/// The binary with the words of `arguments`, and with no capabilities.
pub fn unprivileged(arguments: &str) -> Command {
    let mut command = fairlag_lab::command("setpriv --bounding-set=-all --inh-caps=-all");
    command.arg(binary()).args(arguments.split_whitespace());
    command
}
