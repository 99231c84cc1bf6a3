//! The options of the two proxies. Each is at once a flag, a key of the role's section in the
//! config file, and a key of each match there.

use std::fmt::Display;
use std::net::SocketAddr;
use std::num::{NonZeroU16, NonZeroU32, NonZeroUsize};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use fairlag_gateway::Prefix;
use serde::Deserialize;

use super::ranges::PortRange;
use super::tokens::Token;
use crate::udp::{IoChoice, Listen, Remote};
use crate::values::{Time, one_or_many, optional_list, parsed};

/// The options that apply to the whole process. They are read only at its start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct ProcessOptions {
    pub(super) io: Option<IoChoice>,
    pub(super) workers: Option<u8>,
    pub(super) busy_poll: Option<Duration>,
}

/// The options of one match that both proxies have.
pub(crate) struct CommonOptions<'a> {
    pub(super) name: Option<&'a str>,
    pub(super) listen: Option<SocketAddr>,
    pub(super) key_file: Option<&'a Path>,
    pub(super) max_players: Option<NonZeroU16>,
    pub(super) max_players_per_address: Option<NonZeroU16>,
    pub(super) idle_timeout: Option<Time>,
    pub(super) tcp: bool,
    pub(super) allow: &'a [Prefix],
    pub(super) deny: &'a [Prefix],
}

/// The options of either proxy.
pub(crate) trait Options: Clone + clap::Args {
    /// These options, with those that are not set taken from `other`.
    fn or(self, other: &Self) -> Self;
    fn process(&self) -> ProcessOptions;
    /// Takes the list of matches. If there is no list, these options themselves describe the one
    /// match. An empty list means no matches.
    fn take_matches(&mut self) -> Option<Vec<Self>>;
    fn name(&self) -> Option<&str>;
    fn listens(&self) -> Option<&PortRange<Listen>>;
    /// These options, for the match of this name at this one address.
    fn at(self, listen: SocketAddr, name: Option<String>) -> Self;
    fn common(&self) -> CommonOptions<'_>;
}

