//! `fairlag lab`, as a user runs it.

use std::process::Stdio;
use std::{fs, io};

use fairlag_test_support::*;
use serde_json::Value;

#[test]
fn the_lab_compares_both_demonstrations_and_writes_a_report() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let output = fairlag("lab --json --seconds 2")
        .current_dir(&folder)
        .output()?;
    assert!(output.status.success(), "{output:?}");
    let figures: Value = serde_json::from_slice(&output.stdout)?;
    for run in ["without", "with"] {
        let (home, contest) = (&figures["home"][run], &figures["match"][run]);
        assert!(home["download_mbit"].as_f64() > Some(0.0), "{home}");
        assert!(home["game"]["p99_ms"].is_number(), "{home}");
        assert!(contest["races"].as_u64() > Some(0), "{contest}");
        assert_eq!(contest["doubled"], 0);
    }
    let fair = |run: &str| figures["match"][run]["fair_pct"].as_f64();
    assert!(fair("with") > fair("without"), "{figures}");

    let report = fs::read_to_string(folder.path().join("fairlag-report.html"))?;
    assert_eq!(report.matches("<svg").count(), 4);
    assert!(
        !["src=", "href=", "<script"]
            .iter()
            .any(|load| report.contains(load))
    );
    assert_eq!(fs::read_dir(&folder)?.count(), 1);
    Ok(())
}

#[test]
fn an_interrupted_or_killed_lab_leaves_no_process_and_no_file() -> Result<()> {
    for signal in [Signal::SIGINT, Signal::SIGKILL] {
        // Whatever the lab starts inherits this folder, and every namespace is held by one of those.
        let folder = tempfile::tempdir()?;
        let family = || -> io::Result<Vec<String>> {
            let processes = fs::read_dir("/proc")?.flatten().map(|entry| entry.path());
            let is_ours = |process: &std::path::PathBuf| {
                fs::read_link(process.join("cwd")).is_ok_and(|cwd| cwd == folder.path())
            };
            let line =
                |process: std::path::PathBuf| fs::read_to_string(process.join("cmdline")).ok();
            Ok(processes.filter(is_ours).filter_map(line).collect())
        };
        // A shell's background job ignores SIGINT, and its children inherit that.
        let mut lab = command("env --default-signal=INT");
        lab.arg(binary()).args(["lab", "home", "--seconds", "1"]);
        let mut lab = lab.current_dir(&folder).stderr(Stdio::null()).spawn()?;
        wait_until("the lab's gateway runs", PATIENCE, || {
            Ok(family()?.iter().any(|line| line.contains("gateway")))
        })?;
        nix::sys::signal::kill(nix::unistd::Pid::from_raw(lab.id().try_into()?), signal)?;
        assert!(!lab.wait()?.success());
        wait_until("the lab's processes are gone", PATIENCE, || {
            Ok(family()?.is_empty())
        })?;
        assert_eq!(fs::read_dir(&folder)?.count(), 0);
    }
    Ok(())
}

#[test]
fn without_privileges_the_lab_asks_for_sudo() -> Result<()> {
    let message = refusal(&Host::new("host")?, unprivileged("lab"), 1)?;
    assert!(
        message
            .lines()
            .last()
            .is_some_and(|line| line.contains("sudo")),
        "{message}"
    );
    Ok(())
}
