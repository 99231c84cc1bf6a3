//! Debian's libenet, when a far player joins a near one.

use std::net::SocketAddr;
use std::thread;
use std::time::Duration;

use anyhow::Context;
use fairlag_test_support::{Host, Process, Result, command, wait_for_port};

use crate::rig::{GAME_PORT, Rig, status};

/// The near player is alone for one of ENet's periods and a bit, and the far one stays for four.
const ALONE: Duration = Duration::from_secs(7);
const TOGETHER: Duration = Duration::from_secs(21);

/// The percentage of packets that was lost in the worst 10 s.
fn worst_loss(process: &Process) -> Result<f64> {
    let parse = |line: &str| {
        let (received, highest) = line.split_once(' ')?;
        Some((received.parse::<f64>().ok()?, highest.parse::<f64>().ok()?))
    };
    let seconds = Vec::from_iter(process.stdout().lines().filter_map(parse));
    let loss = |it: &[(f64, f64)]| 100.0 * (1.0 - (it[10].0 - it[0].0) / (it[10].1 - it[0].1));
    let worst = seconds.windows(11).map(loss).reduce(f64::max);
    worst.context("the game has played")
}

/// The worse of the near player's two directions. With no `flags`, there are no proxies.
fn play(flags: Option<&str>, habit: &str) -> Result<f64> {
    let rig = Rig::new("socket", &[10, 120])?;
    let program = rig.venue.game.scratch("enet_peer");
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/proxy/enet_peer.c");
    let built = command("gcc -O1 -o")
        .arg(&program)
        .args([source, "-lenet"])
        .status()?;
    assert!(built.success());
    let peer = |host: &Host, role: &str, to: SocketAddr| {
        let (program, ip, port) = (program.display(), to.ip(), to.port());
        let copy = host.scratch("peer");
        std::fs::copy(program.to_string(), &copy)?;
        host.spawn(command(&format!(
            "/dev/shm/peer {role} {ip} {port} {habit}"
        )))
    };
    let mut game = peer(&rig.venue.game, "server", rig.game_address())?;
    wait_for_port(&mut game, GAME_PORT)?;
    let start = |flags| anyhow::Ok([rig.server(flags)?, rig.edge(0, "")?, rig.edge(1, "")?]);
    let daemons = flags.map(start).transpose()?;
    let join = |edge: usize| {
        let to = flags.map_or(rig.game_address(), |_| rig.edge_address(edge));
        peer(&rig.edges[edge].players, "client", to)
    };
    let mut near = join(0)?;
    thread::sleep(ALONE);
    let mut far = join(1)?;
    thread::sleep(TOGETHER);
    [&mut game, &mut near, &mut far]
        .into_iter()
        .try_for_each(Process::ensure_running)?;
    if let Some([server, ..]) = &daemons {
        let held = status(server)?["matches"][0]["hold_ms"]["p90"].as_f64();
        assert!(held > Some(100.0), "the near player was held: {held:?}");
    }
    let (up, down) = (worst_loss(&game)?, worst_loss(&near)?);
    println!("{habit} game, proxies {flags:?}: lost {up:.1}% up and {down:.1}% down");
    Ok(up.max(down))
}

#[test]
fn far_player_who_joins_costs_the_near_one_under_two_percent_of_their_packets() -> Result<()> {
    for habit in ["plain", "busy"] {
        let cases = [
            None,
            Some("--adjust-enet=false"),
            Some(""),
            Some("--min-wait 130ms"),
        ];
        let [_, unadjusted, default, steady] = thread::scope(|scope| {
            let plays = cases.map(|flags| scope.spawn(move || play(flags, habit)));
            plays.map(|it| it.join().unwrap())
        });
        assert!(unadjusted? > 2.0, "the scene does harm");
        assert!(default? <= 2.0 && steady? <= 2.0);
    }
    Ok(())
}
