//! Short web transfers on an idle link, which queue management should not slow down.

use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;
use fairlag_test_support::web::Site;
use fairlag_test_support::{Emulator, Path, Samples};

use super::Options;
use super::contender::{self, Contender};
use super::scenario::Scenario;
use super::trial::address;
use crate::target::Bound;

const FILES: [(&str, u64); 2] = [("100 kB", 100_000), ("2 MB", 2_000_000)];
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
            println!("  {:13} {name:>6} {median:7.1} ms", contender.name());
            medians.push(median);
        }
        let unmanaged = unmanaged.get_or_insert(medians.clone());
        if contender == Contender::Fairlag {
            for (((name, _), ours), theirs) in FILES.iter().zip(medians).zip(unmanaged) {
                all_met &= SLOWER_PERCENT
                    .judge(&format!("{name}, % slower"), 100.0 * (ours / *theirs - 1.0));
            }
        }
    }
    Ok(all_met)
}
