//! Short web transfers and chunked video on an idle link, which queue management should not slow down.

use std::io::{Read, Write};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use anyhow::Result;
use fairlag_test_support::tcp::{Pair, Protocol};
use fairlag_test_support::web::Site;
use fairlag_test_support::{Emulator, Path, Samples};

use super::Options;
use super::contender::{self, Contender};
use super::scenario::Scenario;
use super::trial::address;
use crate::target::Bound;

const FILES: [(&str, u64); 2] = [("100 kB", 100_000), ("2 MB", 2_000_000)];
/// Two seconds of a film at 5 Mbit/s. All chunks come over one connection.
const CHUNK: (&str, usize) = ("video chunk", 1_250_000);
const REPEATS: usize = 3;
/// Long enough for the link to count as idle again.
const PAUSE: Duration = Duration::from_secs(2);
const SLOWER_PERCENT: Bound = Bound::AtMost(10.0);

/// Prints each contender's median times. The first contender is the unmanaged link.
pub(super) fn compare(
    scenario: &Scenario,
    contenders: &[Contender],
    options: &Options,
    emulator: Emulator,
) -> Result<bool> {
    let (mut unmanaged, mut all_met) = (None, true);
    for &contender in contenders {
        let home = contender::home(scenario, options, emulator)?;
        let (laptop, server) = (
            home.device("laptop")?,
            home.server("server", Path::rtt_ms(scenario.rtts[0]))?,
        );
        server.set_congestion_control(&scenario.congestion_control)?;
        let _daemon = contender.start(&home, scenario, options)?;
        let mut medians = Vec::new();
        for (name, bytes) in FILES {
            let site = Site::start(&server, bytes)?;
            let fetch = |_| {
                sleep(PAUSE);
                let time = site
                    .download(&laptop, address(&server, options), "")?
                    .finish()?;
                Ok(time.as_secs_f64() * 1e3)
            };
            let median = (0..REPEATS)
                .map(fetch)
                .collect::<Result<Samples>>()?
                .percentile(50.0);
            medians.push((name, median));
        }
        let pair = Pair::new(&laptop, &server, address(&server, options), Protocol::TCP)?;
        medians.push((CHUNK.0, chunk_times(pair)?.percentile(50.0)));
        for (name, median) in &medians {
            println!("  {:13} {name:>11} {median:7.1} ms", contender.name());
        }
        let unmanaged = unmanaged.get_or_insert(medians.clone());
        if contender == Contender::Fairlag {
            for ((name, ours), (_, theirs)) in medians.into_iter().zip(unmanaged) {
                all_met &= SLOWER_PERCENT
                    .judge(&format!("{name}, % slower"), 100.0 * (ours / *theirs - 1.0));
            }
        }
    }
    Ok(all_met)
}

/// The milliseconds from each request to the end of its chunk, but for the first.
fn chunk_times(pair: Pair) -> Result<Samples> {
    let [mut player, mut server] = pair.connect()?;
    let mut chunk = vec![0; CHUNK.1];
    let film = chunk.clone();
    thread::spawn(
        move || {
            while server.read_exact(&mut [0]).is_ok() && server.write_all(&film).is_ok() {}
        },
    );
    let mut times = Vec::new();
    for _ in 0..=REPEATS {
        let start = Instant::now();
        player.write_all(&[0])?;
        player.read_exact(&mut chunk)?;
        times.push(start.elapsed().as_secs_f64() * 1e3);
        sleep(PAUSE.saturating_sub(start.elapsed()));
    }
    Ok(times.into_iter().skip(1).collect())
}
