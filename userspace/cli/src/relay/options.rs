//! The relay's options. Each is at once a flag and a key of the `[relay]` section.

use std::fmt::Display;
use std::net::{IpAddr, SocketAddr};
use std::num::{NonZeroU16, NonZeroU32};
use std::path::PathBuf;
use std::str::FromStr;

use serde::{Deserialize, Deserializer};

use crate::udp::{IoChoice, Listen, Remote};
use crate::values::{Parsed, Time, optional_list, parsed};

#[derive(Clone, Copy, clap::ValueEnum, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum TreeKind {
    /// The least delay to each subscriber
    ShortestPath,
    /// The minimum spanning tree
    Spanning,
    /// Few and short links, within --stretch
    Steiner,
}

#[derive(Clone, Copy, clap::ValueEnum, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum DropPolicy {
    /// Obsolete events that would be late, or would make another late
    Deadline,
    /// Nothing
    Off,
    /// All obsolete events, whenever one is over the threshold
    OnOff,
    /// Obsolete events, early and a few at a time (ILA-RED)
    Red,
    /// Valid events too, if that is not enough (ILA-RIO)
    Rio,
}

#[derive(Clone, Copy, clap::ValueEnum, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum VectorPolicy {
    /// Everyone gets each at once
    All,
    /// Each is held back until the receivers' errors are equal
    Scheduled,
    /// Everyone gets the same few, within --budget
    Broadcast,
    /// Receivers are drawn by lot, by their errors, within --budget
    Probabilistic,
    /// Receivers take turns, by their errors, within --budget
    Deterministic,
}

/// A number above 0 and up to 1.
#[derive(Clone, Copy)]
pub(super) struct Fraction(pub(super) f64);

impl FromStr for Fraction {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (above, below) = text.split_once('/').unwrap_or((text, "1"));
        let [above, below] = [above, below].map(|it| it.trim().parse().unwrap_or(f64::NAN));
        let part = above / below;
        (part > 0.0 && part <= 1.0)
            .then_some(Self(part))
            .ok_or("give a number above 0 and up to 1, such as 0.2 or 1/3")
    }
}

/// An address at which other relays reach this one. Without a port, its port is zero.
#[derive(Clone, Copy)]
pub(super) struct Advertised(pub(super) SocketAddr);

impl FromStr for Advertised {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        let bare = || {
            text.trim_matches(['[', ']'])
                .parse::<IpAddr>()
                .map(|ip| (ip, 0).into())
        };
        match text.parse().or_else(|_| bare()) {
            Ok::<SocketAddr, _>(address) if !address.ip().is_unspecified() => {
                Ok(Self((address.ip().to_canonical(), address.port()).into()))
            }
            _ => Err(
                "give the IP address at which others reach this host, such as 203.0.113.7 or 203.0.113.7:7100",
            ),
        }
    }
}

