//! Links whose rate the gateway has to find.

use crate::network::{Scenario, Schedule};
use crate::tcp::Transfer;

const DOWN: usize = 1;

fn four(upload: bool) -> [Transfer; 4] {
    [20, 40, 60, 80].map(|rtt| Transfer {
        upload,
        ..Transfer::at(rtt)
    })
}

/// The time of two bursts of three frames, which on a slow link is most of the delay.
fn bursts_ms(mbit: f64) -> f64 {
    6.0 * 1514.0 * 8e-3 / mbit
}

/// A link that is `schedule` in the transfers' direction.
fn moving(schedule: Schedule, transfers: &[Transfer], seconds: u64) -> Scenario {
    let mut scenario = Scenario::unknown(50.0, transfers, seconds);
    scenario.link[usize::from(!transfers[0].upload)] = schedule;
    scenario
}

#[test]
fn steady_links_are_learned() {
    for upload in [false, true] {
        for mbit in [5.0, 20.0, 100.0] {
            let outcome = Scenario::unknown(mbit, &four(upload), 25).run();
            expect!(outcome.delay_ms(0.99, 10.0..25.0) < 6.0 + bursts_ms(mbit));
            expect!(outcome.mbit(10.0..25.0) / mbit > 0.93 - 0.3 / mbit);
        }
    }
}

#[test]
fn seeded_random_links_are_learned() {
    for seed in 0..16 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mbit = 4.0 * 30_f64.powf(random.f64());
        let (upload, stamps) = (random.bool(), random.u8(0..4) > 0);
        let transfers: Vec<Transfer> = (0..random.usize(1..8))
            .map(|_| Transfer {
                upload,
                stamps,
                start_ms: random.u64(100..3000),
                ..Transfer::at(random.u64(8..150))
            })
            .collect();
        let jitter_ms = random.u64(0..3);
        let outcome = Scenario {
            jitter_ms,
            ..Scenario::unknown(mbit, &transfers, 22)
        }
        .run();
        println!(
            "seed {seed}: {mbit:.1} Mbit/s, {} flows, upload {upload}, stamps {stamps}, jitter {jitter_ms}",
            transfers.len()
        );
        expect!(outcome.delay_ms(0.95, 10.0..22.0) < 8.0 + 40.0 / mbit);
        expect!(outcome.mbit(10.0..22.0) / mbit > 0.87);
    }
}

#[test]
fn a_fall_and_a_rise_are_followed() {
    for upload in [false, true] {
        let outcome = moving(
            vec![(0, 50.0), (12_000, 15.0), (22_000, 50.0)],
            &four(upload),
            34,
        )
        .run();
        expect!(outcome.delay_ms(1.0, 14.0..22.0) < 15.0 + bursts_ms(15.0));
        expect!(outcome.mbit(14.0..22.0) > 13.3);
        expect!(outcome.mbit(30.0..34.0) > 45.0);
    }
}

#[test]
fn a_wandering_link_is_followed() {
    for (seed, upload) in [(1, false), (2, false), (3, false), (4, true), (5, true)] {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut mbit = 35.0_f64;
        let mut step = |second: u64| {
            mbit = (mbit + 30.0 * (random.f64() - 0.5)).clamp(10.0, 60.0);
            (second * 1000, mbit)
        };
        let schedule: Schedule = (0..50).map(&mut step).collect();
        let mean = schedule[10..].iter().map(|step| step.1).sum::<f64>() / 40.0;
        let outcome = moving(schedule, &four(upload), 50).run();
        expect!(outcome.delay_ms(0.95, 10.0..50.0) < 30.0);
        expect!(outcome.mbit(10.0..50.0) / mean > 0.75);
    }
}

#[test]
fn a_link_that_is_already_bloated_is_learned() {
    for upload in [false, true] {
        for mbit in [5.0, 50.0] {
            let outcome = Scenario {
                gateway_from_ms: 4000,
                ..Scenario::unknown(mbit, &four(upload), 24)
            }
            .run();
            expect!(outcome.delay_ms(0.95, 14.0..24.0) < 8.0 + bursts_ms(mbit));
            expect!(outcome.mbit(14.0..24.0) / mbit > 0.9 - 0.5 / mbit);
        }
    }
}

#[test]
fn a_queue_upstream_leaves_the_estimate_downstream_alone() {
    let mut scenario = Scenario::unknown(50.0, &[four(false), four(true)].concat(), 20);
    scenario.link[0] = vec![(0, 20.0), (10_000, 5.0)];
    let outcome = scenario.run();
    expect!(outcome.rates(10.0..20.0)[..4].iter().sum::<f64>() > 43.0);
    expect!(outcome.delay_ms(0.95, 13.0..20.0) < 8.0 + bursts_ms(5.0));
}

/// The lowest estimate from 8 s on, on a 50 Mbit/s link that a first download has taught.
fn lowest_estimate(later: &[Transfer], first_stops_ms: u64) -> f64 {
    let first = Transfer {
        stop_ms: first_stops_ms,
        ..Transfer::at(30)
    };
    let outcome = Scenario::unknown(50.0, &[&[first], later].concat(), 24).run();
    (16..48)
        .map(|half| outcome.at(f64::from(half) / 2.0).estimate[DOWN].unwrap())
        .fold(f64::MAX, f64::min)
}

