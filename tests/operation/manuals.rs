//! Help, completions and man pages, and output into a pipe that has closed.

use std::process::Command;
use std::{fs, io};

use fairlag_test_support::*;

use crate::scene::*;

fn output(mut command: Command) -> Result<String> {
    let output = command.output()?;
    assert!(
        output.status.success() && output.stderr.is_empty(),
        "{command:?}: {output:?}"
    );
    Ok(String::from_utf8(output.stdout)?)
}

#[test]
fn bash_completes_a_flag() -> Result<()> {
    let mut bash = command("bash -c");
    bash.arg(
        r#"source <("$0" completions bash)
        COMP_WORDS=(fairlag gateway --do) COMP_CWORD=2
        _fairlag fairlag --do gateway && echo "${COMPREPLY[@]}""#,
    );
    bash.arg(binary());
    assert_eq!(output(bash)?, "--down\n");
    Ok(())
}

#[test]
fn a_man_page_has_the_flags_and_the_examples() -> Result<()> {
    let directory = tempfile::tempdir()?;
    output(fairlag(&format!("man {}", directory.path().display())))?;
    let page = fs::read_to_string(directory.path().join("fairlag-gateway.1"))?.replace('\\', "");
    assert!(
        page.contains("--metrics") && page.contains("fairlag gateway --lan br-lan"),
        "{page}"
    );
    Ok(())
}

#[test]
fn a_closed_pipe_ends_a_command_quietly() -> Result<()> {
    let host = lone_host()?;
    let proxy = start(&host, SERVER_PROXY)?;
    let control = proxy.control().display();
    for line in [
        "--help",
        "completions zsh",
        &format!("status --control {control}"),
        &format!("status --json --control {control}"),
        &format!("players --control {control}"),
    ] {
        let mut command = fairlag(line);
        command.stdout(io::pipe()?.1);
        output(command)?;
    }
    Ok(())
}
