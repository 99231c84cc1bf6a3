//! The control socket. A client sends one word and a newline; the daemon answers with one JSON
//! document and closes. Clients are served on threads of their own, so none can stall a run loop.

use std::fs::{self, Permissions};
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::{Context, bail};
use serde_json::{Value, json};

/// Where daemons put their sockets, and where the inspecting commands look.
pub(crate) const DIRECTORY: &str = "/run/fairlag";

/// Long enough for a small router to list a full flow table.
const PATIENCE: Duration = Duration::from_secs(10);

/// Clients served at once. Further ones wait in the listen queue.
const MAX_CLIENTS: usize = 4;

/// What a client asks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Query {
    /// An object with a `role` field.
    Status,
    /// An array, or null from a role that has no flows.
    Flows,
    /// An array, or null from a role that has no players.
    Players,
}

impl Query {
    pub(crate) fn word(self) -> &'static str {
        match self {
            Self::Status => "status",
            Self::Flows => "flows",
            Self::Players => "players",
        }
    }
}

pub(crate) fn default_path(role: &str) -> PathBuf {
    Path::new(DIRECTORY).join(format!("{role}.sock"))
}

/// A listening control socket. Dropping it removes the file.
pub(crate) struct Control(PathBuf);

impl Control {
    /// Fails if `path` cannot become this daemon's socket. Call it before attaching anything.
    pub(crate) fn check(path: &Path) -> anyhow::Result<()> {
        let shown = path.display();
        match fs::symlink_metadata(path) {
            Ok(file) if !file.file_type().is_socket() => {
                bail!("{shown} exists and is not a socket: give another path with --control")
            }
            Ok(_) if UnixStream::connect(path).is_ok() => {
                bail!("a daemon already answers on {shown}: stop it, or give another --control")
            }
            _ => Ok(()),
        }
    }

    /// Makes the socket, which tells the world that the daemon is ready. `answer` runs on the
    /// socket's threads.
    pub(crate) fn serve(
        path: &Path,
        answer: impl Fn(Query) -> anyhow::Result<Value> + Send + Sync + 'static,
    ) -> anyhow::Result<Self> {
        Self::check(path)?;
        let listener = listen(path).with_context(|| {
            let shown = path.display();
            format!("cannot make {shown} (run as root, or give a writable path with --control)")
        })?;
        let control = Self(path.to_owned());
        let shared = Arc::new((listener, answer));
        for _ in 0..MAX_CLIENTS {
            let shared = Arc::clone(&shared);
            thread::Builder::new()
                .name("control".into())
                .spawn(move || {
                    let (listener, answer) = &*shared;
                    for client in listener.incoming() {
                        match client {
                            // A client that leaves early or says nothing harms only itself.
                            Ok(client) => drop(reply(&client, answer)),
                            // Out of descriptors: do not spin.
                            Err(_) => thread::sleep(Duration::from_millis(100)),
                        }
                    }
                })?;
        }
        Ok(control)
    }
}

impl Drop for Control {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

fn listen(path: &Path) -> io::Result<UnixListener> {
    if let Some(directory) = path.parent() {
        fs::create_dir_all(directory)?;
    }
    // What is there was left by a daemon that was killed.
    let _ = fs::remove_file(path);
    let listener = UnixListener::bind(path)?;
    fs::set_permissions(path, Permissions::from_mode(0o660))?;
    Ok(listener)
}

fn reply(client: &UnixStream, answer: impl Fn(Query) -> anyhow::Result<Value>) -> io::Result<()> {
    client.set_read_timeout(Some(Duration::from_secs(1)))?;
    client.set_write_timeout(Some(PATIENCE))?;
    let mut word = String::new();
    BufReader::new(client.take(64)).read_line(&mut word)?;
    let document = [Query::Status, Query::Flows, Query::Players]
        .into_iter()
        .find(|query| query.word() == word.trim())
        .context("unknown request")
        .and_then(answer)
        .unwrap_or_else(|error| json!({ "error": format!("{error:#}") }));
    let mut out = BufWriter::new(client);
    serde_json::to_writer(&mut out, &document)?;
    out.flush()
}

/// Asks the daemon at `path`.
pub(crate) fn ask(path: &Path, query: Query) -> io::Result<Value> {
    let mut daemon = UnixStream::connect(path)?;
    daemon.set_read_timeout(Some(PATIENCE))?;
    daemon.write_all(format!("{}\n", query.word()).as_bytes())?;
    let document: Value = serde_json::from_reader(BufReader::new(daemon))?;
    match document["error"].as_str() {
        Some(error) => Err(io::Error::other(error)),
        None => Ok(document),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_live_socket_is_kept_and_a_dead_one_replaced() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("control");
        drop(UnixListener::bind(&path).unwrap());
        let control = Control::serve(&path, |query| Ok(json!(query.word()))).unwrap();
        assert!(Control::serve(&path, |_| Ok(Value::Null)).is_err());
        let _silent = UnixStream::connect(&path).unwrap();
        assert_eq!(ask(&path, Query::Flows).unwrap(), "flows");
        drop(control);
        assert!(!path.exists());
    }

    #[test]
    fn a_file_in_the_way_is_not_removed() {
        let file = tempfile::NamedTempFile::new().unwrap();
        assert!(Control::serve(file.path(), |_| Ok(Value::Null)).is_err());
        assert!(file.path().exists());
    }
}
