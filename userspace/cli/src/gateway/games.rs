//! `fairlag games`: what the daemon says of each recent game, and how it is printed.

use std::collections::BTreeMap;
use std::time::Duration;

use fairlag_core::Instant;
use fairlag_gateway::{Cause, Client, GameSession};
use fairlag_net::clock;
use serde::{Deserialize, Serialize};

use super::ROLE;
use super::directory::Directory;
use super::flows::Identity;
use crate::control::Query;
use crate::inspect::InspectArgs;
use crate::output::{self, Table};

#[derive(Serialize, Deserialize)]
pub(super) struct Row {
    /// The name of the player's device.
    device: String,
    mac: Option<String>,
    #[serde(flatten)]
    identity: Identity,
    started_s_ago: f64,
    duration_s: f64,
    live: bool,
    jitter_ms: Jitter,
    queue_ms: Queues,
    spike_count: u64,
    spikes: Vec<Spike>,
}

#[derive(Serialize, Deserialize)]
struct Jitter {
    down: Option<Percentiles>,
    up: Option<Percentiles>,
}

#[derive(Serialize, Deserialize)]
struct Queues {
    down: Option<Percentiles>,
    up: Option<Percentiles>,
    lan: Option<Percentiles>,
}

#[derive(Serialize, Deserialize)]
struct Percentiles {
    p50: f64,
    p90: f64,
    p99: f64,
    max: f64,
}

#[derive(Serialize, Deserialize)]
struct Spike {
    s_ago: f64,
    duration_ms: f64,
    delay_ms: f64,
    /// `device`, `wifi`, `isp`, `beyond` or `unknown`.
    cause: String,
    /// With the cause `device`, that device's name.
    device: Option<String>,
    evidence: String,
}

fn millis(time: Duration) -> f64 {
    (time.as_micros() / 100) as f64 / 10.0
}

fn seconds(time: Duration) -> f64 {
    time.as_millis() as f64 / 1e3
}

fn percentiles(delays: Option<fairlag_gateway::Percentiles>) -> Option<Percentiles> {
    delays.map(|it| Percentiles {
        p50: millis(it.p50),
        p90: millis(it.p90),
        p99: millis(it.p99),
        max: millis(it.max),
    })
}

pub(super) fn collect(sessions: &[GameSession], directory: &Directory) -> Vec<Row> {
    let now = clock::now();
    Vec::from_iter(sessions.iter().map(|session| row(session, directory, now)))
}

fn row(session: &GameSession, directory: &Directory, now: Instant) -> Row {
    let name = |client: Client| directory.name(client.mac, &[client.address]);
    let spike = |spike: &fairlag_gateway::Spike| {
        let (cause, device) = match spike.cause {
            Cause::Device(client) => ("device", Some(name(client))),
            Cause::Wifi => ("wifi", None),
            Cause::Isp => ("isp", None),
            Cause::Beyond => ("beyond", None),
            _ => ("unknown", None),
        };
        Spike {
            s_ago: seconds(now - spike.start),
            duration_ms: millis(spike.duration),
            delay_ms: millis(spike.height),
            cause: cause.to_owned(),
            device,
            evidence: spike.grounds.to_string(),
        }
    };
    let [jitter_up, jitter_down] = session.jitter.map(percentiles);
    let [up, down] = session.queue.map(percentiles);
    let lan = percentiles(session.lan_queue);
    Row {
        device: name(session.client),
        mac: session.client.mac.map(|mac| mac.to_string()),
        identity: (&session.key).into(),
        started_s_ago: seconds(now - session.start),
        duration_s: seconds(session.end - session.start),
        live: session.is_live,
        jitter_ms: Jitter {
            down: jitter_down,
            up: jitter_up,
        },
        queue_ms: Queues { down, up, lan },
        spike_count: session.spike_count,
        spikes: session.spikes.iter().map(spike).collect(),
    }
}

/// `fairlag games`.
pub(crate) fn games(args: &InspectArgs) -> anyhow::Result<()> {
    let rows: Vec<Row> = args.rows(Query::Games, ROLE)?;
    if args.json {
        return Ok(output::json(&BTreeMap::from([("games", rows)]))?);
    }
    if rows.is_empty() {
        output::line("No game has been played in the last day, or since the gateway started.")?;
    }
    // The latest comes last, where the terminal still shows it.
    for (index, row) in rows.iter().rev().enumerate() {
        if index > 0 {
            output::line("")?;
        }
        print(row)?;
    }
    Ok(())
}

fn whole(seconds: f64) -> humantime::FormattedDuration {
    humantime::format_duration(Duration::from_secs(seconds as u64))
}

fn print(row: &Row) -> anyhow::Result<()> {
    let length = whole(row.duration_s);
    let when = match row.live {
        true => format!("playing for {length}"),
        false => format!("{} ago, for {length}", whole(row.started_s_ago)),
    };
    let count = match row.spike_count {
        0 => "no spikes".to_owned(),
        1 => "1 spike".to_owned(),
        count => format!("{count} spikes"),
    };
    let server = row.identity.server;
    output::line(&format!("{} with {server}: {when}, {count}", row.device))?;
    let mut table = Table::default();
    table.row(&[&"  IN MS", &"P50", &"P90", &"P99", &"MAX"]);
    for (title, delays) in [
        ("jitter down", &row.jitter_ms.down),
        ("jitter up", &row.jitter_ms.up),
        ("queue down", &row.queue_ms.down),
        ("queue up", &row.queue_ms.up),
        ("queue in the home", &row.queue_ms.lan),
    ] {
        let cells = delays.as_ref().map_or(["-"; 4].map(String::from), |it| {
            [it.p50, it.p90, it.p99, it.max].map(|delay| format!("{delay:.1}"))
        });
        table.row_of([format!("  {title}")].into_iter().chain(cells));
    }
    table.print()?;
    for spike in &row.spikes {
        let cause = match (spike.cause.as_str(), &spike.device) {
            (_, Some(device)) => format!("traffic of {device}"),
            ("wifi", _) => "the Wi-Fi".to_owned(),
            ("isp", _) => "the ISP".to_owned(),
            ("beyond", _) => "beyond the ISP".to_owned(),
            (other, _) => other.to_owned(),
        };
        output::line(&format!(
            "  {} ago, +{:.0} ms for {:.1} s: {cause}",
            whole(spike.s_ago),
            spike.delay_ms,
            spike.duration_ms / 1e3
        ))?;
        output::line(&format!("    {}", spike.evidence))?;
    }
    Ok(())
}
