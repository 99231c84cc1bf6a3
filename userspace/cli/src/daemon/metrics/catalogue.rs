//! Lists every metric, and where in a daemon's status its value is. A daemon exports the metrics
//! whose values its status has.

use serde_json::Value;

use self::Source::{Counts, Derived, Fields, Number};
use crate::control::{items, number};

/// Only this many items of a list get series. It is four times the matches that a large host
/// serves.
const MAX_ITEMS: usize = 1024;

type Label = (&'static str, String);
pub(super) type Labels = Vec<Label>;

/// A kind of thing in a status, such as a match, and its metrics. Labels tell its instances apart.
pub(super) struct Subject {
    pub(super) parts: fn(&Value) -> Vec<(Labels, &Value)>,
    pub(super) metrics: &'static [Metric],
}

/// A metric is a counter if its name ends in `_total`, and otherwise a gauge.
pub(super) struct Metric {
    pub(super) name: &'static str,
    pub(super) help: &'static str,
    source: Source,
}

enum Source {
    /// The number at a JSON pointer.
    Number(&'static str),
    /// A label, and a pointer for each of its values.
    Fields(&'static str, &'static [(&'static str, &'static str)]),
    /// A label, and the key of an object that has a count for each of its values.
    Counts(&'static str, &'static str),
    Derived(fn(&Value) -> Option<f64>),
}

const fn metric(name: &'static str, source: Source, help: &'static str) -> Metric {
    Metric { name, help, source }
}

impl Metric {
    /// The metric's values in one part, each with the label that it adds.
    pub(super) fn read(&self, part: &Value) -> Vec<(Option<Label>, f64)> {
        let labelled =
            |label, name: &str, value: Option<f64>| Some((Some((label, name.to_owned())), value?));
        match self.source {
            Number(pointer) => Vec::from_iter(base_units(part, pointer).map(|it| (None, it))),
            Derived(derive) => Vec::from_iter(derive(part).map(|it| (None, it))),
            Fields(label, fields) => (fields.iter())
                .filter_map(|(name, pointer)| labelled(label, name, base_units(part, pointer)))
                .collect(),
            Counts(label, key) => (part[key].as_object().into_iter().flatten())
                .filter_map(|(name, count)| labelled(label, name, count.as_f64()))
                .collect(),
        }
    }
}

/// Converts a value to Prometheus's seconds, bytes and ratios. Its unit is named in its key.
fn base_units(part: &Value, pointer: &str) -> Option<f64> {
    let value = number(part, pointer)?;
    Some(match pointer {
        _ if pointer.contains("_ms") => value / 1e3,
        _ if pointer.contains("_bps") => value / 8.0,
        _ if pointer.contains("_pct") => value / 100.0,
        _ => value,
    })
}

/// `part`, with a label for each of the given keys.
fn labelled<'a>(part: &'a Value, keys: &[(&'static str, &str)]) -> (Labels, &'a Value) {
    let label = |&(label, key): &(_, &str)| (label, part[key].as_str().unwrap_or("").to_owned());
    (keys.iter().map(label).collect(), part)
}

/// The whole status, if it is this role's.
fn whole<'a>(status: &'a Value, role: &str) -> Vec<(Labels, &'a Value)> {
    Vec::from_iter((status["role"] == role).then(|| labelled(status, &[])))
}

fn list<'a>(list: &'a Value, keys: &[(&'static str, &str)]) -> Vec<(Labels, &'a Value)> {
    let listed = items(list).iter().take(MAX_ITEMS);
    listed.map(|item| labelled(item, keys)).collect()
}

fn length(list: &Value) -> Option<f64> {
    list.as_array().map(|list| list.len() as f64)
}

#[rustfmt::skip]
pub(super) const SUBJECTS: &[Subject] = &[
    Subject {
        parts: |status| vec![labelled(status, &[("role", "role"), ("version", "version")])],
        metrics: &[metric("build_info", Derived(|_| Some(1.0)), "The daemon's role and version.")],
    },
    Subject {
        parts: |status| vec![labelled(status, &[])],
        metrics: &[
            metric("ready", Derived(|it| Some(it["not_ready"].is_null().into())),
                "Whether /readyz succeeds."),
            metric("uptime_seconds", Number("/uptime_s"), "Time since the daemon became ready."),
            metric("evicted_clients_total", Number("/evicted_clients"),
                "Slow control and HTTP clients that gave way to others."),
            metric("reloads_total", Counts("outcome", "reloads"),
                "Reloads that were applied or refused."),
            metric("last_reload_successful", Derived(|it| Some(it["reload_error"].is_null().into())),
                "Whether the daemon runs on the files that it last read."),
            metric("xdp", Derived(|it| Some((it.get("io")? == "xdp").into())),
                "Whether datagrams are carried by AF_XDP."),
            metric("datagrams_total", Counts("kind", "datagrams"),
                "Datagrams that were carried or lost."),
            metric("io_events_total", Counts("event", "io_events"),
                "Fallbacks to sockets, full tables and failed system calls."),
            metric("matches", Derived(|it| length(&it["matches"])), "Matches being served."),
            metric("tcp_connections_total", Counts("outcome", "tcp"),
                "TCP connections that a proxy passed on or refused."),
        ],
    },
    Subject {
        parts: |status| whole(status, "gateway"),
        metrics: &[
            metric("gateway_active_flows", Number("/flows/active"), "Flows that are sending."),
            metric("gateway_table_flows", Number("/flows/in_table"), "Entries in the flow table."),
            metric("gateway_max_flows", Number("/flows/max"), "The size of the flow table."),
            metric("gateway_stations", Derived(|it| length(&it["stations"])),
                "Wi-Fi stations whose rates are known."),
            metric("gateway_problems", Derived(|it| length(&it["problems"])),
                "What keeps the gateway from doing its job. `fairlag status` names each."),
            metric("gateway_events_total", Counts("event", "counters"),
                "What was done to packets, and what a limit refused."),
        ],
    },
    Subject {
        parts: |status| match status["role"] == "gateway" {
            true => list(&status["interfaces"], &[("interface", "name")]),
            false => Vec::new(),
        },
        metrics: &[metric("gateway_attached",
            Derived(|it| Some((it["state"] == "attached" || it["state"] == "covered").into())),
            "Whether the interface's traffic is seen.")],
    },
    Subject {
        parts: |status| ["down", "up", "shared"].map(|it| (vec![("link", it.into())], &status[it])).into(),
        metrics: &[
            metric("gateway_capacity_bytes_per_second", Number("/capacity_bps"),
                "The link's rate, as given or as learned."),
            metric("gateway_load_bytes_per_second",
                Fields("traffic", &[("real-time", "/real_time_bps"), ("elastic", "/elastic_bps")]),
                "What the link is carrying."),
            metric("gateway_queue_seconds", Number("/queue_ms"), "The queue at the bottleneck."),
            metric("gateway_limited_flows", Number("/limited_flows"), "Flows held to their share."),
        ],
    },
    Subject {
        parts: |status| list(&status["matches"], &[("match", "name"), ("listen", "listen")]),
        metrics: &[
            metric("match_players", Number("/players"), "Players in the match."),
            metric("match_links", Number("/links"), "Links to other proxies that are up."),
            metric("match_updates_total", Number("/updates"), "Datagrams from the game."),
            metric("match_actions_total", Number("/actions"), "Datagrams from players."),
            metric("match_rounds_total", Number("/rounds"), "Rounds inferred from the updates."),
            metric("match_queued_bytes", Number("/queued_bytes"), "The actions being held."),
            metric("match_held_seconds_total", Number("/hold_ms/total"),
                "The sum of the times that actions were held."),
            metric("match_hold_seconds",
                Fields("percentile", &[("50", "/hold_ms/p50"), ("90", "/hold_ms/p90"),
                    ("99", "/hold_ms/p99"), ("100", "/hold_ms/max")]),
                "How long actions were held, since the match began."),
            metric("match_game_answers", Derived(|it| Some(it.get("game_fault")?.is_null().into())),
                "Whether the game shows no sign of being dead."),
            metric("match_races_total", Number("/observed/races"), "Races seen by --observe."),
            metric("match_races_decided_by_ping_total", Number("/observed/decided_by_ping"),
                "Those in which a slower reaction came first."),
            metric("match_rtt_seconds", Number("/rtt_ms"), "The round trip to the server proxy."),
            metric("match_pace_seconds", Number("/pace_ms"), "The time between watermarks."),
            metric("match_events_total", Counts("event", "events"),
                "What was refused, dropped or corrected."),
        ],
    },
    Subject {
        parts: |status| whole(status, "relay"),
        metrics: &[
            metric("relay_clients", Number("/clients"), "Its players and game servers."),
            metric("relay_regions", Number("/regions"), "Regions to which they subscribe."),
            metric("relay_reachable", Number("/relays"), "Relays in the mesh, itself included."),
            metric("relay_route_changes_total", Number("/route_changes"),
                "Changes in its paths through the mesh."),
            metric("relay_last_hop_seconds", Number("/last_hop_ms"), "Its clients' longest delay."),
            metric("relay_clock_offset_seconds", Number("/clock_offset_ms"),
                "How far the mesh's clock is ahead of this machine's."),
            metric("relay_game_events_total", Counts("kind", "counts"),
                "Game events that were carried, dropped or refused."),
            metric("relay_events_total", Counts("event", "events"),
                "Datagrams and newcomers that were refused."),
        ],
    },
    Subject {
        parts: |status| list(&status["links"], &[("peer", "name"), ("address", "address")]),
        metrics: &[
            metric("relay_link_up", Derived(|it| it["up"].as_bool().map(f64::from)),
                "Whether the peer answers."),
            metric("relay_link_in_mesh", Derived(|it| it["in_mesh"].as_bool().map(f64::from)),
                "Whether the link is one of the mesh's."),
            metric("relay_link_delay_seconds", Number("/delay_ms"), "Half the round trip."),
            metric("relay_link_loss_ratio", Number("/loss_pct"), "The part of the probes lost."),
        ],
    },
];
