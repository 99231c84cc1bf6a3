//! Links whose rate is given: delay, goodput and fairness.

use fairlag_gateway::Policy;

use crate::network::Scenario;
use crate::tcp::Transfer;

const MIXED: [u64; 9] = [10, 160, 40, 80, 20, 10, 160, 40, 80];

fn jain(rates: &[f64]) -> f64 {
    rates.iter().sum::<f64>().powi(2)
        / rates.iter().map(|rate| rate * rate).sum::<f64>()
        / rates.len() as f64
}

fn unmanaged(scenario: &Scenario) -> Scenario {
    Scenario {
        gateway_from_ms: 1_000_000,
        ..scenario.clone()
    }
}

#[test]
fn one_transfer_fills_the_link_and_leaves_no_queue() {
    for (upload, stamps) in [(false, true), (false, false), (true, true), (true, false)] {
        let scenario = Scenario::known(
            20.0,
            &[Transfer {
                upload,
                stamps,
                ..Transfer::at(80)
            }],
            6,
        );
        let outcome = scenario.run();
        expect!(unmanaged(&scenario).run().delay_ms(0.99, 2.0..6.0) > 90.0);
        expect!(outcome.delay_ms(0.99, 2.0..6.0) < 3.0);
        expect!(outcome.delay_ms(1.0, 0.0..2.0) < 10.0);
        expect!(outcome.mbit(2.0..6.0) > 18.8);
        // Of 800 a second, most pass without a trip through the daemon.
        expect!(outcome.held as f64 / 6.0 < 200.0);
    }
}

#[test]
fn the_fast_lane_takes_most_packets_of_a_gigabit_and_leaves_no_queue() {
    for (upload, stamps) in [(false, true), (true, false)] {
        let transfers = [5, 20].map(|rtt| Transfer {
            upload,
            stamps,
            ..Transfer::at(rtt)
        });
        let outcome = Scenario::known(1000.0, &transfers, 2).run();
        expect!(outcome.delay_ms(0.99, 1.0..2.0) < 2.0);
        expect!(outcome.mbit(1.0..2.0) > 940.0);
        expect!(jain(&outcome.rates(1.0..2.0)) > 0.99);
        // Two segments and their acknowledgement are 3,028 bytes on the link.
        let packets = outcome.mbit(0.0..2.0) * 2e6 / 8.0 / 3028.0 * 3.0;
        expect!(outcome.quick as f64 / packets > 0.6);
    }
}

#[test]
fn flows_at_mixed_distances_get_equal_shares() {
    for mbit in [5.0, 20.0, 100.0] {
        let outcome = Scenario::known(mbit, &MIXED.map(Transfer::at), 10).run();
        expect!(outcome.delay_ms(0.99, 4.0..10.0) < 2.0 + 90.0 / mbit);
        expect!(outcome.delay_ms(1.0, 0.0..4.0) < 10.0 + 200.0 / mbit);
        expect!(outcome.mbit(4.0..10.0) / mbit > 0.93);
        expect!(jain(&outcome.rates(4.0..10.0)) > 0.99);
    }
}

#[test]
fn paced_senders_that_pause_to_probe_leave_little_queue() {
    let far = [160, 150, 140, 160];
    for (rtts, mbit, most_ms) in [
        (&MIXED[..], 20.0, 6.0),
        (&MIXED, 100.0, 4.0),
        (&far, 20.0, 15.0),
    ] {
        let transfer = |&rtt| Transfer {
            bbr: true,
            ..Transfer::at(rtt)
        };
        let outcome = Scenario::known(mbit, &Vec::from_iter(rtts.iter().map(transfer)), 14).run();
        expect!(outcome.delay_ms(0.99, 5.0..14.0) < most_ms);
        expect!(outcome.delay_ms(1.0, 0.0..5.0) < 20.0);
        expect!(outcome.mbit(5.0..14.0) / mbit > 0.9);
    }
}

