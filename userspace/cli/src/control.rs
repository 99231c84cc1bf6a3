//! The control socket's protocol. A client sends one word and a newline; the daemon answers with
//! one JSON document and closes.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

/// Where daemons put their sockets, and where the inspecting commands look.
pub(crate) const DIRECTORY: &str = "/run/fairlag";

/// Ends the name of a socket whose daemon is not ready yet.
pub(crate) const DRAFT_SUFFIX: &str = "~";

/// The answer of a role that has no such rows.
pub(crate) const NO_ROWS: &str = "null";

/// Long enough for a small router to list a full flow table.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);

/// A query is one short word, so no more than this is read from a client.
const MAX_QUERY_BYTES: u64 = 64;

/// What a client asks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Query {
    /// An object with a `role` field.
    Status,
    /// An array, or null from a role that has no flows.
    Flows,
    /// The flows, cut down to what a live view needs.
    TopFlows,
    /// An array, or null from a role that has no players.
    Players,
    /// An array, or null from a role other than the gateway.
    Devices,
    /// The same.
    Games,
    /// An array of one, or null from a daemon that keeps none.
    History,
}

impl Query {
    const ALL: [Self; 7] = [
        Self::Status,
        Self::Flows,
        Self::TopFlows,
        Self::Players,
        Self::Devices,
        Self::Games,
        Self::History,
    ];

    pub(crate) fn word(self) -> &'static str {
        match self {
            Self::Status => "status",
            Self::Flows => "flows",
            Self::TopFlows => "top-flows",
            Self::Players => "players",
            Self::Devices => "devices",
            Self::Games => "games",
            Self::History => "history",
        }
    }
}

/// What a daemon sends when a query has failed.
#[derive(Deserialize)]
struct Failure {
    error: String,
}

pub(crate) fn default_path(role: &str) -> PathBuf {
    Path::new(DIRECTORY).join(format!("{role}.sock"))
}

/// Reads a client's query, and writes what `answer` returns for it. The answer is text, because a
/// full flow table would take hundreds of megabytes as a tree of JSON values.
pub(crate) fn reply(
    mut client: impl Read + Write,
    answer: impl Fn(Query) -> anyhow::Result<String>,
) -> io::Result<()> {
    let mut word = String::new();
    BufReader::new(Read::by_ref(&mut client).take(MAX_QUERY_BYTES)).read_line(&mut word)?;
    let document = Query::ALL
        .into_iter()
        .find(|query| query.word() == word.trim())
        .context("unknown request")
        .and_then(answer)
        .unwrap_or_else(|error| json!({ "error": format!("{error:#}") }).to_string());
    client.write_all(document.as_bytes())
}

/// Asks the daemon at `path`.
pub(crate) fn ask<T: DeserializeOwned>(path: &Path, query: Query) -> io::Result<T> {
    let mut daemon = UnixStream::connect(path)?;
    daemon.set_read_timeout(Some(ANSWER_TIMEOUT))?;
    daemon.write_all(format!("{}\n", query.word()).as_bytes())?;
    let mut text = String::new();
    daemon.read_to_string(&mut text)?;
    match serde_json::from_str(&text) {
        Ok(Failure { error }) => Err(io::Error::other(error)),
        Err(_) => Ok(serde_json::from_str(&text)?),
    }
}

/// The items of a list in an answer. What is not a list has none.
pub(crate) fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

/// The number that a JSON pointer leads to.
pub(crate) fn number(value: &Value, pointer: &str) -> Option<f64> {
    value.pointer(pointer)?.as_f64()
}

/// The sum of the numbers that a JSON pointer leads to in the items of a list.
pub(crate) fn total(list: &Value, pointer: &str) -> f64 {
    let numbers = items(list).iter().filter_map(|item| number(item, pointer));
    // An empty `sum` is minus zero, and prints as that.
    numbers.fold(0.0, |sum, number| sum + number)
}
