//! The instructions that a shaper adds to each frame of real downloads, its daemon included.
//!
//! The guest's clock advances one nanosecond for each instruction, so they are the time that was
//! not idle. The hosts and the link are on that machine too, and an unmanaged home shows their part.

use std::fmt;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use fairlag_test_support::rig::status;
use fairlag_test_support::{Host, Mbit, start};

use super::cpu_time;
use super::frames::{CLIENT, SERVER};
use super::quiet_downloads::QuietDownloads;
use crate::runs::Runs;
use crate::shaper::sqm;
use crate::target::Bound;

const RATE: Mbit = Mbit(200.0);
const FLOWS: u32 = 100;
/// The limit is the frames on their way, and 100 ms of queue.
const PATH: &str = "delay 20ms limit 2000";
/// Keeps unmanaged downloads from overflowing that queue, since repairs would count against them.
const UNMANAGED_WINDOW: &str = "window 16000";
const WARM_UP: Duration = Duration::from_millis(2000);
const LENGTH: Duration = Duration::from_secs(1);
const OF_CAKE: Bound = Bound::AtMost(0.25);

#[derive(Clone, Copy, PartialEq)]
enum Router {
    Unmanaged,
    Cake,
    Fairlag,
}

/// Instructions for each frame on the LAN.
struct Cost {
    all: f64,
    daemon: f64,
    frames: f64,
    mbit: f64,
}

pub(super) fn compare(repeats: usize) -> Result<bool> {
    use Router::*;
    println!("\ninstructions: for each frame of {FLOWS} downloads on {RATE}");
    ensure!(
        std::env::var_os("FAIRLAG_CLOCK_SKIPS_IDLE").is_some(),
        "only the guest's clock counts instructions: use scripts/bench --on 6.12"
    );
    let runs = Runs::measure([Unmanaged, Cake, Fairlag], repeats, measure)?;
    runs.print(&[
        ("the whole machine", |it| it.all, 0),
        ("the daemon", |it| it.daemon, 0),
        ("frames a second", |it| it.frames, 0),
        ("Mbit/s", |it| it.mbit, 0),
    ])?;
    let all = |router| runs.spread(router, |it| it.all).median;
    let [ours, cakes] = [Fairlag, Cake].map(|it| all(it) - all(Unmanaged));
    ensure!(cakes > 0.0, "the hosts' own work hides what CAKE adds");
    Ok(OF_CAKE.judge("times what CAKE adds", ours / cakes))
}

fn measure(router: Router) -> Result<Cost> {
    let [server, host, laptop] = ["server", "router", "laptop"].map(Host::new);
    let (server, host, laptop) = (server?, host?, laptop?);
    host.forward()?;
    for (port, end, address) in [("wan", &server, SERVER), ("lan", &laptop, CLIENT)] {
        let [a, b, c, _] = address.octets();
        host.cable(port, end, "eth0")?;
        host.ip(&format!("address add {a}.{b}.{c}.1/24 dev {port}"))?;
        // As on a wire, each frame travels by itself.
        end.ip(&format!(
            "link set eth0 gso_max_segs 1
             address add {address}/24 dev eth0
             route add default via {a}.{b}.{c}.1"
        ))?;
    }
    host.ip(&format!("route add default via {SERVER}"))?;
    server.run(&format!(
        "tc qdisc add dev eth0 root netem rate {RATE} {PATH}"
    ))?;
    let line = format!("gateway --lan lan --hook tc --down {RATE} --up {RATE}");
    let daemon = match router {
        Router::Unmanaged => None,
        Router::Cake => sqm(&host, "wan", RATE, RATE).map(|()| None)?,
        Router::Fairlag => Some(start(&host, &line)?),
    };
    if router == Router::Unmanaged {
        let [a, b, c, _] = CLIENT.octets();
        laptop.ip(&format!(
            "route replace default via {a}.{b}.{c}.1 {UNMANAGED_WINDOW}"
        ))?;
    }
    let _downloads = QuietDownloads::start(&server, SERVER, &laptop, FLOWS)?;
    sleep(WARM_UP);
    let daemon_time = || daemon.as_ref().map_or(Ok(Duration::ZERO), cpu_time);
    let totals = || {
        let table = host.enter(|| std::fs::read_to_string("/proc/thread-self/net/dev"))?;
        let [frames, bytes] = lan_totals(&table).context("the router has no lan")?;
        anyhow::Ok([
            busy_nanos()?,
            daemon_time()?.as_nanos() as f64,
            frames,
            bytes,
        ])
    };
    let before = totals()?;
    sleep(LENGTH);
    let after = totals()?;
    if let Some(daemon) = &daemon {
        let status = status(daemon)?.to_string();
        ensure!(status.contains("scheduled by"), "no scheduler: {status}");
    }
    let [all, daemon, frames, bytes] = std::array::from_fn(|it| after[it] - before[it]);
    Ok(Cost {
        all: all / frames,
        daemon: daemon / frames,
        frames: frames / LENGTH.as_secs_f64(),
        mbit: Mbit::of(bytes as u64, LENGTH).0,
    })
}

/// The frames that `lan` has received and sent, and the bytes that it has sent, from the text of /proc/net/dev.
fn lan_totals(table: &str) -> Option<[f64; 2]> {
    let row = table
        .lines()
        .find_map(|it| it.trim().strip_prefix("lan:"))?;
    let column = |index| row.split_whitespace().nth(index)?.parse::<f64>().ok();
    Some([column(1)? + column(9)?, column(8)?])
}

/// /proc/stat has the same, but only in hundredths of a second.
fn busy_nanos() -> Result<f64> {
    let timers = std::fs::read_to_string("/proc/timer_list")?;
    let nanos = |label| {
        let mut words = timers.split_once(label)?.1.split_whitespace();
        words.find_map(|word| word.parse::<f64>().ok())
    };
    let (now, idle) = (nanos("now at").zip(nanos(".idle_sleeptime"))).context("no idle time")?;
    Ok(now - idle)
}

impl fmt::Display for Router {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(match self {
            Self::Unmanaged => "unmanaged",
            Self::Cake => "CAKE",
            Self::Fairlag => "fairlag",
        })
    }
}
