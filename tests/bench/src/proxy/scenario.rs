//! The matches that are played, and their targets.

use std::time::Duration;

use fairlag_test_support::{GameRules, Path};

use super::chain::Contender::{self, Direct, Nginx, Socket, Xdp};
use super::trial::Figures;
use crate::target::Bound::{self, AtLeast, AtMost};

/// What happens to a match.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Trouble {
    /// So many junk datagrams a second reach the proxy at the game's site.
    Junk(u32),
    /// The farthest edge's path is cut.
    CutPath,
    /// The farthest player's own cable is pulled, and its player proxy lives on.
    CutPlayer,
    KillServerProxy,
    KillPlayerProxy,
}

type Target = (&'static str, fn(&Figures) -> f64, Bound);

#[derive(Clone)]
pub(super) struct Scenario {
    pub(super) name: &'static str,
    pub(super) about: &'static str,
    /// The edges' paths, nearest first. None is a plain cable.
    pub(super) paths: Vec<Option<Path>>,
    pub(super) players_per_edge: usize,
    pub(super) rules: GameRules,
    pub(super) trouble: Option<Trouble>,
    pub(super) duration: Duration,
    pub(super) contenders: &'static [Contender],
    pub(super) targets: Vec<Target>,
}

pub(super) fn all() -> Vec<Scenario> {
    let fair: Target = ("races fair, %", |it| it.fair_pct, AtLeast(99.9));
    let none_lost: Target = ("lost", |it| it.lost as f64, AtMost(0.0));
    let none_doubled: Target = ("doubled or damaged", |it| it.spoilt as f64, AtMost(0.0));
    let distances = Scenario {
        name: "distances",
        about: "players at 10, 40, 80 and 120 ms, 20 Hz, reactions of 0 to 40 ms",
        paths: [10, 40, 80, 120].map(|rtt| Some(Path::rtt_ms(rtt))).into(),
        players_per_edge: 1,
        rules: GameRules::default(),
        trouble: None,
        duration: Duration::from_secs(30),
        contenders: &[Direct, Nginx, Socket, Xdp],
        targets: vec![
            fair,
            ("median ms above 120", |it| it.p50_ms - 120.0, AtMost(3.0)),
            none_lost,
            none_doubled,
        ],
    };
    let rough = |rtt| Path {
        jitter: Duration::from_millis(10),
        reorders: true,
        loss: 0.01,
        ..Path::rtt_ms(rtt)
    };
    let troubled = |name, about, trouble, target| Scenario {
        name,
        about,
        trouble: Some(trouble),
        duration: Duration::from_secs(6),
        contenders: &[Socket, Xdp],
        targets: vec![target, none_doubled],
        ..distances.clone()
    };
    let waited: Target = (
        "seconds that the others waited",
        |it| it.recovery_s,
        AtMost(1.0),
    );
    let resumed: Target = (
        "seconds until play resumed",
        |it| it.recovery_s,
        AtMost(2.0),
    );
    vec![
        distances.clone(),
        Scenario {
            name: "rough",
            about: "9 players behind edges at 5, 60 and 150 ms, 10 ms of jitter and 1% loss each way",
            paths: [5, 60, 150].map(|rtt| Some(rough(rtt))).into(),
            players_per_edge: 3,
            targets: vec![
                fair,
                (
                    "p99 ms above the worst round trip of 170",
                    |it| it.p99_ms - 170.0,
                    AtMost(20.0),
                ),
                (
                    "lost inside the proxies",
                    |it| it.dropped as f64,
                    AtMost(0.0),
                ),
                none_doubled,
            ],
            ..distances.clone()
        },
        Scenario {
            name: "jitter",
            about: "rough with no loss, which shows that what rough loses is the network's doing",
            paths: [5, 60, 150]
                .map(|rtt| {
                    Some(Path {
                        loss: 0.0,
                        ..rough(rtt)
                    })
                })
                .into(),
            players_per_edge: 3,
            contenders: &[Socket, Xdp],
            targets: vec![fair, none_lost, none_doubled],
            ..distances.clone()
        },
        Scenario {
            name: "junk",
            about: "distances, with 10,000 junk datagrams a second at the game's site",
            trouble: Some(Trouble::Junk(10_000)),
            contenders: &[Nginx, Socket, Xdp],
            targets: vec![fair, none_lost, none_doubled],
            ..distances.clone()
        },
        troubled(
            "unplugged",
            "distances, and the farthest player is unplugged",
            Trouble::CutPlayer,
            waited,
        ),
        troubled(
            "cut",
            "distances, and the farthest edge is cut off",
            Trouble::CutPath,
            waited,
        ),
        troubled(
            "kill-server",
            "distances, and the server proxy is killed",
            Trouble::KillServerProxy,
            resumed,
        ),
        troubled(
            "kill-edge",
            "distances, and the farthest player proxy is killed",
            Trouble::KillPlayerProxy,
            resumed,
        ),
        Scenario {
            name: "chatter",
            about: "20 players at 20 Hz behind edges at 20 and 80 ms",
            paths: [20, 80].map(|rtt| Some(Path::rtt_ms(rtt))).into(),
            players_per_edge: 10,
            duration: Duration::from_secs(5),
            contenders: &[Nginx, Xdp],
            targets: vec![
                fair,
                none_lost,
                (
                    "bytes into the site for each to the game",
                    |it| it.bytes_ratio,
                    AtMost(3.5),
                ),
            ],
            ..distances.clone()
        },
        Scenario {
            name: "crowd",
            about: "200 players at 60 Hz, over plain cables",
            paths: vec![None],
            players_per_edge: 200,
            rules: GameRules {
                tick: Duration::from_secs(1) / 60,
                slowest_reaction: Duration::from_millis(12),
                ..GameRules::default()
            },
            duration: Duration::from_secs(10),
            targets: vec![none_lost, none_doubled],
            ..distances.clone()
        },
    ]
}