/// Declares the options, each of which may be left out.
macro_rules! options {
    ($($(#[$attribute:meta])* $field:ident: $type:ty,)*) => {
        /// The relay's options.
        #[derive(Clone, Default, clap::Args, Deserialize)]
        #[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
        pub(crate) struct RelayOptions {
            $($(#[$attribute])* pub(super) $field: Option<$type>,)*
        }

        impl RelayOptions {
            /// These options, with those that are not set taken from `other`.
            pub(super) fn or(self, other: Self) -> Self {
                Self { $($field: self.$field.or(other.$field),)* }
            }
        }
    };
}

options! {
    /// Address and UDP port that players, game servers and other relays call
    #[arg(long, value_name = "ADDR")]
    #[serde(deserialize_with = "parsed")]
    listen: Listen,
    /// Other relays to call, by address or name; the rest are found through them
    #[arg(long, value_name = "ADDR", num_args = 1.., value_delimiter = ',')]
    #[serde(deserialize_with = "parsed_list")]
    peer: Vec<Remote>,
    /// Addresses at which other relays reach this one [default: those at which they see it]
    #[arg(long, value_name = "ADDR", num_args = 1.., value_delimiter = ',')]
    #[serde(deserialize_with = "parsed_list")]
    advertise: Vec<Advertised>,
    /// File of the keys that relays share, made by `fairlag keygen`
    #[arg(long, value_name = "FILE")]
    key_file: PathBuf,
    /// File of the keys of `fairlag token`; only clients with a token are served [default: anyone is]
    #[arg(long, value_name = "FILE")]
    token_key_file: PathBuf,
    /// File of revoked tokens: a token, its id or `player NAME` on each line
    #[arg(long, value_name = "FILE")]
    revoked_file: PathBuf,
    /// File of the keys of game servers, at an open relay [default: admit only players]
    #[arg(long, value_name = "FILE")]
    server_key_file: PathBuf,
    /// File whose first key signs the stamps [default: --key-file]
    #[arg(long, value_name = "FILE")]
    signing_key_file: PathBuf,
    /// Leave the stamps unsigned
    #[arg(long, num_args = 0, default_missing_value = "true")]
    unsigned: bool,
    /// What other relays call this one [default: the host's name]
    #[arg(long)]
    name: String,
    /// How datagrams are received and sent [default: auto]
    #[arg(long)]
    io: IoChoice,
    /// The tree along which this relay's events spread [default: shortest-path]
    #[arg(long)]
    tree: TreeKind,
    /// The most by which a Steiner tree multiplies a subscriber's delay [default: 1.5]
    #[arg(long, value_name = "FACTOR")]
    stretch: f64,
    /// The most time from an event's making to its showing that the game bears [default: 150ms]
    #[arg(long, value_name = "TIME", help_heading = "Timing")]
    #[serde(deserialize_with = "parsed")]
    threshold: Time,
    /// Hold each event so that all get it at the threshold; with --drop red, this is the thesis's FILA
    #[arg(long, num_args = 0, default_missing_value = "true", help_heading = "Timing")]
    local_lag: bool,
    /// The most by which an event is dated before its arrival, for its last hop [default: 50ms]
    #[arg(long, value_name = "TIME", help_heading = "Timing")]
    #[serde(deserialize_with = "parsed")]
    max_backdate: Time,
    /// Who gets which dead-reckoning vectors [default: all]
    #[arg(long, help_heading = "Timing")]
    vectors: VectorPolicy,
    /// The part of the receivers that gets each vector [default: 1/3]
    #[arg(long, value_name = "PART", help_heading = "Timing")]
    #[serde(deserialize_with = "parsed")]
    budget: Fraction,
    /// Pretend that this machine's clock is ahead, to try the common clock
    #[arg(long, value_name = "TIME", help_heading = "Timing")]
    #[serde(deserialize_with = "parsed")]
    clock_skew: Time,
    /// What is dropped from the queue of a client that cannot keep up [default: deadline]
    #[arg(long, help_heading = "Dropping")]
    drop: DropPolicy,
    /// The average age at which obsolete events begin to be dropped [default: 100ms under the threshold]
    #[arg(long, value_name = "TIME", help_heading = "Dropping")]
    #[serde(deserialize_with = "parsed")]
    obsolete_from: Time,
    /// The one from which all are [default: the threshold, or halfway to it with rio]
    #[arg(long, value_name = "TIME", help_heading = "Dropping")]
    #[serde(deserialize_with = "parsed")]
    obsolete_to: Time,
    /// The chance of a drop just short of that [default: 0.2]
    #[arg(long, value_name = "PART", help_heading = "Dropping")]
    #[serde(deserialize_with = "parsed")]
    obsolete_chance: Fraction,
    /// With rio, the average age at which valid events begin to be dropped [default: the threshold]
    #[arg(long, value_name = "TIME", help_heading = "Dropping")]
    #[serde(deserialize_with = "parsed")]
    valid_from: Time,
    /// The one from which all are [default: 1.5 times the threshold]
    #[arg(long, value_name = "TIME", help_heading = "Dropping")]
    #[serde(deserialize_with = "parsed")]
    valid_to: Time,
    /// The chance of a drop just short of that [default: 0.3]
    #[arg(long, value_name = "PART", help_heading = "Dropping")]
    #[serde(deserialize_with = "parsed")]
    valid_chance: Fraction,
    /// Players at once [default: 4096]
    #[arg(long, value_name = "N", help_heading = "Limits")]
    max_players: NonZeroU16,
    /// Players at one IPv4 address or IPv6 /64 [default: 1024]
    #[arg(long, value_name = "N", help_heading = "Limits")]
    max_players_per_address: NonZeroU16,
    /// Regions to which one player subscribes at once [default: 64]
    #[arg(long, value_name = "N", help_heading = "Limits")]
    max_subscriptions: NonZeroU16,
    /// Requests a second from one player [default: 2000]
    #[arg(long, value_name = "N", help_heading = "Limits")]
    max_rate: NonZeroU32,
    /// Events a second below which no slow subscriber can hold a player [default: 100]
    #[arg(long, value_name = "N", help_heading = "Limits")]
    min_rate: NonZeroU32,
    /// How long a silent client is remembered [default: 10s]
    #[arg(long, value_name = "TIME", help_heading = "Limits")]
    #[serde(deserialize_with = "parsed")]
    idle_timeout: Time,
}

/// One address, or a list of them.
fn parsed_list<'de, D, T>(deserializer: D) -> Result<Option<Vec<T>>, D::Error>
where
    D: Deserializer<'de>,
    T: FromStr<Err: Display>,
{
    let list: Option<Vec<Parsed<T>>> = optional_list(deserializer)?;
    Ok(list.map(|list| list.into_iter().map(|parsed| parsed.0).collect()))
}
