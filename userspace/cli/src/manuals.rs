//! Completion scripts and man pages, made from the same definitions as `--help`.

use std::fs;
use std::path::PathBuf;

use anyhow::Context;
use clap::Command;

use crate::output;

#[derive(clap::Args)]
pub(crate) struct CompletionsArgs {
    /// The shell that will read it
    shell: clap_complete::Shell,
}

pub(crate) fn completions(args: &CompletionsArgs, mut command: Command) -> anyhow::Result<()> {
    // The generator panics if it cannot write, as into a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut command, "fairlag", &mut script);
    Ok(output::verbatim(&script)?)
}

#[derive(clap::Args)]
pub(crate) struct ManArgs {
    /// Where to write fairlag.1, and a page for each command
    directory: PathBuf,
}

pub(crate) fn man(ManArgs { directory }: &ManArgs, command: Command) -> anyhow::Result<()> {
    fs::create_dir_all(directory)
        .and_then(|()| clap_mangen::generate_to(command, directory))
        .with_context(|| format!("cannot write into {}", directory.display()))
}
