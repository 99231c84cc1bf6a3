//! Events a second from one client to a hundred, through one real relay or through NATS. The sender
//! keeps a fixed number on their way, so none is lost or dropped, and the rate finds its own level.

use std::fs;
use std::net::UdpSocket;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use fairlag_client::{Client, GameEvent, Grant, Keyring, Kind, Notice, Region, Token};
use fairlag_net::clock::now;
use fairlag_test_support::mesh::{Leg, Mesh};
use fairlag_test_support::{PATIENCE, binary};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};

use super::Options;
use super::nats::{self, NatsClient};
use crate::runs::Runs;
use crate::target::Bound::AtLeast;

const PLAYERS: usize = 100;
const REGION: Region = Region(1);
pub(super) const PAYLOAD: [u8; 32] = [0; 32];

/// Events on their way. They fit a player's socket buffer.
const IN_FLIGHT: u64 = 128;

const WARM_UP: Duration = Duration::from_millis(300);
const MEASURED: Duration = Duration::from_secs(2);

const NATS: &str = "nats-server";
const SIGNED: &str = "--io xdp";
const UNSIGNED: &str = "--io xdp --unsigned";
/// A relay has one worker, so a second worker is a second relay, with half of the subscribers.
const TWO_RELAYS: &str = "--io xdp, two relays";
const WITH_TOKENS: &str = "--io xdp --token-key-file";

struct Figures {
    events_per_second: f64,
    /// The share of a core that the servers' processes took, with the kernel's work on their packets.
    busy: f64,
}

impl Figures {
    fn deliveries_per_cpu_second(&self) -> f64 {
        self.events_per_second * PLAYERS as f64 / self.busy
    }
}

pub(super) trait Subscriber {
    fn descriptor(&self) -> BorrowedFd<'_>;
    /// How many it has had, once it has subscribed.
    fn events(&self) -> Option<u64>;
    fn publish(&mut self) -> Result<()>;
    /// Whether it has something to send.
    fn is_due(&self) -> bool;
    /// Reads what has come, and sends what is due.
    fn serve(&mut self) -> Result<()>;
}

struct Player {
    client: Client,
    socket: UdpSocket,
    events: Option<u64>,
}

impl Subscriber for Player {
    fn descriptor(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }

    fn events(&self) -> Option<u64> {
        self.events
    }

    fn publish(&mut self) -> Result<()> {
        self.client.publish(&GameEvent {
            kind: Kind::Plain,
            region: REGION,
            entity: self.client.entity(0),
            vector: None,
            payload: &PAYLOAD,
        })?;
        Ok(())
    }

    fn is_due(&self) -> bool {
        self.client.next_transmit() <= now()
    }

    fn serve(&mut self) -> Result<()> {
        let (mut buffer, now) = ([0; 2048], now());
        while let Ok(length) = self.socket.recv(&mut buffer) {
            self.client.receive(&buffer[..length], now);
        }
        while let Some(notice) = self.client.next_notice() {
            match notice {
                Notice::Subscribed(..) => self.events = self.events.or(Some(0)),
                Notice::Event { .. } => *self.events.get_or_insert(0) += 1,
                _ => {}
            }
        }
        while let Some(bytes) = self.client.transmit(now) {
            let _ = self.socket.send(bytes);
        }
        Ok(())
    }
}

/// The time for which the processes' threads have run.
fn run_time(processes: &[u32]) -> Result<Duration> {
    let mut nanos = 0;
    for process in processes {
        for task in fs::read_dir(format!("/proc/{process}/task"))? {
            let text = fs::read_to_string(task?.path().join("schedstat"))?;
            let first = text.split(' ').next().context("no run time")?;
            nanos += first.parse::<u64>()?;
        }
    }
    Ok(Duration::from_nanos(nanos))
}

