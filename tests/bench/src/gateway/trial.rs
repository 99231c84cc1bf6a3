//! One contender's run of one scenario: a console plays while a laptop loads the link.

use std::net::IpAddr;
use std::thread::sleep;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, ensure};
use fairlag_test_support::iperf::{self, Direction};
use fairlag_test_support::{
    Emulator, Home, Host, Mbit, Node, PATIENCE, Path, counter, irtt, quic, wait_until,
};

use super::contender::{self, Contender};
use super::scenario::{LATE_START, Load, Scenario};
use super::{Options, meter};

pub(super) const STEPS_PER_SECOND: u32 = 10;
const STEP: Duration = Duration::from_millis(1000 / STEPS_PER_SECOND as u64);
const GAME_RTT_MS: u64 = 20;
const VIDEO_RTT_MS: u64 = 60;
/// The game first runs alone, which shows its round trip on an empty link.
const LEAD_IN: Duration = Duration::from_secs(1);
/// About half of what the game receives in that time.
const LEAD_IN_BYTES: u64 = 4000;
/// More than any run can download.
const ENDLESS: u64 = 50_000_000_000;

/// The kernel's counts of probes, timeouts, repairs of a loss, and copies that were not needed.
const REPAIRS: [&str; 4] = [
    "TcpExtTCPLossProbes",
    "TcpExtTCPTimeouts",
    "TcpExtTCPFastRetrans",
    "TcpExtTCPDSACKRecv",
];

/// What happened, in seconds from the launch of the load.
pub(super) struct Trace {
    /// When each game datagram was sent, and its queueing delay in ms unless it was lost.
    pub(super) game: Vec<(f64, Option<f64>)>,
    /// Capacity, and the rate of frames delivered down and up, in each step.
    pub(super) steps: Vec<[Mbit; 3]>,
    /// For each loaded direction, each flow's name and its goodput during the measurement.
    pub(super) goodputs: Vec<Vec<(String, Mbit)>>,
    pub(super) retransmits: u64,
    /// Why TCP sent segments again: the total of each of `REPAIRS`.
    repairs: Vec<u64>,
    inspections: Vec<String>,
}

struct Traffic {
    laptop: Node,
    servers: Vec<Node>,
    transfers: Vec<iperf::Transfer>,
    quic: Option<quic::Download>,
}

/// An iperf3 server, and the test that it waits for.
type Waiting = (iperf::Server, Direction, usize);

pub(super) fn address(node: &Node, options: &Options) -> IpAddr {
    node.addresses()[usize::from(options.ipv6)]
}

pub(super) fn run(
    scenario: &Scenario,
    contender: Contender,
    options: &Options,
    emulator: Emulator,
) -> Result<Trace> {
    let home = contender::home(scenario, options, emulator)?;
    let (console, game_server) = (
        home.device("console")?,
        home.server("game", Path::rtt_ms(GAME_RTT_MS))?,
    );
    let (mut traffic, waiting, quic) = Traffic::prepare(&home, scenario, options)?;
    let mut daemon = None;
    if !scenario.late {
        daemon = contender.start(&home, scenario, options)?;
    }
    let _video = scenario.medium.map(|_| video(&home, options)).transpose()?;
    let rates = scenario.rates();
    let length = Duration::from_secs(rates.len() as u64);
    let game = irtt::Flow::start(
        &console,
        &game_server,
        address(&game_server, options),
        LEAD_IN + length,
    )?;
    wait_for_game(&console)?;

    let (launch, launch_time) = (Instant::now(), SystemTime::now());
    traffic.launch(waiting, quic, scenario)?;
    let (mut steps, mut inspections, mut before) = (Vec::new(), Vec::new(), None);
    let (mut frames, mut inspection_due) = (traffic.frames()?, Duration::ZERO);
    for (second, &rate) in (0..).zip(&rates) {
        if steps
            .last()
            .is_some_and(|[old, ..]: &[Mbit; 3]| *old != rate)
        {
            for direction in scenario.directions() {
                match direction {
                    Direction::Down => home.down.set_rate(rate)?,
                    Direction::Up => home.up.set_rate(rate)?,
                }
            }
        }
        if scenario.late && second == LATE_START {
            daemon = contender.start(&home, scenario, options)?;
        }
        if second == scenario.settle {
            before = Some(traffic.payloads(scenario)?);
        }
        for _ in 0..STEPS_PER_SECOND {
            let end = STEP * (steps.len() as u32 + 1);
            sleep(end.saturating_sub(launch.elapsed()));
            let (then, old) = std::mem::replace(&mut frames, traffic.frames()?);
            let [down, up] = [0, 1].map(|way| Mbit::of(frames.1[way] - old[way], frames.0 - then));
            steps.push([rate, down, up]);
            if let (Some(daemon), Some(period)) = (&daemon, options.inspect)
                && end >= inspection_due
            {
                inspection_due = end + period;
                for view in ["status", "flows"] {
                    inspections.push(format!(
                        "{view} {:.1} {}",
                        end.as_secs_f64(),
                        daemon.json(view)?
                    ));
                }
            }
        }
    }
    let goodputs = goodputs(before.unwrap_or_default(), traffic.payloads(scenario)?);
    let retransmits = traffic.total("TcpRetransSegs")?;
    let repairs = REPAIRS.iter().filter(|_| options.series);
    let repairs = repairs.map(|name| traffic.total(name));
    let repairs = repairs.collect::<Result<_>>()?;
    traffic
        .transfers
        .iter_mut()
        .try_for_each(iperf::Transfer::ensure_running)?;
    daemon
        .as_mut()
        .map_or(Ok(()), |daemon| daemon.ensure_running())?;
    drop(traffic);
    let game = queueing_delays(&game.finish()?, launch_time)?;
    Ok(Trace {
        game,
        steps,
        goodputs,
        retransmits,
        repairs,
        inspections,
    })
}

