//! Memory, as the kernel reports it.

use std::fs;

use anyhow::{Context, Result};
use fairlag_test_support::Process;

/// A field of /proc/meminfo, or of a process's status.
pub(super) fn kilobytes(text: &str, field: &str) -> Result<f64> {
    let value = text.lines().find_map(|line| line.strip_prefix(field));
    let value = value.and_then(|it| it.trim_end_matches("kB").trim().parse().ok());
    value.with_context(|| format!("there is no {field}"))
}

pub(super) fn resident_kilobytes(process: &Process) -> Result<f64> {
    kilobytes(
        &fs::read_to_string(format!("/proc/{}/status", process.id()))?,
        "VmRSS:",
    )
}
