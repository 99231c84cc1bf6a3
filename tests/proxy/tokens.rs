//! One public port for many matches: tokens, pings, and the lists of who may call.

use std::fs;
use std::time::{Duration, SystemTime};

use fairlag_test_support::{Result, fairlag, refusal, start};

use crate::rig::{Peer, Rig, at, count, wait_for_count, wait_for_links};

on_both_back_ends!(one_port_routes_by_token_answers_pings_and_keeps_its_lists);

fn one_port_routes_by_token_answers_pings_and_keeps_its_lists(io: &'static str) -> Result<()> {
    let rig = Rig::new(io, &[0, 0])?;
    let (venue, host, public) = (&rig.venue, &rig.edges[0].proxy, rig.edge_address(0));
    let flags = format!(
        "--listen 0.0.0.0:7000-7001 --game {}:8000-8001",
        venue.game.ipv4
    );
    let _server = rig.start(&venue.proxy, &format!("server-proxy {flags}"))?;
    let games = [8000, 8001].map(|port| Peer::new(&venue.game, at(venue.game.ipv4, port)).unwrap());
    let config = host.scratch("fairlag.toml");
    let write = |tokens: [&str; 2]| {
        let mut text = format!(
            "[player-proxy]\nkey-file = {:?}\nio = '{io}'\nworkers = 2\nlisten = '{public}'\n\
             allow = '0.0.0.0/0'\ndeny = ['{}']\n",
            rig.key, rig.edges[1].players.ipv4
        );
        for (port, tokens) in (7000..).zip(tokens) {
            text += &format!("[[player-proxy.match]]\nname = 'm{port}'\ntokens = {tokens}\n");
            text += &format!("upstream = '{}:{port}'\n", venue.proxy.ipv4);
        }
        fs::write(&config, text)
    };
    // These are "abc", "def" and "longer".
    write(["['YWJj', 'ZGVm']", "'bG9uZ2Vy'"])?;
    let line = format!("player-proxy --config {}", config.display());
    let proxy = start(host, &line)?;
    wait_for_links(&proxy);
    let player = rig.player(0)?;
    let play = |token: &str, game: usize| {
        player.send(format!("fire{token}").as_bytes(), public);
        let seat = games[game].expect(b"fire")?;
        games[game].send(b"hit", seat);
        player.expect(b"hit").map(|from| (from, seat))
    };
    let (from, seat) = play("abc", 0)?;
    assert_eq!((from, seat), (public, play("def", 0)?.1));
    play("longer", 1)?;
    player.send(b"firexyz", public);
    wait_for_count(&proxy, "/datagrams/unknown_token", 1);

    let ping = b"QLKN\0\0\0\x09\x07 sent at";
    player.send(ping, public);
    let (reply, _) = player.receive()?;
    assert_eq!(
        (&reply[..17], reply.len()),
        (&b"QLKN\0\x01\0\x19\x07 sent at"[..], 33)
    );
    let sent = Duration::from_nanos(u64::from_be_bytes(reply[25..].try_into()?));
    assert!(SystemTime::UNIX_EPOCH.elapsed()?.abs_diff(sent).as_secs() < 600);

    let banned = rig.player(1)?;
    banned.send(b"fireabc", public);
    banned.send(ping, public);
    wait_for_count(&proxy, "/datagrams/denied", 2);
    assert_eq!(count(&proxy, "/matches/0/players")?, 1);
    assert_eq!(count(&proxy, "/datagrams/pings")?, 1);

    write(["'YWJj'", "'ZGVm'"])?;
    proxy.inspect("reload")?;
    assert_eq!(play("abc", 0)?.1, seat);
    play("def", 1)?;
    player.send(b"firelonger", public);
    wait_for_count(&proxy, "/datagrams/unknown_token", 2);

    write(["'YWJj'", "'YWJj'"])?;
    let message = refusal(host, fairlag(&format!("{line} --check")), 2)?;
    assert!(message.contains("`tokens` of its own"), "{message}");
    Ok(())
}
