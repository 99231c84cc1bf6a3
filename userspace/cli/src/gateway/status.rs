//! The gateway's part of `fairlag status`: what the daemon says, and how it is printed.

use std::collections::BTreeMap;
use std::time::Duration;

use fairlag_common::gateway::{Counter, Direction};
use fairlag_core::{Instant, Rate};
use fairlag_gateway::LinkStatus;
use fairlag_net::clock;
use fairlag_net::gateway::internal::Scheduler;
use fairlag_net::gateway::{Bypass, HookInUse, PortState};
use serde::{Deserialize, Serialize};

use super::ROLE;
use super::port_log::describe;
use super::state::Gateway;
use super::wifi::WifiStatus;
use crate::output::{self, Table, millis, or_dash};

#[derive(Serialize, Deserialize)]
pub(crate) struct Status {
    role: String,
    /// The `daemon` module adds this field and the next, so they are only read here.
    #[serde(skip_serializing)]
    version: String,
    #[serde(skip_serializing)]
    uptime_s: u64,
    interfaces: Vec<Interface>,
    /// What keeps the gateway from doing its job just now, each with its fix.
    #[serde(default)]
    problems: Vec<String>,
    /// Whether the kernel runs the programs as machine code. An older release does not say.
    compiled: Option<bool>,
    /// Who holds acknowledgements: `kernel`, or `daemon` and why.
    holds: Option<String>,
    /// The first line.
    down: Link,
    up: Link,
    #[serde(default)]
    links: Vec<InternetLink>,
    shared: Option<Link>,
    #[serde(flatten)]
    wifi: WifiStatus,
    flows: Flows,
    counters: BTreeMap<String, u64>,
}

#[derive(Serialize, Deserialize)]
struct Interface {
    name: String,
    /// `attached`, `covered`, `missing` or `failed`.
    state: String,
    /// `xdp` or `tc`, as `--hook` names them.
    hook: Option<String>,
    ingress: Option<String>,
    egress: Option<String>,
    /// Whether some of its traffic takes a way round the programs.
    #[serde(default)]
    bypassed: bool,
    detail: String,
}

#[derive(Serialize, Deserialize)]
struct InternetLink {
    name: String,
    /// `attached`, `missing` or `failed`.
    state: String,
    /// Links with the same number share their capacity. Line 0 is the status's `down` and `up`.
    line: Option<usize>,
    /// The qdisc of the elastic flows, if the uplink's scheduler is ours.
    scheduler: Option<String>,
    detail: String,
    down: Option<Link>,
    up: Option<Link>,
}

#[derive(Serialize, Deserialize)]
struct Link {
    capacity_bps: Option<Rate>,
    reason: String,
    moved_s_ago: u64,
    real_time_bps: Rate,
    elastic_bps: Rate,
    limited_flows: usize,
    queue_ms: Option<f64>,
}

#[derive(Serialize, Deserialize)]
struct Flows {
    active: usize,
    in_table: usize,
    max: u32,
}

impl Link {
    fn new(link: LinkStatus, now: Instant) -> Self {
        Self {
            capacity_bps: link.capacity,
            reason: link.reason.to_string(),
            moved_s_ago: (now - link.moved).as_secs(),
            real_time_bps: link.real_time,
            elastic_bps: link.elastic,
            limited_flows: link.limited_flows,
            queue_ms: link.queue.map(|queue| queue.as_micros() as f64 / 1e3),
        }
    }
}

fn interface(name: &str, state: &PortState, bypasses: &[Bypass]) -> Interface {
    let mut concerned = bypasses.iter().flat_map(|bypass| &bypass.interfaces);
    let bypassed = concerned.any(|it| it == name);
    let (word, hooks) = match state {
        PortState::Attached {
            ingress, egress, ..
        } => ("attached", Some((ingress, egress))),
        PortState::Covered(_) => ("covered", None),
        PortState::Missing => ("missing", None),
        PortState::Failed(_) => ("failed", None),
    };
    Interface {
        name: name.to_owned(),
        state: word.to_owned(),
        hook: hooks.map(|(ingress, _)| {
            if *ingress == HookInUse::Xdp {
                "xdp"
            } else {
                "tc"
            }
            .to_owned()
        }),
        ingress: hooks.map(|(ingress, _)| ingress.to_string()),
        egress: hooks.map(|(_, egress)| egress.to_string()),
        bypassed,
        detail: describe(state) + if bypassed { ", but bypassed" } else { "" },
    }
}

/// Adds what is wrong with any of them to `problems`.
fn internet_links(
    gateway: &Gateway,
    now: Instant,
    problems: &mut Vec<String>,
) -> Vec<InternetLink> {
    let mut links = Vec::new();
    for link in gateway.ports.links() {
        let condition = gateway.wan.condition(link, &gateway.options);
        if condition.is_problem {
            problems.push(format!("{}: {}", link.name, condition.text));
        }
        let line = link.place.map(|it| it.line);
        let both = line.and_then(|line| gateway.controller.line(line));
        let one = |direction: Direction| both.map(|it| Link::new(it[direction as usize], now));
        links.push(InternetLink {
            name: link.name.clone(),
            state: interface(&link.name, &link.state, &[]).state,
            line,
            scheduler: match gateway.wan.scheduler(link) {
                Some(Scheduler::Ours(kind)) => Some(kind.to_owned()),
                _ => None,
            },
            detail: condition.text,
            down: one(Direction::Down),
            up: one(Direction::Up),
        });
    }
    links
}

