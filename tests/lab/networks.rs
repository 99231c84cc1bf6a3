//! The lab's networks, without fairlag. A busy machine only ever slows things, so every bound on
//! time here is one that delay cannot break.

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use fairlag_test_support::iperf::{self, Direction};
use fairlag_test_support::web::Site;
use fairlag_test_support::*;

#[test]
fn a_home_is_behind_nat_for_ipv4_only() -> Result<()> {
    let home = Home::new(HomePlan::default())?;
    let (laptop, server) = (
        home.device("laptop")?,
        home.server("server", Path::rtt_ms(2))?,
    );
    let listener = server.enter(|| UdpSocket::bind("[::]:9"))?;
    listener.set_read_timeout(Some(PATIENCE))?;
    let sender = laptop.enter(|| UdpSocket::bind("[::]:0"))?;
    let [outside, _] = home.router.addresses();
    for (address, seen) in server
        .addresses()
        .into_iter()
        .zip([outside, laptop.ipv6.into()])
    {
        sender.send_to(b"hello", (address, 9))?;
        assert_eq!(listener.recv_from(&mut [0; 8])?.1.ip().to_canonical(), seen);
    }
    assert_eq!(attached(&home.router, "lan")?, [""; 0]);
    Ok(())
}

#[test]
fn distance_and_loss_change_at_run_time() -> Result<()> {
    let home = Home::new(HomePlan::default())?;
    let (laptop, server) = (
        home.device("laptop")?,
        home.server("server", Path::rtt_ms(2))?,
    );
    server.set_path(Path {
        loss: 0.15,
        ..Path::rtt_ms(40)
    })?;
    let probes =
        irtt::Flow::start(&laptop, &server, server.ipv6, Duration::from_secs(2))?.finish()?;
    let answered: Vec<_> = probes.iter().filter_map(|probe| probe.rtt).collect();
    assert!((1..probes.len()).contains(&answered.len()), "{probes:?}");
    assert!(
        answered.iter().all(|rtt| rtt.as_millis() >= 39),
        "{answered:?}"
    );
    assert_eq!(server.overflows(), 0);
    Ok(())
}

#[test]
fn each_bottleneck_holds_the_rate_it_was_last_given() -> Result<()> {
    let home = Home::new(HomePlan::default())?;
    let (laptop, server) = (
        home.device("laptop")?,
        home.server("server", Path::rtt_ms(2))?,
    );
    home.down.set_rate(Mbit(4.0))?;
    let site = Site::start(&server, 250_000)?;
    assert!(site.download(&laptop, server.ipv4, "")?.finish()? >= Duration::from_millis(500));
    site.upload(&laptop, server.ipv6)?.finish()?;

    home.up.set_rate(Mbit(8.0))?;
    let start = Instant::now();
    let upload =
        iperf::Server::start(&server, server.ipv4)?.transfer(&laptop, Direction::Up, 1, "")?;
    let bytes = upload.finish()?.bytes;
    assert!((1..=Mbit(8.0).bytes_in(start.elapsed())).contains(&bytes));
    Ok(())
}

#[test]
fn the_nearer_player_wins_every_tick_of_a_direct_match() -> Result<()> {
    let venue = Venue::new(Emulator::default())?;
    let edges = [venue.edge(None)?, venue.edge(Some(Path::rtt_ms(600)))?];
    let rules = GameRules::default();
    let game = Game::start(&venue.game, (venue.game.ipv4, 27015), rules)?;
    let seats = edges.iter().map(|edge| Seat {
        host: &edge.players,
        server: game.address(),
    });
    let players = Players::start(seats, rules)?;
    let score = game.play(players, Duration::from_secs(1), Duration::from_secs(2))?;
    assert_eq!((score.lost, score.doubled, score.damaged), (0, 0, 0));
    assert_eq!(score.firsts, [score.sent / 2, 0]);
    assert!(score.fair_races < score.races);
    Ok(())
}

#[test]
fn a_host_takes_even_its_grandchildren_with_it() -> Result<()> {
    let host = Host::new("host")?;
    let lock = std::env::temp_dir().join(format!("fairlag-test-{}", std::process::id()));
    let file = std::fs::File::create(&lock)?;
    let mut holder = command("setsid --fork flock");
    holder.arg(&lock).args(["sleep", "100"]);
    host.spawn(holder)?.finish(PATIENCE)?;
    let is_free = || Ok(file.try_lock().is_ok() && file.unlock().is_ok());
    wait_until("the lock is held", PATIENCE, || is_free().map(|free| !free))?;
    std::fs::remove_file(lock)?;
    drop(host);
    wait_until("the lock is free", PATIENCE, is_free)
}
