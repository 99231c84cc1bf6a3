//! The frames that some cores forward in a second. Each core also makes and discards its frames, so
//! it stands for one queue of a NIC.
//!
//! Each router takes turns with a plain one every few milliseconds, since the speed of a shared
//! machine changes by more than the difference between them.

use std::time::{Duration, Instant};
use std::{fmt, io, thread};

use anyhow::{Result, ensure};
use aya::programs::XdpMode;
use fairlag_test_support::rig::count;
use fairlag_test_support::{Mbit, start};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

use super::cpu_time;
use super::programs::Floor;
use super::wire::{Downloads, Wire};
use crate::runs::Runs;
use crate::shaper::{htb, shape};
use crate::target::Bound;

const FLOWS: u32 = 32;
const TURN: Duration = Duration::from_millis(10);
const WARM_UP_TURNS: u32 = 10;
const TURNS: u32 = 40;
/// More than one core forwards, so that no shaper waits.
const RATE: Mbit = Mbit(30_000.0);
const OF_ROUTING: Bound = Bound::AtLeast(92.0);

#[derive(Clone, Copy, PartialEq)]
enum Router {
    Htb,
    /// Shows what XDP itself costs on veth, which has to copy each frame for it.
    EmptyXdp,
    Fairlag(&'static str),
}

pub(super) fn compare(cores: usize, repeats: usize) -> Result<bool> {
    use Router::*;
    println!(
        "\nforwarding: {FLOWS} downloads on each of {cores} core(s), two full frames to an ACK"
    );
    let routers = [Htb, Fairlag("tc"), EmptyXdp, Fairlag("xdp")];
    let allowed = sched_getaffinity(Pid::from_raw(0))?;
    let is_allowed = |core: &usize| allowed.is_set(*core) == Ok(true);
    let chosen = Vec::from_iter((0..CpuSet::count()).filter(is_allowed).take(cores));
    ensure!(chosen.len() == cores, "this takes {cores} cores");
    let runs = join(
        thread::spawn(move || {
            // Every thread and process that this one starts inherits the cores.
            pin(&chosen)?;
            Runs::measure(routers, repeats, |it| beside_plain_routing(it, &chosen))
        })
        .join(),
    )?;
    let percent = |rates: &Rates| 100.0 * rates.own / rates.plain;
    runs.print(&[
        ("thousand frames/s", |rates| rates.own / 1e3, 0),
        ("plain routing's", |rates| rates.plain / 1e3, 0),
        ("% of that", percent, 1),
        (
            "ns more each",
            |rates| 1e9 / rates.own - 1e9 / rates.plain,
            0,
        ),
    ])?;
    let mut all_met = true;
    for router in routers.into_iter().filter(|it| matches!(it, Fairlag(_))) {
        let name = format!("{router}, % of plain routing");
        all_met &= OF_ROUTING.judge(&name, runs.spread(router, percent).median);
    }
    Ok(all_met)
}

fn pin(cores: &[usize]) -> Result<()> {
    let mut set = CpuSet::new();
    cores.iter().try_for_each(|core| set.set(*core))?;
    Ok(sched_setaffinity(Pid::from_raw(0), &set)?)
}

fn join<T>(outcome: thread::Result<T>) -> T {
    outcome.unwrap_or_else(|cause| std::panic::resume_unwind(cause))
}

/// Frames a second.
struct Rates {
    own: f64,
    plain: f64,
}

/// Sends on each core for one turn. Adds to the cores' `time`, and to the acknowledgements sent.
fn take_turn(
    downloads: &mut [Downloads],
    cores: &[usize],
    (time, acks): &mut (Duration, u64),
) -> Result<()> {
    let send = |downloads: &mut Downloads, core: usize| {
        pin(&[core])?;
        let (start, mut acks) = (Instant::now(), 0);
        while start.elapsed() < TURN {
            acks += u64::from(downloads.advance(FLOWS)?);
        }
        anyhow::Ok((start.elapsed(), acks))
    };
    thread::scope(|scope| {
        let pairs = downloads.iter_mut().zip(cores);
        let senders = Vec::from_iter(pairs.map(|(it, &core)| scope.spawn(move || send(it, core))));
        senders.into_iter().try_for_each(|sender| {
            let (taken, sent) = join(sender.join())?;
            (*time, *acks) = (*time + taken, *acks + sent);
            Ok(())
        })
    })
}

fn beside_plain_routing(router: Router, cores: &[usize]) -> Result<Rates> {
    let plain = Wire::new()?;
    let wire = Wire::new()?;
    let (mut daemon, mut _programs) = (None, None);
    match router {
        Router::Htb => {
            let qdiscs = ["wan", "wan-in"].map(|port| htb(port, RATE, "burst 1m cburst 1m"));
            shape(&wire.router, &qdiscs.concat())?;
        }
        Router::EmptyXdp => {
            let mut programs = Floor::load(false, false)?;
            let xdp = programs.xdp()?;
            wire.router
                .enter(|| xdp.attach("lan", XdpMode::Driver).map_err(io::Error::other))?;
            _programs = Some(programs);
        }
        Router::Fairlag(hook) => {
            let line = format!("gateway --lan lan --hook {hook} --down {RATE} --up {RATE}");
            daemon = Some(start(&wire.router, &line)?);
        }
    }
    let open = |wire: &Wire| {
        let flows = (0..cores.len() as u32).map(|core| core * FLOWS..(core + 1) * FLOWS);
        flows
            .map(|it| wire.downloads(it))
            .collect::<Result<Vec<_>>>()
    };
    let mut downloads = [open(&wire)?, open(&plain)?];
    let daemon_time = || daemon.as_ref().map_or(Ok(Duration::ZERO), cpu_time);
    let mut run = |turns| {
        let [mut own, mut other] = [(Duration::ZERO, 0); 2];
        for _ in 0..turns {
            take_turn(&mut downloads[0], cores, &mut own)?;
            let before = daemon_time()?;
            take_turn(&mut downloads[1], cores, &mut other)?;
            // The daemon also runs in the plain router's turns.
            let stolen = daemon_time()? - before;
            (own.0, other.0) = (own.0 + stolen, other.0.saturating_sub(stolen));
        }
        anyhow::Ok([own, other])
    };
    run(WARM_UP_TURNS)?;
    let before = [wire.delivered()?, plain.delivered()?];
    let [(own_time, acks), (plain_time, _)] = run(TURNS)?;
    let rate =
        |frames: u64, time: Duration| (frames * cores.len() as u64) as f64 / time.as_secs_f64();
    let rates = Rates {
        own: rate(wire.delivered()? - before[0], own_time),
        plain: rate(plain.delivered()? - before[1], plain_time),
    };
    if let Some(daemon) = &daemon {
        let rewritten = count(daemon, "windows_rewritten")?;
        ensure!(rewritten >= acks, "{rewritten} windows of {acks} were cut");
    }
    Ok(rates)
}

impl fmt::Display for Router {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Htb => formatter.write_str("HTB through ifb"),
            Self::EmptyXdp => formatter.write_str("an empty XDP program"),
            Self::Fairlag(hook) => write!(formatter, "fairlag --hook {hook}"),
        }
    }
}