#[test]
fn more_flows_than_windows_can_hold_leave_no_queue_and_lose_nothing() {
    for (count, rtt) in [(30, 10), (100, 10), (100, 40)] {
        let outcome = Scenario::known(20.0, &vec![Transfer::at(rtt); count], 10).run();
        expect!(outcome.delay_ms(0.99, 3.0..10.0) < 12.0);
        expect!(outcome.mbit(3.0..10.0) > 18.0);
        assert_eq!(outcome.dropped, 0);
    }
}

#[test]
fn thirty_connections_from_one_device_do_not_crowd_out_another() {
    let mut transfers = vec![Transfer::at(20); 30];
    transfers.push(Transfer {
        device: 2,
        start_ms: 2000,
        ..Transfer::at(30)
    });
    let outcome = Scenario::known(20.0, &transfers, 8).run();
    expect!(outcome.rates(4.0..8.0)[30] > 9.0);
    expect!(outcome.delay_ms(0.99, 4.0..8.0) < 10.0);
}

#[test]
fn a_slow_flow_leaves_its_share_to_the_others() {
    let outcome = Scenario::known(
        20.0,
        &[
            Transfer {
                mbit: 2.0,
                ..Transfer::at(30)
            },
            Transfer::at(50),
        ],
        8,
    )
    .run();
    expect!(outcome.rates(2.0..8.0)[0] > 2.0);
    expect!(outcome.mbit(2.0..8.0) > 17.5);
}

#[test]
fn a_sender_that_writes_in_bursts_keeps_its_rate_and_wastes_little_of_the_link() {
    // A live stream's frames, and the chunks of a film.
    for chunk_ms in [40, 2000] {
        let stream = Transfer {
            chunk_ms,
            mbit: 5.0,
            device: 2,
            ..Transfer::at(30)
        };
        let outcome = Scenario::known(20.0, &[stream, Transfer::at(40)], 8).run();
        expect!(outcome.rates(4.0..8.0)[0] > 5.0);
        expect!(outcome.mbit(4.0..8.0) > 17.5);
    }
}

#[test]
fn a_near_flow_does_not_land_on_top_of_a_distant_one() {
    let outcome = Scenario::known(
        20.0,
        &[
            Transfer::at(160),
            Transfer {
                start_ms: 4000,
                ..Transfer::at(10)
            },
        ],
        8,
    )
    .run();
    expect!(outcome.delay_ms(1.0, 4.0..8.0) < 20.0);
    expect!(outcome.rates(5.0..8.0)[1] > 9.0);
}

#[test]
fn downloads_and_uploads_leave_room_for_each_others_acknowledgements() {
    let transfers = [20, 80, 20, 80].map(Transfer::at);
    let uploads = transfers.map(|transfer| Transfer {
        upload: true,
        ..transfer
    });
    let mut scenario = Scenario::known(100.0, &[transfers, uploads].concat(), 8);
    scenario.link[0] = vec![(0, 10.0)];
    scenario.policy.up = "10mbit".parse().unwrap();
    let outcome = scenario.run();
    expect!(outcome.delay_ms(0.99, 3.0..8.0) < 12.0);
    expect!(outcome.mbit(3.0..8.0) > 98.0);
}

#[test]
fn short_transfers_on_an_idle_link_are_not_slowed() {
    for (mbit, rtt) in [(5.0, 80), (20.0, 10), (20.0, 40), (100.0, 20), (100.0, 80)] {
        for bytes in [100_000, 2_000_000] {
            // A buffer that never overflows gives the unmanaged link its best time.
            let scenario = Scenario {
                buffer_ms: 10_000,
                ..Scenario::known(
                    mbit,
                    &[Transfer {
                        bytes,
                        ..Transfer::at(rtt)
                    }],
                    6,
                )
            };
            let took = |scenario: &Scenario| (scenario.run().finished_ms[0].unwrap() - 100) as f64;
            expect!(took(&scenario) / took(&unmanaged(&scenario)) < 1.08);
        }
    }
}

