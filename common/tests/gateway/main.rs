//! The packet logic, one flow at a time.

mod checksums;
mod classes;
mod holds;
mod link_layer;
mod queues;
mod rig;
mod windows;

fn seeded() -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    }
}
