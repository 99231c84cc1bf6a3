//! A relay's answers to `status` and `players`, and their tables.

use std::net::SocketAddr;

use fairlag_relay::{ClientReport, RelayReport};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::ROLE;
use crate::output::{self, Table, millis, or_dash};
use crate::udp::{Backend, Counts, list};

/// Regions shown in a row of the table.
const SHOWN_REGIONS: usize = 6;

#[derive(Serialize, Deserialize)]
pub(super) struct Status {
    pub(super) role: String,
    pub(super) listen: SocketAddr,
    #[serde(flatten)]
    pub(super) backend: Backend,
    pub(super) datagrams: Counts,
    pub(super) events: Counts,
    #[serde(flatten)]
    pub(super) report: RelayReport,
}

#[derive(Serialize, Deserialize)]
pub(super) struct ClientRow {
    role: String,
    #[serde(flatten)]
    report: ClientReport,
}

impl ClientRow {
    pub(super) fn new(report: ClientReport) -> Self {
        let role = ROLE.into();
        Self { role, report }
    }
}

fn offset(millis: f64) -> String {
    format!("{millis:+.1} ms")
}

/// Prints a relay's part of `fairlag status`.
pub(crate) fn print_status(answer: Value) -> anyhow::Result<()> {
    let status: Status = serde_json::from_value(answer)?;
    let report = &status.report;
    let counts = report
        .counts
        .iter()
        .map(|(name, count)| (name.clone().into(), *count));
    let starting = if report.ready {
        ""
    } else {
        ", looking for the mesh"
    };
    let bound = report
        .delay_bound_ms
        .map(|it| format!(", counted up to {}", millis(it)));
    let mut head = Table::default();
    head.row(&[
        &"role",
        &format!("{ROLE} {} at {}{starting}", report.name, status.listen),
    ]);
    status.backend.describe(&mut head);
    let admits = match report.needs_token {
        true => "only clients with a token",
        false => "anyone: it has no --token-key-file",
    };
    head.row(&[&"admits", &admits]);
    let advertised = Vec::from_iter(report.advertised.iter().map(SocketAddr::to_string));
    if !advertised.is_empty() {
        head.row(&[&"advertises", &advertised.join(", ")]);
    }
    head.row(&[
        &"public key",
        &report
            .public_key
            .as_deref()
            .unwrap_or("none: stamps are unsigned"),
    ]);
    head.row(&[
        &"mesh clock",
        &format!("{} from this machine's", offset(report.clock_offset_ms)),
    ]);
    head.row(&[&"relays", &report.relays]);
    head.row(&[&"clients", &report.clients]);
    head.row(&[&"regions", &report.regions]);
    head.row(&[
        &"longest last hop",
        &(millis(report.last_hop_ms) + &bound.unwrap_or_default()),
    ]);
    head.row(&[&"game events", &list(&counts.collect())]);
    head.row(&[&"datagrams", &list(&status.datagrams)]);
    head.row(&[&"events", &list(&status.events)]);
    head.print()?;
    if report.links.is_empty() {
        return Ok(());
    }
    output::line("")?;
    let mut table = Table::default();
    table.row(&[
        &"RELAY",
        &"ADDRESS",
        &"LINK",
        &"DELAY",
        &"LOSS",
        &"ITS CLOCK",
    ]);
    for link in &report.links {
        let state = match (link.up, link.in_mesh) {
            (false, _) => "down",
            (true, false) => "spare",
            (true, true) => "mesh",
        };
        table.row(&[
            &or_dash(link.name.as_ref()),
            &link.address,
            &state,
            &or_dash(link.delay_ms.map(millis)),
            &format!("{:.1}%", link.loss_pct),
            &or_dash(link.clock_offset_ms.map(offset)),
        ]);
    }
    Ok(table.print()?)
}

/// Prints the relays' part of `fairlag players`.
pub(crate) fn print_clients(rows: Vec<Value>) -> anyhow::Result<()> {
    let mut table = Table::default();
    table.row(&[
        &"CLIENT",
        &"ADDRESS",
        &"KIND",
        &"LAST HOP",
        &"PUBLISHED",
        &"DELIVERED",
        &"QUEUED",
        &"DROPPED",
        &"REGIONS",
    ]);
    for row in rows {
        let ClientRow { report, .. } = serde_json::from_value(row)?;
        let shown = report
            .regions
            .iter()
            .take(SHOWN_REGIONS)
            .map(u32::to_string);
        let more = (report.regions.len() > SHOWN_REGIONS).then(|| "…".to_owned());
        table.row(&[
            report.name.as_ref().unwrap_or(&report.player),
            &report.address,
            &if report.server { "server" } else { "player" },
            &millis(report.last_hop_ms),
            &report.published,
            &report.delivered,
            &report.queued,
            &report.dropped,
            &Vec::from_iter(shown.chain(more)).join(","),
        ]);
    }
    Ok(table.print()?)
}