/// The first of the `peers` publishes too.
fn measure(servers: &[u32], peers: &mut [impl Subscriber]) -> Result<Figures> {
    let epoll = Epoll::new(EpollCreateFlags::empty())?;
    for (peer, number) in peers.iter().zip(0..) {
        epoll.add(
            peer.descriptor(),
            EpollEvent::new(EpollFlags::EPOLLIN, number),
        )?;
    }
    let (mut published, mut ready) = (0, [EpollEvent::empty(); PLAYERS]);
    let mut play = |length: Duration| -> Result<u64> {
        let end = now() + length;
        loop {
            let arrived = peers.iter().map(Subscriber::events).min().flatten();
            if now() >= end {
                return Ok(arrived.unwrap_or(0));
            }
            while arrived.is_some_and(|arrived| published < arrived + IN_FLIGHT) {
                peers[0].publish()?;
                published += 1;
            }
            peers[0].serve()?;
            let mut due = peers.iter_mut().filter(|it| it.is_due());
            due.try_for_each(Subscriber::serve)?;
            let count = epoll.wait(&mut ready, 1_u8)?;
            for event in &ready[..count] {
                peers[event.data() as usize].serve()?;
            }
        }
    };
    let give_up = now() + PATIENCE;
    while play(WARM_UP)? == 0 {
        ensure!(now() < give_up, "no event came through");
    }
    let (first, start, ran) = (play(WARM_UP)?, now(), run_time(servers)?);
    let events = play(MEASURED)? - first;
    let elapsed = now() - start;
    Ok(Figures {
        events_per_second: events as f64 / elapsed.as_secs_f64(),
        busy: (run_time(servers)? - ran).div_duration_f64(elapsed),
    })
}

fn client(number: u8, token_keys: Option<&Keyring>) -> Result<Client> {
    let seed = [number; 32];
    let Some(keys) = token_keys else {
        return Ok(Client::new(seed));
    };
    let mut grant = Grant::new(number.to_string(), SystemTime::now() + 10 * PATIENCE);
    grant.read.push(REGION.0..=REGION.0);
    grant.write.clone_from(&grant.read);
    Ok(Client::with_token(Token::issue(keys, &grant, seed)?, seed))
}

fn trial(contender: &str) -> Result<Figures> {
    let (sites, own_flags) = match contender {
        TWO_RELAYS => (2, SIGNED),
        flags => (1, flags),
    };
    let mesh = Mesh::new(&binary(), &vec![Leg::default(); sites])?;
    let hosts = (0..sites).map(|site| mesh.attach(site, Leg::default()));
    let hosts = hosts.collect::<Result<Vec<_>>>()?;
    if contender == NATS {
        let server = nats::start(&mesh.hosts[0])?;
        let peers = (0..PLAYERS).map(|_| NatsClient::connect(&hosts[0], &mesh.hosts[0]));
        return measure(&[server.id()], &mut peers.collect::<Result<Vec<_>>>()?);
    }
    let mut flags = format!("--max-rate 1000000 {own_flags}");
    let mut token_keys = None;
    if contender == WITH_TOKENS {
        flags += &format!(" {}", mesh.key.display());
        token_keys = Some(Keyring::parse(&fs::read_to_string(&mesh.key)?)?);
    }
    let relays = mesh.start_all(&flags)?;
    let player = |number: usize| {
        let (site, host) = (number % sites, &hosts[number % sites]);
        let mut client = client(number as u8, token_keys.as_ref())?;
        client.subscribe(REGION)?;
        let socket = host.enter(|| UdpSocket::bind((host.ipv4, 0)))?;
        socket.connect(mesh.address(site))?;
        socket.set_nonblocking(true)?;
        Ok(Player {
            client,
            socket,
            events: None,
        })
    };
    let mut players = (0..PLAYERS).map(player).collect::<Result<Vec<_>>>()?;
    measure(
        &Vec::from_iter(relays.iter().map(|it| it.id())),
        &mut players,
    )
}

pub(super) fn run(options: &Options) -> Result<bool> {
    let contenders = [
        SIGNED,
        UNSIGNED,
        WITH_TOKENS,
        TWO_RELAYS,
        "--io socket",
        "--io socket --unsigned",
        NATS,
    ];
    let runs = Runs::measure(contenders, options.repeats, trial)?;
    runs.print(&[
        ("events/s", |it| it.events_per_second, 0),
        ("server's core %", |it| it.busy * 100.0, 0),
        (
            "million deliveries per CPU second",
            |it| it.deliveries_per_cpu_second() / 1e6,
            2,
        ),
    ])?;
    let signing = runs.ratio(SIGNED, UNSIGNED, |it| it.events_per_second);
    let against_nats = runs.ratio(WITH_TOKENS, NATS, Figures::deliveries_per_cpu_second);
    Ok(AtLeast(0.8).judge("signed against unsigned", signing)
        & AtLeast(1.0).judge(
            "signed and with tokens, against NATS for its CPU",
            against_nats,
        ))
}
