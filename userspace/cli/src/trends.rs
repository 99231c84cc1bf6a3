//! The load and the delay of each role, which `top` plots and a daemon keeps a history of.

use std::collections::BTreeMap;
use std::time::Instant;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use self::Unit::{BitsPerSecond, Count, Millis};
use crate::control::{items, number, total};

/// What a daemon said at one moment.
pub(crate) struct Snapshot {
    pub(crate) time: Instant,
    pub(crate) status: Value,
    /// The daemon's flows, players or links. Only a server proxy's trends read them.
    pub(crate) rows: Vec<Value>,
}

impl Snapshot {
    /// How much a count of the status has grown since `before`. A restart leaves a gap.
    fn growth(&self, before: &Self, count: impl Fn(&Value) -> f64) -> Option<f64> {
        Some(count(&self.status) - count(&before.status)).filter(|growth| *growth >= 0.0)
    }

    /// How much a count has grown in each second since `before`.
    fn rate(&self, before: &Self, count: impl Fn(&Value) -> f64) -> Option<f64> {
        Some(self.growth(before, count)? / (self.time - before.time).as_secs_f64())
    }
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Unit {
    Text,
    Count,
    #[serde(rename = "bps")]
    BitsPerSecond,
    #[serde(rename = "ms")]
    Millis,
    Percent,
}

/// A value that is plotted over time.
pub(crate) struct Trend {
    pub(crate) title: &'static str,
    pub(crate) unit: Unit,
    read: Reader,
}

type Reader = fn(&Snapshot, &Snapshot) -> Option<f64>;

impl Trend {
    /// Reads the value from a snapshot and the one before it.
    pub(crate) fn read(&self, now: &Snapshot, before: &Snapshot) -> Option<f64> {
        (self.read)(now, before).filter(|value| value.is_finite())
    }
}

const fn trend(title: &'static str, unit: Unit, read: Reader) -> Trend {
    Trend { title, unit, read }
}

/// Two of load, and then two of delay.
pub(crate) type Trends = [Trend; 4];

pub(crate) fn of(role: &str) -> Option<&'static Trends> {
    match role {
        "gateway" => Some(&GATEWAY),
        "server-proxy" => Some(&SERVER_PROXY),
        "player-proxy" => Some(&PLAYER_PROXY),
        "relay" => Some(&RELAY),
        _ => None,
    }
}

pub(crate) static GATEWAY: Trends = [
    trend("Download", BitsPerSecond, |now, _| {
        load(&now.status, "down")
    }),
    trend("Upload", BitsPerSecond, |now, _| load(&now.status, "up")),
    trend("Queue down", Millis, |now, _| {
        most(lines(&now.status), "/down/queue_ms")
    }),
    trend("Queue up", Millis, |now, _| {
        most(lines(&now.status), "/up/queue_ms")
    }),
];

/// Each internet line once, though several links may share it. The status itself has the first.
fn lines(status: &Value) -> impl Iterator<Item = &Value> {
    let further = items(&status["links"]).iter();
    let further = further.filter_map(|link| Some((link["line"].as_u64()?, link)));
    BTreeMap::from_iter(further.chain([(0, status)])).into_values()
}

fn load(status: &Value, direction: &str) -> Option<f64> {
    let links = lines(status).map(|line| &line[direction]);
    let loads =
        links.filter_map(|it| Some(number(it, "/real_time_bps")? + number(it, "/elastic_bps")?));
    loads.reduce(|sum, load| sum + load)
}

pub(crate) static SERVER_PROXY: Trends = [
    ACTIONS,
    UPDATES,
    trend("Mean hold", Millis, |now, before| {
        let held = now.growth(before, |it| total(&it["matches"], "/hold_ms/total"))?;
        Some(held / now.growth(before, actions)?)
    }),
    trend("Longest RTT", Millis, |now, _| most(&now.rows, "/rtt_ms")),
];

pub(crate) static PLAYER_PROXY: Trends = [
    ACTIONS,
    UPDATES,
    trend("Upstream RTT", Millis, |now, _| {
        most(items(&now.status["matches"]), "/rtt_ms")
    }),
    trend("Players", Count, |now, _| {
        Some(total(&now.status["matches"], "/players"))
    }),
];

const ACTIONS: Trend = trend("Actions/s", Count, |now, before| now.rate(before, actions));
const UPDATES: Trend = trend("Updates/s", Count, |now, before| {
    now.rate(before, |status| total(&status["matches"], "/updates"))
});

fn actions(status: &Value) -> f64 {
    total(&status["matches"], "/actions")
}

pub(crate) static RELAY: Trends = [
    trend("Published/s", Count, |now, before| {
        now.rate(before, |it| count(it, "published"))
    }),
    trend("Delivered/s", Count, |now, before| {
        now.rate(before, |it| count(it, "delivered"))
    }),
    trend("Longest mesh link", Millis, |now, _| {
        let links = items(&now.status["links"]).iter();
        most(links.filter(|link| link["in_mesh"] == true), "/delay_ms")
    }),
    trend("Longest last hop", Millis, |now, _| {
        number(&now.status, "/last_hop_ms")
    }),
];

fn count(status: &Value, name: &str) -> f64 {
    status["counts"][name].as_f64().unwrap_or(0.0)
}

/// The largest number that a JSON pointer leads to in the items.
fn most<'a>(items: impl IntoIterator<Item = &'a Value>, pointer: &str) -> Option<f64> {
    let numbers = items.into_iter().filter_map(|item| number(item, pointer));
    numbers.reduce(f64::max)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_gateway_shows_the_load_of_all_lines_and_the_longest_queue() {
        let link =
            |load, queue| json!({"real_time_bps": 1, "elastic_bps": load, "queue_ms": queue});
        let line = |line, load, queue| json!({"line": line, "down": link(load, queue)});
        let links = [line(0, 9, 2), line(1, 99, 7), line(1, 99, 7), json!({})];
        let now = Snapshot {
            time: Instant::now(),
            status: json!({"down": link(9, 2), "links": links}),
            rows: Vec::new(),
        };
        let values = GATEWAY.each_ref().map(|trend| trend.read(&now, &now));
        assert_eq!(values, [Some(110.0), None, Some(7.0), None]);
    }
}
