//! Key files: `fairlag keygen`, and reading them.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};
use fairlag_net::io::random_seed;
use fairlag_tunnel::{Key, Keyring};

use crate::{output, text};

/// The arguments of `fairlag keygen`.
#[derive(clap::Args)]
pub(crate) struct KeygenArgs {
    /// The file to make; only its owner can read it. Give - for standard output
    file: PathBuf,
}

/// `fairlag keygen`.
pub(crate) fn keygen(KeygenArgs { file: path }: &KeygenArgs) -> anyhow::Result<()> {
    let key = Key::new(random_seed()?);
    if path.as_os_str() == "-" {
        return Ok(output::line(key.to_line().trim_end())?);
    }
    let shown = path.display();
    let created = File::options()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(path);
    let mut file = created.map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists => {
            anyhow!("{shown} exists, and may hold a key in use: choose another name")
        }
        _ => anyhow!("cannot make {shown} (choose a directory that you can write to): {error}"),
    })?;
    file.write_all(key.to_line().as_bytes())
        .and_then(|()| file.sync_all())
        .inspect_err(|_| drop(fs::remove_file(path)))
        .with_context(|| format!("cannot write {shown}"))?;
    Ok(output::line(&format!(
        "wrote {shown}: give it to both proxies, or to every relay, with --key-file"
    ))?)
}

/// Reads each key file once, however many matches name it.
#[derive(Clone, Default)]
pub(crate) struct KeyFiles(HashMap<PathBuf, Keyring>);

impl KeyFiles {
    pub(crate) fn read(&mut self, path: &Path) -> anyhow::Result<Keyring> {
        if let Some(keys) = self.0.get(path) {
            return Ok(keys.clone());
        }
        let shown = path.display();
        let text = text::read(path).map_err(|error| match path.try_exists() {
            Ok(false) => anyhow!("the key file {shown} does not exist: copy it from the other end, or make it with `fairlag keygen`"),
            _ => anyhow!("{error:#} (--key-file takes a readable file made by `fairlag keygen`)"),
        })?;
        let keys = Keyring::parse(&text).map_err(|error| {
            anyhow!("cannot use {shown}: {error}; make a key file with `fairlag keygen`")
        })?;
        self.0.insert(path.to_owned(), keys.clone());
        Ok(keys)
    }

    /// Warns of each file that was read and that other users could read too.
    pub(crate) fn warn_of_readable(&self) {
        for path in self.0.keys() {
            if fs::metadata(path).is_ok_and(|file| is_exposed(&file)) {
                let shown = output::printable(&path.display().to_string());
                tracing::warn!(
                    "the key file {shown} is readable by other users: run `chmod 600` on it"
                );
            }
        }
    }
}

/// Whether other users can read the file. Read access for its group is accepted if we depend on it
/// ourselves, as with a Kubernetes Secret.
fn is_exposed(file: &fs::Metadata) -> bool {
    let user = nix::unistd::geteuid();
    let needs_group = !user.is_root() && user.as_raw() != file.uid();
    file.mode() & if needs_group { 0o004 } else { 0o044 } != 0
}