/// Waits until a game that has just been started has run alone for a moment.
pub(crate) fn wait_for_game(console: &Host) -> Result<()> {
    let quiet = meter::frame_bytes(&[console])?;
    wait_until("the game runs", PATIENCE, || {
        Ok(meter::frame_bytes(&[console])? > quiet + LEAD_IN_BYTES)
    })
}

/// Starts a video stream and a video chat, which run until they are dropped.
fn video(home: &Home, options: &Options) -> Result<(Node, Vec<iperf::Transfer>)> {
    let (tv, server) = (
        home.device("tv")?,
        home.server("video", Path::rtt_ms(VIDEO_RTT_MS))?,
    );
    let start = |(direction, rate)| {
        let flags = format!("--udp --length 1000 --bitrate {rate}");
        iperf::Server::start(&server, address(&server, options))?
            .transfer(&tv, direction, 3600, &flags)
    };
    let flows = [
        (Direction::Down, "2M"),
        (Direction::Down, "500K"),
        (Direction::Up, "500K"),
    ];
    let transfers = flows.into_iter().map(start).collect::<Result<_>>()?;
    Ok((server, transfers))
}

/// When one direction's flows were read, and the payload that each had received.
type Reading = (Instant, Vec<(String, u64)>);

impl Traffic {
    fn prepare(
        home: &Home,
        scenario: &Scenario,
        options: &Options,
    ) -> Result<(Self, Vec<Waiting>, Option<quic::Server>)> {
        let (mut servers, mut waiting) = (Vec::new(), Vec::new());
        for (index, &rtt) in scenario.rtts.iter().enumerate().take(scenario.flows) {
            let server = home.server("server", Path::rtt_ms(rtt))?;
            let flows = (scenario.flows - index).div_ceil(scenario.rtts.len());
            for &direction in scenario.directions() {
                waiting.push((
                    iperf::Server::start(&server, address(&server, options))?,
                    direction,
                    flows,
                ));
            }
            servers.push(server);
        }
        let mut quic = None;
        if let Load::Quic { ecn } = scenario.load {
            let server = home.server("QUIC server", Path::rtt_ms(scenario.rtts[0]))?;
            if !ecn {
                server.nft(
                    "table inet bleach {
                        chain out {
                            type filter hook output priority 0; ip ecn set not-ect; ip6 ecn set not-ect
                        }
                    }",
                )?;
            }
            quic = Some(quic::Server::start(
                &server,
                address(&server, options),
                &scenario.congestion_control,
            )?);
            servers.push(server);
        }
        let laptop = home.device("laptop")?;
        Ok((
            Self {
                laptop,
                servers,
                transfers: Vec::new(),
                quic: None,
            },
            waiting,
            quic,
        ))
    }

    fn launch(
        &mut self,
        waiting: Vec<Waiting>,
        quic: Option<quic::Server>,
        scenario: &Scenario,
    ) -> Result<()> {
        // The transfers outlast the run, whose end stops them.
        let seconds = u64::from(scenario.settle + scenario.seconds) + 30;
        for (server, direction, flows) in waiting {
            let flags = format!(
                "--parallel {flows} --congestion {}",
                scenario.congestion_control
            );
            self.transfers
                .push(server.transfer(&self.laptop, direction, seconds, &flags)?);
        }
        self.quic = quic
            .map(|server| server.download(&self.laptop, ENDLESS))
            .transpose()?;
        Ok(())
    }

    fn receivers(&self, direction: Direction) -> Vec<&Host> {
        match direction {
            Direction::Down => vec![&self.laptop],
            Direction::Up => self.servers.iter().map(|server| &**server).collect(),
        }
    }

    fn frames(&self) -> Result<(Instant, [u64; 2])> {
        let [down, up] =
            [Direction::Down, Direction::Up].map(|way| meter::frame_bytes(&self.receivers(way)));
        Ok((Instant::now(), [down?, up?]))
    }

    fn payloads(&self, scenario: &Scenario) -> Result<Vec<Reading>> {
        let read = |&direction: &Direction| {
            let mut flows = Vec::from_iter(meter::tcp_payloads(&self.receivers(direction))?);
            // The rest are iperf3's control connections, and the other direction's flows.
            flows.sort_by_key(|(_, bytes)| std::cmp::Reverse(*bytes));
            flows.truncate(scenario.flows);
            flows.sort();
            flows.extend(
                self.quic
                    .as_ref()
                    .map(|quic| ("QUIC".to_owned(), quic.received())),
            );
            Ok((Instant::now(), flows))
        };
        scenario.directions().iter().map(read).collect()
    }

    fn total(&self, name: &str) -> Result<u64> {
        let hosts = self.servers.iter().chain([&self.laptop]);
        hosts.map(|host| counter(host, name)).sum()
    }
}