#[test]
fn idle_time_and_slow_senders_do_not_lower_the_estimate() {
    expect!(lowest_estimate(&[], 7000) > 45.0);
    for stamps in [true, false] {
        let slow = Transfer {
            start_ms: 9000,
            mbit: 3.0,
            stamps,
            ..Transfer::at(50)
        };
        expect!(lowest_estimate(&[slow], 7000) > 45.0);
    }
}

#[test]
fn a_distant_congested_server_does_not_lower_the_estimate() {
    let distant = Transfer {
        start_ms: 9000,
        distant_mbit: 4.0,
        ..Transfer::at(50)
    };
    expect!(lowest_estimate(&[distant], 100_000) > 45.0);
}

#[test]
fn a_download_after_a_distant_congested_server_gets_the_whole_link() {
    let transfers = [
        Transfer {
            stop_ms: 5000,
            ..Transfer::at(30)
        },
        Transfer {
            start_ms: 6000,
            distant_mbit: 4.0,
            ..Transfer::at(50)
        },
        Transfer {
            start_ms: 14_000,
            ..Transfer::at(25)
        },
    ];
    expect!(
        Scenario::unknown(50.0, &transfers, 18)
            .run()
            .mbit(15.0..18.0)
            > 40.0
    );
}

#[test]
fn a_longer_route_does_not_lower_the_estimate() {
    let rerouted = |rtt| Transfer {
        reroute_ms: (10_000, 2 * rtt),
        ..Transfer::at(rtt)
    };
    for transfers in [&[rerouted(40)][..], &[rerouted(20), rerouted(60)]] {
        let outcome = Scenario::unknown(50.0, transfers, 20).run();
        expect!(outcome.at(13.0).estimate[DOWN].unwrap() > 45.0);
        expect!(outcome.mbit(15.0..20.0) > 44.0);
    }
}

#[test]
fn the_estimate_stays_within_its_bounds() {
    for (mbit, bound) in [(5.0, 10.0), (100.0, 40.0)] {
        let mut scenario = Scenario::unknown(mbit, &four(false), 8);
        scenario.policy.down = "10mbit..40mbit".parse().unwrap();
        assert_eq!(scenario.run().at(8.0).estimate[DOWN], Some(bound));
    }
}

/// 45 downloads and 24 uploads.
fn swarm(rtts_ms: [u64; 3]) -> Vec<Transfer> {
    let flows = |rtt_ms| {
        (0..23).map(move |index| Transfer {
            upload: index >= 15,
            start_ms: 100 + 7 * index,
            ..Transfer::at(rtt_ms)
        })
    };
    rtts_ms.into_iter().flat_map(flows).collect()
}

#[test]
fn an_estimate_from_an_outage_does_not_hold_many_downloads_back() {
    let mut scenario = Scenario::unknown(3.0, &swarm([30, 80, 180]), 6);
    scenario.link[DOWN] = vec![(0, 30.0), (300, 0.2), (900, 30.0)];
    let outcome = scenario.run();
    expect!(outcome.at(0.8).estimate[DOWN].unwrap() < 1.0);
    expect!(outcome.mbit(3.0..6.0) > 24.0);
}

#[test]
fn a_slow_uplink_is_learned_in_a_crowded_home() {
    for seed in 0..6 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut vary = |value: f64| value * (0.7 + 0.6 * random.f64());
        let transfers = swarm([30.0, 80.0, 180.0].map(|rtt| vary(rtt) as u64));
        let (up, down) = (vary(3.0), vary(30.0));
        let outcome = Scenario {
            link: [vec![(0, up)], vec![(0, down)]],
            shapes: true,
            ..Scenario::unknown(up, &transfers, 16)
        }
        .run();
        expect!(outcome.delay_ms(0.95, 8.0..16.0) < 8.0 + bursts_ms(up));
        expect!(outcome.mbit(8.0..16.0) / (up + down) > 0.85);
    }
}

#[test]
fn a_stall_under_a_light_load_does_not_cap_the_uplink() {
    let light = [20, 22, 24].map(|rtt_ms| Transfer {
        upload: true,
        mbit: 0.12,
        chunk_ms: 300,
        ..Transfer::at(rtt_ms)
    });
    let backup = Transfer {
        upload: true,
        start_ms: 4000,
        ..Transfer::at(25)
    };
    for stall_ms in (60..150).step_by(10) {
        let outcome = Scenario {
            shapes: true,
            stall_ms: 3090..3090 + stall_ms,
            ..Scenario::unknown(50.0, &[&light[..], &[backup]].concat(), 6)
        }
        .run();
        expect!(outcome.mbit(5.0..6.0) > 40.0);
    }
}

#[test]
fn an_uplink_that_acknowledgements_fill_is_learned() {
    for seed in 0..10 {
        let mut random = fastrand::Rng::with_seed(seed);
        let up = 0.9 + 1.2 * random.f64();
        let down = up * (30.0 + 70.0 * random.f64());
        let downloads = random.usize(1..7);
        let mut transfers = vec![Transfer::at(random.u64(15..70)); downloads];
        let upload = Transfer {
            upload: true,
            ..Transfer::at(random.u64(15..70))
        };
        transfers.extend(vec![upload; random.usize(0..3)]);
        let outcome = Scenario {
            link: [vec![(0, up)], vec![(0, down)]],
            shapes: true,
            drops_acks: true,
            ..Scenario::unknown(up, &transfers, 14)
        }
        .run();
        expect!(outcome.delay_ms(0.95, 8.0..14.0) < bursts_ms(up) / 2.0);
        expect!(outcome.mbit(8.0..14.0) / (up + down) > 0.75);
    }
}
