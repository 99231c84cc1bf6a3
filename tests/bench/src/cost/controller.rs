//! The daemon's CPU time and memory.

use std::fmt;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use fairlag_test_support::rig::{count, status};
use fairlag_test_support::{Daemon, Emulator, Home, HomePlan, Mbit, Path, start};

use super::cpu_time;
use super::quiet_downloads::QuietDownloads;
use super::wire::Wire;
use crate::runs::Runs;
use crate::target::Bound::AtMost;

const WARM_UP: Duration = Duration::from_millis(1500);
const LENGTH: Duration = Duration::from_secs(3);
/// A paced flow sends two segments this often, which is 300 kbit/s: enough to count as busy.
const PERIOD: Duration = Duration::from_millis(80);
/// The flows send in this many groups, or more. Larger bursts would have to be spread by holds.
const STEPS: u32 = 125;

#[derive(Clone, Copy, PartialEq)]
enum Load {
    Idle,
    /// Downloads that together take half of the link.
    Paced(u32),
    /// Real downloads that want more than 100 Mbit/s hold. Most acknowledgements are held. Where the
    /// daemon puts them back, the kernel charges it for their whole way through the lab.
    Greedy(u32),
}

struct Usage {
    percent: f64,
    megabytes: f64,
    peak_megabytes: f64,
    held_per_second: f64,
}

pub(super) fn compare_paced(repeats: usize) -> Result<bool> {
    use Load::*;
    let runs = measure(&[Idle, Paced(1000), Paced(10_000)], repeats)?;
    let growth = runs.ratio(Paced(10_000), Paced(1000), |usage| usage.percent);
    Ok(judge(&runs, Idle, 0.1)
        & judge(&runs, Paced(1000), 1.0)
        & AtMost(10.0).judge("times the CPU for ten times the flows", growth))
}

pub(super) fn compare_greedy(repeats: usize) -> Result<bool> {
    let load = Load::Greedy(1000);
    Ok(judge(&measure(&[load], repeats)?, load, 2.0))
}

fn measure(loads: &[Load], repeats: usize) -> Result<Runs<Load, Usage>> {
    println!("\ncontroller: the daemon's CPU time and resident memory");
    let runs = Runs::measure(loads.iter().copied(), repeats, |load| match load {
        Load::Idle => paced(0),
        Load::Paced(flows) => paced(flows),
        Load::Greedy(flows) => greedy(flows),
    })?;
    runs.print(&[
        ("% of a core", |usage| usage.percent, 2),
        ("MB", |usage| usage.megabytes, 1),
        ("peak MB", |usage| usage.peak_megabytes, 1),
        ("held a second", |usage| usage.held_per_second, 0),
    ])?;
    Ok(runs)
}

fn judge(runs: &Runs<Load, Usage>, load: Load, most_percent: f64) -> bool {
    let percent = runs.spread(load, |usage| usage.percent).median;
    let megabytes = runs.spread(load, |usage| usage.megabytes).median;
    AtMost(most_percent).judge(&format!("{load}, % of a core"), percent)
        & AtMost(15.0).judge(&format!("{load}, MB"), megabytes)
}

fn paced(flows: u32) -> Result<Usage> {
    let wire = Wire::new()?;
    let rate = Mbit(f64::from(flows.max(100)) * 0.6);
    let line = format!("gateway --lan lan --down {rate} --up {rate}");
    let daemon = start(&wire.router, &line)?;
    let mut downloads = wire.downloads(0..flows)?;
    let mut due = Instant::now();
    observe(&daemon, flows, |length| {
        let end = Instant::now() + length;
        while due < end {
            due = match flows {
                0 => end,
                _ => due + PERIOD * downloads.advance(flows / STEPS)? / flows,
            };
            sleep(due.saturating_duration_since(Instant::now()));
        }
        Ok(())
    })
}

fn greedy(flows: u32) -> Result<Usage> {
    let home = Home::new(HomePlan {
        down: Mbit(100.0),
        up: Mbit(100.0),
        emulator: Emulator::cheapest()?,
        ..HomePlan::default()
    })?;
    let laptop = home.device("laptop")?;
    let server = home.server("server", Path::rtt_ms(1))?;
    let daemon = start(
        &home.router,
        "gateway --lan lan --down 100mbit --up 100mbit",
    )?;
    let _downloads = QuietDownloads::start(&server, server.ipv4, &laptop, flows)?;
    fairlag_test_support::rig::wait_for_status(&daemon, |status| {
        status["down"]["limited_flows"].as_u64() >= Some(u64::from(flows) * 3 / 4)
    })?;
    observe(&daemon, flows, |length| {
        sleep(length);
        Ok(())
    })
}

/// Measures the daemon while `run_for` keeps `flows` active.
fn observe(
    daemon: &Daemon,
    flows: u32,
    mut run_for: impl FnMut(Duration) -> Result<()>,
) -> Result<Usage> {
    run_for(WARM_UP)?;
    let held = count(daemon, "acks_held")?;
    let (start, before) = (Instant::now(), cpu_time(daemon)?);
    run_for(LENGTH)?;
    let used = cpu_time(daemon)? - before;
    let seconds = start.elapsed().as_secs_f64();
    let memory = std::fs::read_to_string(format!("/proc/{}/status", daemon.id()))?;
    let megabytes = |key: &str| {
        let line = memory.lines().find_map(|line| line.strip_prefix(key));
        let kibibytes = line.context("no memory figures")?.trim_end_matches("kB");
        anyhow::Ok(kibibytes.trim().parse::<f64>()? * 1024e-6)
    };
    let status = status(daemon)?;
    ensure!(
        status["flows"]["active"].as_u64() >= Some(u64::from(flows) * 9 / 10),
        "the daemon does not follow {flows} flows: {status}"
    );
    Ok(Usage {
        percent: 100.0 * used.as_secs_f64() / seconds,
        megabytes: megabytes("VmRSS:")?,
        peak_megabytes: megabytes("VmHWM:")?,
        held_per_second: (count(daemon, "acks_held")? - held) as f64 / seconds,
    })
}

impl fmt::Display for Load {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Idle => formatter.write_str("idle"),
            Self::Paced(flows) => write!(formatter, "{flows} paced flows"),
            Self::Greedy(flows) => write!(formatter, "{flows} greedy flows"),
        }
    }
}