#[test]
fn web_fetches_beside_a_download_cost_little_delay_or_goodput() {
    let mut random = fastrand::Rng::with_seed(3);
    let mut transfers = vec![Transfer::at(60)];
    transfers.extend((0..40).map(|index| Transfer {
        start_ms: 2000 + index * 200 + random.u64(0..200),
        bytes: 5_000 << random.u64(0..6),
        device: 2,
        ..Transfer::at(random.u64(10..80))
    }));
    let outcome = Scenario::known(20.0, &transfers, 12).run();
    assert!(outcome.finished_ms[1..].iter().all(Option::is_some));
    expect!(outcome.delay_ms(0.99, 2.0..10.0) < 15.0);
    expect!(outcome.mbit(2.0..10.0) > 16.5);
}

#[test]
fn fetches_that_start_as_others_end_fill_the_link_and_leave_little_queue() {
    for (mbit, at_a_time, bytes, rtt_ms, delay_ms) in [
        (50.0, 16, 1_000_000, 30, 4.5),
        (60.0, 20, 1_000_000, 45, 6.0),
        (50.0, 30, 200_000, 40, 6.5),
        (100.0, 16, 100_000, 15, 9.0),
    ] {
        let count = at_a_time + (mbit * 15e6 / 8.0) as usize / bytes;
        let transfers = Vec::from_iter((0..count).map(|index| Transfer {
            bytes: bytes as u64,
            after: index.checked_sub(at_a_time),
            ..Transfer::at(rtt_ms)
        }));
        let outcome = Scenario::known(mbit, &transfers, 14).run();
        expect!(outcome.delay_ms(0.99, 2.0..14.0) < delay_ms);
        expect!(outcome.mbit(2.0..14.0) / mbit > 0.87);
    }
}

#[test]
fn a_flow_that_began_before_the_gateway_is_brought_under_control() {
    for upload in [false, true] {
        let transfer = Transfer {
            upload,
            ..Transfer::at(80)
        };
        let outcome = Scenario {
            gateway_from_ms: 3000,
            ..Scenario::known(20.0, &[transfer], 16)
        }
        .run();
        expect!(outcome.delay_ms(0.99, 8.0..16.0) < 10.0);
        expect!(outcome.mbit(8.0..16.0) > 17.5);
    }
}

#[test]
fn a_route_that_doubles_the_round_trip_keeps_its_share() {
    for stamps in [true, false] {
        let transfer = Transfer {
            reroute_ms: (3000, 80),
            stamps,
            ..Transfer::at(40)
        };
        expect!(Scenario::known(20.0, &[transfer], 10).run().mbit(7.0..10.0) > 18.0);
    }
}

#[test]
fn a_jittery_path_keeps_its_share() {
    let scenario = Scenario {
        jitter_ms: 8,
        ..Scenario::known(50.0, &[Transfer::at(20)], 8)
    };
    expect!(scenario.run().mbit(3.0..8.0) > 44.0);
}

#[test]
fn traffic_within_the_home_is_not_charged_to_the_internet_link() {
    let local = Transfer {
        local: true,
        mbit: 100.0,
        ..Transfer::at(2)
    };
    let rates = Scenario::known(20.0, &[Transfer::at(40), local], 4)
        .run()
        .rates(2.0..4.0);
    expect!(rates[0] > 18.8);
    expect!(rates[1] > 99.0);
}

#[test]
fn a_shared_medium_is_split_by_airtime_among_all_directions() {
    let transfers = [
        Transfer::at(40),
        Transfer {
            upload: true,
            device: 2,
            ..Transfer::at(20)
        },
        Transfer {
            local: true,
            device: 3,
            ..Transfer::at(2)
        },
    ];
    for shared in ["60mbit", "auto"] {
        let policy = Policy {
            shared: shared.parse().ok(),
            ..Policy::default()
        };
        let outcome = Scenario {
            air: vec![60.0, 60.0, 6.0],
            policy,
            ..Scenario::unknown(1000.0, &transfers, 16)
        }
        .run();
        let rates = outcome.rates(8.0..16.0);
        expect!(outcome.delay_ms(0.99, 8.0..16.0) < 12.0);
        expect!(rates[0].min(rates[1]).min(rates[2] * 10.0) > 16.5);
    }
}
