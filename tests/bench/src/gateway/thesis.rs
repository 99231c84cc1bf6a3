//! Figures 58 and 62 of Palazzi's thesis: one download beside a game and video, on a half-duplex
//! medium of 20 Mbit/s.

use super::contender::Contender;
use super::scenario::{Medium, Scenario, Variant};

/// The thesis's choice of C, which is 90% of the medium.
const CAPACITY: f64 = 18.0;

fn variant(label: impl Into<String>, contender: Contender, scenario: Scenario) -> Variant {
    Variant {
        label: label.into(),
        contender,
        scenario,
    }
}

fn told(scenario: &Scenario, capacity: f64) -> Variant {
    let medium = scenario.medium.map(|medium| Medium {
        told: Some(capacity),
        ..medium
    });
    variant(
        format!("TCP-LAW, C={capacity}"),
        Contender::Fairlag,
        Scenario {
            medium,
            ..scenario.clone()
        },
    )
}

fn plain(scenario: &Scenario) -> Variant {
    variant("plain TCP", Contender::None, scenario.clone())
}

/// Figure 62: the schemes side by side.
pub(super) fn schemes(scenario: &Scenario) -> Vec<Variant> {
    let medium = scenario.medium.map(|medium| Medium {
        queue_packets: 50,
        ..medium
    });
    let short = Scenario {
        medium,
        ..scenario.clone()
    };
    let vegas = Scenario {
        congestion_control: "vegas".to_owned(),
        ..scenario.clone()
    };
    vec![
        plain(scenario),
        variant("short queue", Contender::None, short),
        variant("TCP Vegas", Contender::None, vegas),
        told(scenario, CAPACITY),
    ]
}

/// Figure 58: what C does to delay and goodput.
pub(super) fn sweep(scenario: &Scenario) -> Vec<Variant> {
    let told = [16.0, CAPACITY, 20.0, 22.0, 24.0].map(|capacity| told(scenario, capacity));
    [plain(scenario)].into_iter().chain(told).collect()
}
