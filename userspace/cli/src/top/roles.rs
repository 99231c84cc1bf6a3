//! What `top` shows of each role.

use fairlag_core::Rate;
use serde_json::Value;

use crate::control::{Query, items, total};
use crate::output::or_dash;
use crate::trends::Unit::{self, BitsPerSecond, Count, Millis, Percent, Text};
use crate::trends::{self, Trends};

pub(super) struct View {
    /// The line under the title.
    pub(super) summary: fn(&Value) -> String,
    pub(super) trends: &'static Trends,
    /// There is at least one, and a key shows the next.
    pub(super) listings: &'static [Listing],
}

/// A table.
pub(super) struct Listing {
    /// What its rows are.
    pub(super) title: &'static str,
    pub(super) rows: Rows,
    /// Those that do not fit are left out, from the right.
    pub(super) columns: &'static [Column],
    /// The column that sorts at first.
    pub(super) order: usize,
}

pub(super) enum Rows {
    Asked(Query),
    /// The list under this key of the status.
    Listed(&'static str),
}

pub(super) struct Column {
    pub(super) title: &'static str,
    pub(super) pointer: &'static str,
    pub(super) unit: Unit,
    /// The least width, which has room for the title and its arrow.
    pub(super) width: u16,
}

const fn column(title: &'static str, pointer: &'static str, unit: Unit, width: u16) -> Column {
    Column {
        title,
        pointer,
        unit,
        width,
    }
}

/// The width of an IPv4 address with a port.
pub(super) const ADDRESS: u16 = 21;

pub(super) fn view(status: &Value) -> Option<&'static View> {
    match status["role"].as_str()? {
        "gateway" => Some(&GATEWAY),
        "server-proxy" => Some(&SERVER_PROXY),
        "player-proxy" => Some(&PLAYER_PROXY),
        "relay" => Some(&RELAY),
        _ => None,
    }
}

static GATEWAY: View = View {
    summary: |status| {
        let capacity = |link: &str| match status[link]["capacity_bps"].as_u64() {
            Some(bits) => Rate::from_bits(bits).to_string(),
            None => "unknown".to_owned(),
        };
        let interfaces = items(&status["interfaces"]).iter().map(|it| {
            let state = it["hook"].as_str().or(it["state"].as_str());
            format!("{}: {}", or_dash(it["name"].as_str()), or_dash(state))
        });
        format!(
            "capacity {} down, {} up; {} active flows; {}",
            capacity("down"),
            capacity("up"),
            status["flows"]["active"],
            Vec::from_iter(interfaces).join(", ")
        )
    },
    trends: &trends::GATEWAY,
    listings: &[
        Listing {
            title: "flows",
            rows: Rows::Asked(Query::TopFlows),
            columns: &[
                column("CLIENT", "/client", Text, ADDRESS),
                column("SERVER", "/server", Text, ADDRESS),
                column("CLASS", "/class", Text, 8),
                column("DOWN", "/down/rate_bps", BitsPerSecond, 7),
                column("UP", "/up/rate_bps", BitsPerSecond, 7),
                column("RTT ms", "/rtt_ms", Millis, 8),
                column("PROTO", "/proto", Text, 6),
                column("JITTER ms", "/down/jitter_ms", Millis, 10),
                column("WINDOW", "/down/window_bytes", Count, 7),
                column("DEVICE", "/mac", Text, 17),
            ],
            order: 3,
        },
        Listing {
            title: "devices",
            rows: Rows::Asked(Query::Devices),
            columns: &[
                column("DEVICE", "/name", Text, 18),
                column("ADDRESS", "/addresses/0", Text, 15),
                column("DOWN", "/down/rate_bps", BitsPerSecond, 6),
                column("UP", "/up/rate_bps", BitsPerSecond, 6),
                column("SHARE DOWN", "/down/share_bps", BitsPerSecond, 11),
                column("SHARE UP", "/up/share_bps", BitsPerSecond, 9),
                column("GAMES", "/games", Count, 6),
                column("FLOWS", "/flows", Count, 6),
                column("GROUP", "/group", Text, 12),
                column("MAC", "/mac", Text, 17),
            ],
            order: 2,
        },
    ],
};

static SERVER_PROXY: View = View {
    summary: proxy_summary,
    trends: &trends::SERVER_PROXY,
    listings: &[Listing {
        title: "players",
        rows: Rows::Asked(Query::Players),
        columns: &[
            column("MATCH", "/match", Text, 15),
            column("PLAYER", "/address", Text, ADDRESS),
            column("STATE", "/state", Text, 7),
            column("RTT ms", "/rtt_ms", Millis, 7),
            column("WAIT ms", "/wait_ms", Millis, 8),
            column("ACTIONS", "/actions", Count, 8),
            column("LATE", "/late", Count, 5),
            column("UPDATES", "/updates", Count, 8),
            column("VIA", "/via", Text, ADDRESS),
        ],
        order: 3,
    }],
};

static PLAYER_PROXY: View = View {
    summary: proxy_summary,
    trends: &trends::PLAYER_PROXY,
    listings: &[Listing {
        title: "players",
        rows: Rows::Asked(Query::Players),
        columns: &[
            column("MATCH", "/match", Text, ADDRESS),
            column("PLAYER", "/address", Text, ADDRESS),
            column("STATE", "/state", Text, 7),
            column("RTT ms", "/rtt_ms", Millis, 7),
            column("ACTIONS", "/actions", Count, 8),
            column("UPDATES", "/updates", Count, 8),
            column("SOURCE", "/source", Text, ADDRESS),
        ],
        order: 4,
    }],
};

fn proxy_summary(status: &Value) -> String {
    let matches = &status["matches"];
    format!(
        "matches: {}, players: {}, links: {}, io: {}",
        items(matches).len(),
        total(matches, "/players"),
        total(matches, "/links"),
        or_dash(status["io"].as_str())
    )
}

static RELAY: View = View {
    summary: |status| {
        let [name, io] = ["name", "io"].map(|key| or_dash(status[key].as_str()));
        let [relays, clients, regions] = ["relays", "clients", "regions"].map(|key| &status[key]);
        format!("{name}; relays: {relays}, clients: {clients}, regions: {regions}, io: {io}")
    },
    trends: &trends::RELAY,
    listings: &[Listing {
        title: "links",
        rows: Rows::Listed("links"),
        columns: &[
            column("RELAY", "/name", Text, 16),
            column("ADDRESS", "/address", Text, ADDRESS),
            column("UP", "/up", Text, 3),
            column("MESH", "/in_mesh", Text, 5),
            column("DELAY ms", "/delay_ms", Millis, 9),
            column("LOSS %", "/loss_pct", Percent, 7),
            column("CLOCK ms", "/clock_offset_ms", Millis, 9),
        ],
        order: 4,
    }],
};
