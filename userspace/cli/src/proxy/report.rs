//! A proxy's answers to `status` and `players`, and their tables.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt;
use std::net::SocketAddr;

use fairlag_engine::proxy::{MatchReport, PlayerReport};
use fairlag_net::io::{Attachment, Counters};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::control::Query;
use crate::inspect::InspectArgs;
use crate::output::{self, Table, millis, or_dash};

type Counts = BTreeMap<Cow<'static, str>, u64>;

/// The back end that is really in use.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Backend {
    /// `xdp` or `socket`.
    io: String,
    /// Why `auto` did not choose AF_XDP.
    fallback: Option<String>,
    interfaces: Vec<Interface>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Interface {
    name: String,
    /// `native` or `generic`.
    mode: String,
    zero_copy: bool,
    queues: usize,
}

impl Backend {
    pub(super) fn xdp(attachments: &[Attachment]) -> Self {
        let interface = |it: &Attachment| Interface {
            name: it.interface.clone(),
            mode: if it.native { "native" } else { "generic" }.into(),
            zero_copy: it.zero_copy,
            queues: it.queues,
        };
        Self {
            io: "xdp".into(),
            fallback: None,
            interfaces: attachments.iter().map(interface).collect(),
        }
    }

    pub(super) fn socket(fallback: Option<String>) -> Self {
        Self {
            io: "socket".into(),
            fallback,
            interfaces: Vec::new(),
        }
    }
}

impl fmt::Display for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.io)?;
        for Interface {
            name,
            mode,
            zero_copy,
            queues,
        } in &self.interfaces
        {
            let copy = if *zero_copy { "zero-copy" } else { "copy" };
            let plural = if *queues == 1 { "" } else { "s" };
            write!(f, " ({name}: {mode}, {copy}, {queues} queue{plural})")?;
        }
        self.fallback
            .iter()
            .try_for_each(|why| write!(f, " (no AF_XDP: {why})"))
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct Status {
    role: String,
    #[serde(flatten)]
    backend: Backend,
    workers: usize,
    datagrams: Counts,
    matches: Vec<MatchStatus>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct MatchStatus {
    pub(super) name: String,
    pub(super) listen: SocketAddr,
    /// The game, or the server proxy.
    pub(super) remote: SocketAddr,
    pub(super) worker: usize,
    #[serde(flatten)]
    pub(super) report: MatchReport,
    pub(super) events: Counts,
}

#[derive(Serialize, Deserialize)]
pub(super) struct PlayerRow {
    pub(super) role: Cow<'static, str>,
    #[serde(rename = "match")]
    pub(super) name: String,
    #[serde(flatten)]
    pub(super) report: PlayerReport,
}

impl Status {
    pub(super) fn new(role: &str, backend: Backend, workers: usize) -> Self {
        Self {
            role: role.into(),
            backend,
            workers,
            datagrams: Counts::new(),
            matches: Vec::new(),
        }
    }

    /// Adds one worker's part.
    pub(super) fn add(&mut self, counters: Counters, matches: Vec<MatchStatus>) {
        for (name, count) in [
            ("xdp_received", counters.xdp_received),
            ("xdp_sent", counters.xdp_sent),
            ("socket_received", counters.socket_received),
            ("socket_sent", counters.socket_sent),
            ("receive_overflows", counters.receive_overflows),
            ("bad_frames", counters.bad_frames),
            ("send_errors", counters.send_errors),
        ] {
            *self.datagrams.entry(name.into()).or_default() += count;
        }
        self.matches.extend(matches);
        self.matches.sort_by_key(|it| it.listen);
    }
}

/// The counts that are not zero, or "none".
fn list(counts: &Counts) -> String {
    let counted = counts.iter().filter(|(_, count)| **count > 0);
    let items: Vec<_> = counted
        .map(|(name, count)| format!("{name} {count}"))
        .collect();
    if items.is_empty() {
        "none".into()
    } else {
        items.join(", ")
    }
}

/// Prints a proxy's part of `fairlag status`.
pub(crate) fn print_status(answer: Value) -> anyhow::Result<()> {
    let status: Status = serde_json::from_value(answer)?;
    let mut events = Counts::new();
    for (name, count) in status.matches.iter().flat_map(|it| &it.events) {
        *events.entry(name.clone()).or_default() += count;
    }
    let mut head = Table::default();
    head.row(&[&"role", &status.role]);
    head.row(&[&"io", &status.backend]);
    head.row(&[&"workers", &status.workers]);
    head.row(&[&"datagrams", &list(&status.datagrams)]);
    head.row(&[&"events", &list(&events)]);
    head.print()?;
    output::line("")?;

    let (remote, times) = match status.role.as_str() {
        "server-proxy" => ("GAME", "HOLD P50/P90/P99/MAX"),
        _ => ("UPSTREAM", "RTT"),
    };
    let mut table = Table::default();
    table.row(&[
        &"MATCH", &remote, &"LINKS", &"PLAYERS", &"UPDATES", &"ACTIONS", &times,
    ]);
    for MatchStatus {
        name,
        remote,
        report,
        ..
    } in &status.matches
    {
        let hold = report.hold_ms.map(|it| {
            format!(
                "{:.1}/{:.1}/{:.1}/{}",
                it.p50,
                it.p90,
                it.p99,
                millis(it.max)
            )
        });
        let times = or_dash(hold.or(report.rtt_ms.map(millis)));
        table.row(&[
            name,
            remote,
            &report.links,
            &report.players,
            &report.updates,
            &report.actions,
            &times,
        ]);
    }
    Ok(table.print()?)
}

/// `fairlag players`.
pub(crate) fn players(args: &InspectArgs) -> anyhow::Result<()> {
    let rows = args.rows(Query::Players, "proxy")?;
    if args.json {
        return Ok(output::json(&json!({ "players": rows }))?);
    }
    let mut table = Table::default();
    table.row(&[
        &"MATCH", &"PLAYER", &"SOURCE", &"STATE", &"RTT", &"WAIT", &"UPDATES", &"ACTIONS", &"LATE",
    ]);
    for row in rows {
        let state = row["state"].as_str().unwrap_or_default().to_owned();
        let PlayerRow { name, report, .. } = serde_json::from_value(row)?;
        table.row(&[
            &name,
            &report.address,
            &or_dash(report.source),
            &state,
            &or_dash(report.rtt_ms.map(millis)),
            &or_dash(report.wait_ms.map(millis)),
            &report.updates,
            &report.actions,
            &or_dash(report.late),
        ]);
    }
    Ok(table.print()?)
}