fn goodputs(before: Vec<Reading>, after: Vec<Reading>) -> Vec<Vec<(String, Mbit)>> {
    let direction = |((start, before), (end, after)): (Reading, Reading)| {
        let flow = |(name, bytes): (String, u64)| {
            let earlier = before.iter().find(|(known, _)| *known == name);
            (
                name,
                Mbit::of(bytes - earlier.map_or(0, |(_, bytes)| *bytes), end - start),
            )
        };
        after.into_iter().map(flow).collect()
    };
    before.into_iter().zip(after).map(direction).collect()
}

/// When each datagram from `launch` on was sent, in seconds, and its queueing delay in ms.
pub(crate) fn queueing_delays(
    probes: &[irtt::Probe],
    launch: SystemTime,
) -> Result<Vec<(f64, Option<f64>)>> {
    let idle = probes.iter().filter(|probe| probe.sent < launch);
    let unloaded = idle.filter_map(|probe| probe.rtt).min().unwrap_or_default();
    ensure!(
        !unloaded.is_zero(),
        "the game did not start before the load"
    );
    let delay = |probe: &irtt::Probe| {
        let sent = probe.sent.duration_since(launch).ok()?;
        let delay = probe
            .rtt
            .map(|rtt| rtt.saturating_sub(unloaded).as_secs_f64() * 1e3);
        Some((sent.as_secs_f64(), delay))
    };
    Ok(probes.iter().filter_map(delay).collect())
}

impl Trace {
    /// The delays of the game's datagrams that were sent between two times, and arrived.
    pub(super) fn delays(&self, from: f64, to: f64) -> impl Iterator<Item = f64> {
        let within = self
            .game
            .iter()
            .filter(move |(sent, _)| (from..to).contains(sent));
        within.filter_map(|(_, delay)| *delay)
    }

    /// Prints the inspections, and the series if it is wanted. Each line starts with its kind.
    pub(super) fn print(&self, series: bool, name: &str) {
        if series {
            println!("series {name}   time capacity   down     up  worst delay");
            for (index, [capacity, down, up]) in (0..).zip(&self.steps) {
                let [from, to] = [index, index + 1].map(|index| (STEP * index).as_secs_f64());
                let delay = self.delays(from, to).fold(f64::NAN, f64::max);
                println!(
                    "series {name} {to:6.1} {:8.1} {:6.1} {:6.1} {delay:6.1}",
                    capacity.0, down.0, up.0
                );
            }
            for (flow, goodput) in self.goodputs.iter().flatten() {
                println!("goodput {name} {:6.2} {flow}", goodput.0);
            }
            for (counter, total) in REPAIRS.iter().zip(&self.repairs) {
                println!("repairs {name} {total:6} {counter}");
            }
        }
        self.inspections.iter().for_each(|line| println!("{line}"));
    }
}
