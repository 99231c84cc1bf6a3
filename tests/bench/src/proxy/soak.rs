//! Players come and go for a long time, and the daemons' memory and descriptors must stay flat.

use std::collections::{HashMap, VecDeque};
use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::Result;
use fairlag_test_support::{Daemon, Edge, Emulator, Host, Path, Signal, Venue, counter};
use nix::sys::socket::{setsockopt, sockopt};

use super::Options;
use super::chain::{Chain, Contender, Layout};
use super::memory::resident_kilobytes;
use crate::target::Bound;

pub(super) const ABOUT: &str =
    "five players a second come, play for 4 s and vanish, for 30 minutes";

const DURATION: Duration = Duration::from_secs(30 * 60);
const TICK: Duration = Duration::from_millis(50);
const TICKS_PER_NEWCOMER: u32 = 4;
const PLAYING: usize = 20;

/// The default idle timeout, and a little. Until then, the tables are still filling.
const MEMORY: Duration = Duration::from_secs(125);
const SAMPLE: Duration = Duration::from_secs(60);

/// A daemon's resident kilobytes and open descriptors.
fn usage(daemon: &Daemon) -> Result<[f64; 2]> {
    let descriptors = fs::read_dir(format!("/proc/{}/fd", daemon.id()))?.count();
    Ok([resident_kilobytes(daemon)?, descriptors as f64])
}

fn socket(host: &Host, port: u16) -> Result<UdpSocket> {
    let socket = host.enter(|| UdpSocket::bind(("0.0.0.0", port)))?;
    socket.set_nonblocking(true)?;
    // This thread reads only once a tick, and on a busy machine less often.
    setsockopt(&socket, sockopt::RcvBufForce, &(16 << 20))?;
    Ok(socket)
}

/// A game, and the players who are in it.
struct Churn {
    game: UdpSocket,
    heard: HashMap<SocketAddr, Instant>,
    players: VecDeque<(UdpSocket, SocketAddr)>,
    random: fastrand::Rng,
    sent: u64,
    delivered: u64,
}

impl Churn {
    fn tick(&mut self) -> Result<()> {
        let mut bytes = [0; 2000];
        while let Ok((_, from)) = self.game.recv_from(&mut bytes) {
            self.heard.insert(from, Instant::now());
            self.delivered += 1;
        }
        self.heard
            .retain(|_, heard| heard.elapsed() < Duration::from_secs(1));
        for player in self.heard.keys() {
            self.game
                .send_to(&bytes[..self.random.usize(..1450)], player)?;
        }
        for (player, proxy) in &self.players {
            while player.recv(&mut bytes).is_ok() {}
            player.send_to(&bytes[..self.random.usize(..1450)], proxy)?;
            self.sent += 1;
        }
        thread::sleep(TICK);
        Ok(())
    }
}

pub(super) fn run(options: &Options) -> Result<bool> {
    let duration = options.duration(DURATION);
    println!("\nsoak: {ABOUT}; {duration:?}");
    let venue = Venue::new(Emulator::cheapest()?)?;
    let edges: [Edge; 2] = [venue.edge(None)?, venue.edge(Some(Path::rtt_ms(40)))?];
    let layout = Layout::of(&venue, &edges, (venue.game.ipv4, 27960).into());
    let mut chain = Chain::start(Contender::Xdp, layout)?;
    let mut churn = Churn {
        game: socket(&venue.game, 27960)?,
        heard: HashMap::new(),
        players: VecDeque::new(),
        random: fastrand::Rng::with_seed(1),
        sent: 0,
        delivered: 0,
    };
    let sample = |chain: &Chain, label: &str| -> Result<Vec<[f64; 2]>> {
        let usages: Vec<_> = chain.daemons.iter().map(usage).collect::<Result<_>>()?;
        println!(
            "  {label:>8}: [kB, descriptors] of the server proxy and the player proxies: {usages:?}"
        );
        Ok(usages)
    };
    let (empty, start) = (sample(&chain, "empty")?, Instant::now());
    let (mut samples, mut next_sample, mut newcomers) = (Vec::new(), MEMORY + SAMPLE, 0);
    while start.elapsed() < duration {
        let edge = &edges[newcomers % 2];
        churn.players.push_front((
            socket(&edge.players, 0)?,
            chain.layout.entrance(Contender::Xdp, &edge.proxy),
        ));
        churn.players.truncate(PLAYING);
        newcomers += 1;
        (0..TICKS_PER_NEWCOMER).try_for_each(|_| churn.tick())?;
        if start.elapsed() >= next_sample {
            for daemon in &mut chain.daemons {
                daemon.json("players")?;
                daemon.signal(Signal::SIGHUP)?;
            }
            thread::sleep(TICK);
            samples.push(sample(&chain, &format!("{} s", next_sample.as_secs()))?);
            next_sample += SAMPLE;
        }
    }
    churn.players.clear();
    let end = Instant::now();
    while end.elapsed() < MEMORY {
        churn.tick()?;
    }
    let after = sample(&chain, "all left")?;
    let overflows = counter(&venue.game, "UdpRcvbufErrors")?;
    println!(
        "  {newcomers} players, {} actions, {overflows} dropped by the game's own socket",
        churn.sent
    );
    for daemon in &chain.daemons {
        println!("\n{}", daemon.inspect("status")?);
    }

    let (first, second) = samples.split_at(samples.len() / 2);
    let peak = |half: &[Vec<[f64; 2]>], daemon: usize, kind: usize| {
        half.iter()
            .map(|sample| sample[daemon][kind])
            .fold(f64::NAN, f64::max)
    };
    let mut met =
        Bound::AtMost(0.0).judge("actions lost", churn.sent.abs_diff(churn.delivered) as f64);
    for (daemon, name) in ["server proxy", "near player proxy", "far player proxy"]
        .iter()
        .enumerate()
    {
        for (kind, what) in ["memory", "descriptors"].iter().enumerate() {
            let growth = 100.0 * (peak(second, daemon, kind) / peak(first, daemon, kind) - 1.0);
            met &= Bound::AtMost(3.0)
                .judge(&format!("{name}, % more {what} in the second half"), growth);
        }
        met &= Bound::AtMost(0.0).judge(
            &format!("{name}, descriptors left over"),
            after[daemon][1] - empty[daemon][1],
        );
    }
    Ok(met)
}
