//! One contender's run in one home.

use std::fmt;
use std::thread::sleep;
use std::time::{Duration, Instant, SystemTime};

use anyhow::Result;
use fairlag_test_support::iperf::Direction;
use fairlag_test_support::second_line::SecondLine;
use fairlag_test_support::{
    Daemon, Emulator, Home, HomePlan, Host, Mbit, Path, Samples, irtt, start,
};

use super::Options;
use super::activity::Activity;
use super::household::{Household, Kind, Line, Load, Who};
use super::judge::Figures;
use crate::gateway::trial::{queueing_delays, wait_for_game};
use crate::shaper::sqm;

const BUFFER: Duration = Duration::from_millis(100);
const GAME_RTT_MS: u64 = 20;
const GAME_INTERVAL: Duration = Duration::from_millis(10);
/// The game first runs alone, which shows its round trip on an empty link.
const LEAD_IN: Duration = Duration::from_secs(1);

/// From the launch of the loads to the measurement. Learning the rates takes longer.
const SETTLE: Duration = Duration::from_secs(5);
const SETTLE_UNTOLD: Duration = Duration::from_secs(10);

/// The payload's part of a full frame with IPv4 and TCP time stamps.
const PAYLOAD_SHARE: f64 = 1448.0 / 1514.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Contender {
    /// CAKE on each WAN port in both directions
    Cake,
    /// The gateway, told the true rates
    Fairlag,
    /// The gateway, told no rates
    Untold,
}

impl fmt::Display for Contender {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(match self {
            Self::Cake => "CAKE",
            Self::Fairlag => "fairlag",
            Self::Untold => "fairlag, no rates",
        })
    }
}

impl Contender {
    fn start(self, router: &Host, home: &Household, flags: &str) -> Result<Option<Daemon>> {
        let Line { down, up } = home.line;
        let rates = match self {
            Self::Cake => {
                let lines = [&home.line].into_iter().chain(&home.second_line);
                for (port, line) in ["wan", "wan2"].into_iter().zip(lines) {
                    sqm(router, port, line.down, line.up)?;
                }
                return Ok(None);
            }
            Self::Fairlag => format!("--down {down} --up {up}"),
            Self::Untold => String::new(),
        };
        start(router, &format!("gateway --lan lan {rates} {flags}")).map(Some)
    }
}

pub(super) fn run(
    household: &Household,
    contender: Contender,
    options: &Options,
    emulator: Emulator,
) -> Result<Figures> {
    let home = Home::new(HomePlan {
        down: household.line.down,
        up: household.line.up,
        buffer: BUFFER,
        emulator,
    })?;
    let (console, laptop, tv) = (
        home.device("console")?,
        home.device("laptop")?,
        home.device("tv")?,
    );
    let second = (household.second_line).map(|it| SecondLine::new(&home, it.down, it.up, BUFFER));
    let second = second.transpose()?;
    if let Some(line) = &second {
        line.carry(&home, &console)?;
        line.carry(&home, &tv)?;
    }
    let host = |who| match who {
        Who::Router => Host::clone(&home.router),
        Who::Console => Host::clone(&console),
        Who::Laptop => Host::clone(&laptop),
        Who::Tv => Host::clone(&tv),
    };
    let game_server = home.server("game", Path::rtt_ms(GAME_RTT_MS))?;
    let activities = household
        .loads
        .iter()
        .map(|it| Activity::prepare(&home, it, &options.quic_cc, host));
    let mut activities = activities.collect::<Result<Vec<_>>>()?;
    let mut daemon = contender.start(&home.router, household, &options.flags)?;

    // Chunks meet differently in each second, so their times compare only over the same seconds.
    let has_chunks = |it: &Load| matches!(it.kind, Kind::TcpVideo(..) | Kind::QuicVideo(..));
    let is_late = contender == Contender::Untold || household.loads.iter().any(has_chunks);
    let settle = if is_late { SETTLE_UNTOLD } else { SETTLE };
    let end = settle + Duration::from_secs(options.seconds.into());
    let game = irtt::Flow::start_with_interval(
        (&console, &game_server),
        game_server.ipv4.into(),
        LEAD_IN + end,
        GAME_INTERVAL,
    )?;
    wait_for_game(&console)?;
    let (launch, launch_time) = (Instant::now(), SystemTime::now());
    activities.iter_mut().try_for_each(Activity::launch)?;
    let mut inspections = Vec::new();
    let mut wait_until = |time: Duration| -> Result<()> {
        while let (Some(daemon), Some(period)) = (&daemon, options.inspect)
            && launch.elapsed() + period < time
        {
            sleep(period);
            for view in ["status", "flows"] {
                let at = launch.elapsed().as_secs_f64();
                inspections.push(format!("{view} {at:.1} {}", daemon.json(view)?));
            }
        }
        sleep(time.saturating_sub(launch.elapsed()));
        Ok(())
    };
    let read = |activity: &Activity| Ok((activity.bytes()?, Instant::now()));
    wait_until(settle)?;
    let before = activities.iter().map(read).collect::<Result<Vec<_>>>()?;
    for activity in &activities {
        activity.take_chunks();
        activity.take_lost();
    }
    wait_until(end)?;

    let mut figures = Figures::default();
    let (mut chunks, mut by_line) = (Vec::new(), [0.0; 2]);
    for (activity, (old, then)) in activities.iter_mut().zip(before) {
        let (bytes, now) = read(activity)?;
        let rate = Mbit::of(bytes.saturating_sub(old), now - then).0;
        match activity.direction() {
            Direction::Down => figures.down += rate,
            Direction::Up => figures.up += rate,
        }
        by_line[usize::from(activity.load.who == Who::Tv)] += rate / PAYLOAD_SHARE;
        chunks.extend(activity.take_chunks());
        figures.call_lost += activity.take_lost() as f64;
        activity.ensure_running()?;
    }
    daemon.iter_mut().try_for_each(|it| it.ensure_running())?;
    drop(activities);
    figures.chunk =
        chunks.iter().map(Duration::as_secs_f64).sum::<f64>() * 1e3 / chunks.len() as f64;
    figures.emptier_line = household.second_line.map_or(f64::NAN, |second| {
        100.0 * (by_line[0] / household.line.down.0).min(by_line[1] / second.down.0)
    });
    let probes = queueing_delays(&game.finish()?, launch_time)?;
    let measured = settle.as_secs_f64()..end.as_secs_f64();
    let within = || probes.iter().filter(|(sent, _)| measured.contains(sent));
    let delays: Samples = within().filter_map(|(_, delay)| *delay).collect();
    [figures.p50, figures.p99] = [50.0, 99.0].map(|it| delays.percentile(it));
    figures.game_lost = within().filter(|(_, delay)| delay.is_none()).count() as f64;
    if options.series {
        print_series(contender, &probes);
    }
    inspections.iter().for_each(|line| println!("{line}"));
    Ok(figures)
}

/// Prints a line for each second, with the worst delay in each tenth of it.
fn print_series(contender: Contender, probes: &[(f64, Option<f64>)]) {
    for second in probes.chunk_by(|a, b| a.0 as u64 == b.0 as u64) {
        print!("series {contender} {:3}", second[0].0 as u64);
        for tenth in second.chunk_by(|a, b| (a.0 * 10.0) as u64 == (b.0 * 10.0) as u64) {
            let worst = tenth.iter().filter_map(|it| it.1).fold(f64::NAN, f64::max);
            print!(" {worst:5.1}");
        }
        println!();
    }
}