/// Declares a role's options: its own, then the shared ones. Serde cannot both flatten a shared
/// struct and name the line of an unknown key, hence a macro.
macro_rules! options {
    ($(#[$doc:meta])* $options:ident { $($(#[$attribute:meta])* $field:ident: $type:ty,)* }) => {
        options!(@all $(#[$doc])* $options {
            $($(#[$attribute])* $field: $type,)*
            /// File of shared keys, made by `fairlag keygen`
            #[arg(long, value_name = "FILE")]
            key_file: PathBuf,
            /// How datagrams are received and sent [default: auto]
            #[arg(long)]
            io: IoChoice,
            /// Threads to spread the matches over [default: one a match, up to one a core]
            #[arg(long, value_name = "N")]
            workers: u8,
            /// Spin, not sleep, while datagrams come less than this far apart; at most 100ms [default: never]
            #[arg(long, value_name = "TIME")]
            #[serde(deserialize_with = "parsed")]
            busy_poll: Time,
            /// Players in a match [default: 4096]
            #[arg(long, value_name = "N")]
            max_players: NonZeroU16,
            /// Players of a match at one IPv4 address or IPv6 /64 [default: 1024]
            #[arg(long, value_name = "N")]
            max_players_per_address: NonZeroU16,
            /// How long a player is remembered with no datagram either way [default: 2m]
            #[arg(long, value_name = "TIME")]
            #[serde(deserialize_with = "parsed")]
            idle_timeout: Time,
            /// Pass TCP on the same ports through too, unordered
            #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
            tcp: bool,
            /// Only these addresses or prefixes may call --listen [default: all]
            #[arg(long, value_name = "ADDR[/LEN],...", value_delimiter = ',')]
            #[serde(deserialize_with = "comma_list")]
            allow: Vec<Prefix>,
            /// These may not, unless a longer prefix allows them
            #[arg(long, value_name = "ADDR[/LEN],...", value_delimiter = ',')]
            #[serde(deserialize_with = "comma_list")]
            deny: Vec<Prefix>,
            #[arg(skip)]
            name: String,
        });
    };
    (@all $(#[$doc:meta])* $options:ident { $($(#[$attribute:meta])* $field:ident: $type:ty,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Default, clap::Args, Deserialize)]
        #[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
        pub(crate) struct $options {
            $($(#[$attribute])* pub(super) $field: Option<$type>,)*
            #[arg(skip)]
            #[serde(rename = "match", deserialize_with = "optional_list")]
            matches: Option<Vec<Self>>,
        }

        impl Options for $options {
            fn or(self, other: &Self) -> Self {
                Self {
                    $($field: self.$field.or_else(|| other.$field.clone()),)*
                    matches: self.matches,
                }
            }

            fn process(&self) -> ProcessOptions {
                ProcessOptions {
                    io: self.io,
                    workers: self.workers,
                    busy_poll: self.busy_poll.map(|time| time.0),
                }
            }

            fn take_matches(&mut self) -> Option<Vec<Self>> {
                self.matches.take()
            }

            fn name(&self) -> Option<&str> {
                self.name.as_deref()
            }

            fn listens(&self) -> Option<&PortRange<Listen>> {
                self.listen.as_ref()
            }

            fn at(self, listen: SocketAddr, name: Option<String>) -> Self {
                let listen = Some(PortRange::single(Listen(listen)));
                Self { listen, name, ..self }
            }

            fn common(&self) -> CommonOptions<'_> {
                CommonOptions {
                    name: self.name(),
                    listen: self.listens().map(|range| range.first().0),
                    key_file: self.key_file.as_deref(),
                    max_players: self.max_players,
                    max_players_per_address: self.max_players_per_address,
                    idle_timeout: self.idle_timeout,
                    tcp: self.tcp.unwrap_or(false),
                    allow: self.allow.as_deref().unwrap_or_default(),
                    deny: self.deny.as_deref().unwrap_or_default(),
                }
            }
        }
    };
}

options! {
    /// The player proxy's options.
    PlayerOptions {
        /// Address and port, or range of ports, that players call, in place of the game's
        #[arg(long, value_name = "ADDR")]
        #[serde(deserialize_with = "parsed")]
        listen: PortRange<Listen>,
        /// Address and port, or range of ports, of the server proxy
        #[arg(long, value_name = "ADDR")]
        #[serde(deserialize_with = "parsed")]
        upstream: PortRange<Remote>,
        /// Datagrams a second from one player [default: 10000]
        #[arg(long, value_name = "N")]
        max_rate: NonZeroU32,
        /// Bytes for an address that has not answered yet, beyond three times its own [default: only a cap for the whole match]
        #[arg(long, value_name = "BYTES")]
        max_unconfirmed_bytes: u32,
        /// Send each action twice in the tunnel, to mend loss [default: true]
        #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
        repair: bool,
        /// Serve only datagrams that end with one of these, so that matches can share a port
        #[arg(long, value_name = "BASE64,...", value_delimiter = ',')]
        #[serde(deserialize_with = "comma_list")]
        tokens: Vec<Token>,
        /// Leave the token on each datagram, for a game that reads it
        #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
        keep_token: bool,
        /// Answer QCMP pings at --listen [default: if the port has tokens]
        #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
        ping: bool,
        /// Keep a match for each allocated Agones GameServer of this Kubernetes namespace
        #[arg(long, value_name = "NAMESPACE")]
        agones: String,
        /// Only for those with these labels, such as agones.dev/fleet=arena
        #[arg(long, value_name = "SELECTOR")]
        agones_selector: String,
    }
}

options! {
    /// The server proxy's options.
    ServerOptions {
        /// Address and port, or range of ports, that player proxies call
        #[arg(long, value_name = "ADDR")]
        #[serde(deserialize_with = "parsed")]
        listen: PortRange<Listen>,
        /// Address and port, or range of ports, of the game server
        #[arg(long, value_name = "ADDR")]
        #[serde(deserialize_with = "parsed")]
        game: PortRange<Remote>,
        /// The longest round trip that a player is waited for [default: 250ms]
        #[arg(long, value_name = "TIME")]
        #[serde(deserialize_with = "parsed")]
        max_wait: Time,
        /// Nobody plays at a shorter round trip, which keeps the ping steady [default: 0ms]
        #[arg(long, value_name = "TIME")]
        #[serde(deserialize_with = "parsed")]
        min_wait: Time,
        /// Hold nothing, and report the races that ping decides and what fairness would cost
        #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
        observe: bool,
        /// Adjust ENet's time stamps, so that it does not take a hold for congestion [default: true]
        #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
        adjust_enet: bool,
        /// Tell the game each player's address in a header of the PROXY protocol, version 2
        #[arg(long, value_name = "WHICH", num_args = 0..=1, require_equals = true, default_missing_value = "first")]
        #[serde(deserialize_with = "parsed")]
        proxy_protocol: ProxyHeaders,
        /// Send to the game from each player's own address, which takes routes for the answers
        #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
        transparent: bool,
        /// What to do with an action that comes after a slower one has left [default: deliver]
        #[arg(long)]
        late: Late,
        /// Put the round, reaction time and player's address in front of each action
        #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
        game_header: bool,
        /// Addresses or prefixes of this host from which players reach the game [default: one]
        #[arg(long, value_name = "ADDR[/LEN],...", value_delimiter = ',')]
        #[serde(deserialize_with = "comma_list")]
        source: Vec<Prefix>,
        /// Bytes of actions that a match may hold [default: 33554432]
        #[arg(long, value_name = "BYTES")]
        max_queued_bytes: NonZeroUsize,
    }
}

#[derive(Clone, Copy, clap::ValueEnum, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Late {
    /// Hand it to the game at once
    Deliver,
    /// Discard it
    Drop,
}

/// Which datagrams get a header of the PROXY protocol.
#[derive(Clone, Copy, clap::ValueEnum)]
pub(super) enum ProxyHeaders {
    /// Each player's first datagram, as Geyser expects
    #[value(alias = "true")]
    First,
    /// Every datagram
    Every,
    /// None
    #[value(alias = "false")]
    Off,
}

impl FromStr for ProxyHeaders {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        clap::ValueEnum::from_str(text, false).map_err(|_| "give first, every or off")
    }
}

/// A list, or one string with commas as on the command line.
fn comma_list<'de, D, T>(deserializer: D) -> Result<Option<Vec<T>>, D::Error>
where
    D: serde::Deserializer<'de>,
    T: FromStr<Err: Display>,
{
    let texts: Vec<String> = one_or_many(deserializer)?;
    let items = texts.iter().flat_map(|text| text.split(','));
    let items = items.map(str::parse).collect::<Result<_, _>>();
    items.map(Some).map_err(serde::de::Error::custom)
}