pub(super) fn collect(gateway: &Gateway) -> Status {
    let now = clock::now();
    let Gateway {
        controller,
        datapath,
        ..
    } = gateway;
    let kernel = datapath.counters();
    let counters = [
        ("windows_rewritten", kernel[Counter::Rewritten as usize]),
        ("acks_held", kernel[Counter::Held as usize]),
        ("ecn_marked", kernel[Counter::Marked as usize]),
        ("dropped", kernel[Counter::Dropped as usize]),
        ("unparsed", kernel[Counter::Unparsed as usize]),
        ("flow_table_full", kernel[Counter::TableFull as usize]),
        (
            "holds_refused",
            kernel[Counter::HoldRefused as usize] + gateway.holds.queue.released_early(),
        ),
        (
            "releases_failed",
            gateway.holds.lost + gateway.ports.holds_dropped(),
        ),
        ("game_reports_missed", gateway.journal.missed_reports()),
        ("faults", gateway.faults.total()),
        (
            "reports_lost",
            kernel[Counter::ReportsLost as usize] + controller.refused_reports(),
        ),
    ];
    let active = controller.active_flows();
    let shared_state = gateway.housekeeping.lock();
    let mut problems = gateway.faults.current();
    problems.extend(shared_state.bypasses.iter().map(Bypass::to_string));
    problems.extend(shared_state.misplaced.iter().cloned());
    problems.extend(gateway.rates_too_high().into_iter().map(|it| it.1));
    let compiled = datapath.is_compiled();
    if !compiled {
        let (finding, fix) = crate::doctor::interpreted();
        problems.push(format!("{finding}; {fix}"));
    }
    let links = internet_links(gateway, now, &mut problems);
    let ports = gateway.ports.states().iter();
    Status {
        role: ROLE.to_owned(),
        version: String::new(),
        uptime_s: 0,
        interfaces: ports
            .map(|(name, state)| interface(name, state, &shared_state.bypasses))
            .collect(),
        problems,
        compiled: Some(compiled),
        holds: Some(match gateway.ports.hold_fallback() {
            None => "kernel".to_owned(),
            Some(reason) => format!("daemon, because {reason}"),
        }),
        down: Link::new(controller.link(Direction::Down), now),
        up: Link::new(controller.link(Direction::Up), now),
        links,
        shared: controller.shared().map(|link| Link::new(link, now)),
        wifi: gateway.wifi.status(),
        flows: Flows {
            active,
            in_table: shared_state.table_size.max(active),
            max: gateway.options.max_flows,
        },
        counters: counters
            .into_iter()
            .map(|(name, count)| (name.to_owned(), count))
            .collect(),
    }
}

/// Prints the status of a gateway.
pub(crate) fn print_status(status: &Status) -> anyhow::Result<()> {
    let ago = |seconds| humantime::format_duration(Duration::from_secs(seconds));
    output::line(&format!(
        "gateway {}, up {}",
        status.version,
        ago(status.uptime_s)
    ))?;
    for interface in &status.interfaces {
        output::line(&format!("{}: {}", interface.name, interface.detail))?;
    }
    for link in &status.links {
        output::line(&format!("{}: {}", link.name, link.detail))?;
    }
    if status.compiled == Some(true) {
        output::line("programs: compiled to machine code")?;
    }
    if let Some(holder) = &status.holds {
        output::line(&format!("holds: by the {holder}"))?;
    }
    for problem in &status.problems {
        output::line(&format!("warning: {problem}"))?;
    }
    let Flows {
        active,
        in_table,
        max,
    } = status.flows;
    output::line(&format!(
        "flows: {active} active, {in_table} of {max} in the table"
    ))?;
    status.wifi.print()?;

    let mut links = vec![
        ("down".to_owned(), Some(&status.down)),
        ("up".to_owned(), Some(&status.up)),
    ];
    for InternetLink { name, down, up, .. } in status.links.iter().filter(|it| it.line > Some(0)) {
        links.extend([
            (format!("{name} down"), down.as_ref()),
            (format!("{name} up"), up.as_ref()),
        ]);
    }
    links.push(("shared".to_owned(), status.shared.as_ref()));
    let links = links
        .iter()
        .filter_map(|(name, link)| Some((name, (*link)?)));
    let mut table = Table::default();
    table.row(&[]);
    table.row(&[
        &"LINK",
        &"CAPACITY",
        &"REAL-TIME",
        &"ELASTIC",
        &"LIMITED",
        &"QUEUE",
    ]);
    for (name, link) in links.clone() {
        let capacity = or_dash(link.capacity_bps);
        let queue = or_dash(link.queue_ms.map(millis));
        table.row(&[
            &name,
            &capacity,
            &link.real_time_bps,
            &link.elastic_bps,
            &link.limited_flows,
            &queue,
        ]);
    }
    table.row(&[]);
    for (name, link) in links {
        table.row(&[
            &format!("{name}:"),
            &format!("{} ({} ago)", link.reason, ago(link.moved_s_ago)),
        ]);
    }
    table.row(&[]);
    for (name, count) in &status.counters {
        table.row(&[&name.replace('_', " "), count]);
    }
    Ok(table.print()?)
}
