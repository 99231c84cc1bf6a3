//! A proxy's answers to `status` and `players`, and their tables.

use std::borrow::Cow;
use std::fmt::Display;
use std::net::SocketAddr;

use fairlag_net::io::Counters;
use fairlag_proxy::internal::{GameFault, Observed, ObservedPlayer};
use fairlag_proxy::{MatchReport, Percentiles, PlayerReport};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::listen_port::PortCounts;
use crate::output::{self, Table, millis, or_dash};
use crate::udp::{Backend, Counts, add_datagrams, list};

#[derive(Serialize, Deserialize)]
pub(super) struct Status {
    role: String,
    #[serde(flatten)]
    backend: Backend,
    workers: usize,
    datagrams: Counts,
    matches: Vec<MatchStatus>,
    /// What keeps a match from being served.
    #[serde(default)]
    problems: Vec<String>,
    /// What has become of TCP connections.
    #[serde(default)]
    pub(super) tcp: Counts,
    /// With `--agones`, whether a whole list of the GameServers has been read.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) agones_listed: Option<bool>,
}

/// One worker's part of the status.
pub(super) struct WorkerStatus {
    pub(super) counters: Counters,
    pub(super) port_counts: PortCounts,
    pub(super) matches: Vec<MatchStatus>,
    pub(super) problems: Vec<String>,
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
    #[serde(default)]
    pub(super) game_fault: Option<GameFault>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) observed: Option<Observed>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct PlayerRow {
    pub(super) role: Cow<'static, str>,
    #[serde(rename = "match")]
    pub(super) name: String,
    #[serde(flatten)]
    pub(super) report: PlayerReport,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) observed: Option<ObservedPlayer>,
}

impl Status {
    pub(super) fn new(role: &str, backend: Backend, workers: usize, problems: Vec<String>) -> Self {
        Self {
            role: role.into(),
            backend,
            workers,
            datagrams: Counts::new(),
            matches: Vec::new(),
            problems,
            tcp: Counts::new(),
            agones_listed: None,
        }
    }

    pub(super) fn add(&mut self, worker: WorkerStatus) {
        add_datagrams(&mut self.datagrams, worker.counters);
        worker.port_counts.add_to(&mut self.datagrams);
        self.problems.extend(worker.problems);
        self.matches.extend(worker.matches);
        (self.matches).sort_by(|a, b| (a.listen, &a.name).cmp(&(b.listen, &b.name)));
    }
}

fn percentiles(times: Percentiles) -> String {
    let Percentiles { p50, p90, p99, .. } = times;
    format!("{p50:.1}/{p90:.1}/{p99:.1}/{}", millis(times.max))
}

/// Prints what fairness would change in the matches that hold nothing, if there are any.
fn print_observed(matches: &[MatchStatus]) -> anyhow::Result<()> {
    if matches.iter().all(|it| it.observed.is_none()) {
        return Ok(());
    }
    let mut table = Table::default();
    table.row(&[
        &"OBSERVED",
        &"RACES",
        &"DECIDED BY PING",
        &"WOULD HOLD P50/P90/P99/MAX",
    ]);
    for (name, observed) in matches
        .iter()
        .filter_map(|it| Some((&it.name, it.observed?)))
    {
        let share = 100.0 * observed.decided_by_ping as f64 / observed.races.max(1) as f64;
        let decided = format!("{} ({share:.0}%)", observed.decided_by_ping);
        let would_hold = percentiles(observed.would_hold_ms);
        table.row(&[name, &observed.races, &decided, &would_hold]);
    }
    output::line("")?;
    Ok(table.print()?)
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
    status.backend.describe(&mut head);
    head.row(&[&"workers", &status.workers]);
    head.row(&[&"datagrams", &list(&status.datagrams)]);
    head.row(&[&"events", &list(&events)]);
    if !status.tcp.is_empty() {
        head.row(&[&"tcp", &list(&status.tcp)]);
    }
    for problem in &status.problems {
        head.row(&[&"warning", problem]);
    }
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
        let hold = report.hold_ms.map(percentiles);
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
    table.print()?;
    print_observed(&status.matches)
}

/// Prints the proxies' part of `fairlag players`.
pub(crate) fn print_players(rows: Vec<Value>) -> anyhow::Result<()> {
    // The last two columns are only for matches that hold nothing.
    let is_observing = rows.iter().any(|row| !row["observed"].is_null());
    let hidden = if is_observing { 0 } else { 2 };
    let mut table = Table::default();
    let mut add_row = |cells: &[&dyn Display]| table.row(&cells[..cells.len() - hidden]);
    add_row(&[
        &"MATCH",
        &"PLAYER",
        &"SOURCE",
        &"STATE",
        &"RTT",
        &"WAIT",
        &"UPDATES",
        &"ACTIONS",
        &"LATE",
        &"LOST TO PING",
        &"WOULD HOLD",
    ]);
    for row in rows {
        let state = row["state"].as_str().unwrap_or_default().to_owned();
        let PlayerRow {
            name,
            report,
            observed,
            ..
        } = serde_json::from_value(row)?;
        add_row(&[
            &name,
            &report.address,
            &or_dash(report.source),
            &state,
            &or_dash(report.rtt_ms.map(millis)),
            &or_dash(report.wait_ms.map(millis)),
            &report.updates,
            &report.actions,
            &or_dash(report.late),
            &or_dash(observed.map(|it| it.lost_to_ping)),
            &or_dash(observed.map(|it| millis(it.would_hold_ms))),
        ]);
    }
    Ok(table.print()?)
}
