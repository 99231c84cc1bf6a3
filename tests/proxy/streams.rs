//! Games that have TCP, or several ports.

use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::thread;

use anyhow::Context;
use fairlag_test_support::{Host, PATIENCE, Result, fairlag, refusal};

use crate::addresses::proxy_header;
use crate::rig::{Peer, Rig, at, keygen, status, wait_for, wait_for_links, wait_for_log};

pub(crate) fn accept(listener: &TcpListener) -> Result<(TcpStream, SocketAddr)> {
    listener.set_nonblocking(true)?;
    let mut accepted = None;
    wait_for("a connection reaches the game", || {
        accepted = listener.accept().ok();
        Ok(accepted.is_some())
    });
    let (stream, from) = accepted.context("it came")?;
    stream.set_read_timeout(Some(PATIENCE))?;
    Ok((stream, from))
}

fn connect(host: &Host, address: SocketAddr) -> Result<TcpStream> {
    let stream = host.enter(|| TcpStream::connect(address))?;
    stream.set_read_timeout(Some(PATIENCE))?;
    Ok(stream)
}

fn read_all(mut stream: &TcpStream) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    stream.read_to_end(&mut bytes).map(|_| bytes)
}

/// Whether the proxy resets a connection from `host`, at once or after accepting it.
fn is_reset(host: &Host, address: SocketAddr) -> bool {
    let read = connect(host, address).and_then(|stream| Ok(read_all(&stream)?));
    let is_reset = |error: &std::io::Error| error.kind() == ErrorKind::ConnectionReset;
    read.is_err_and(|error| error.downcast_ref().is_some_and(is_reset))
}

#[test]
fn each_port_of_a_range_carries_udp_and_tcp_to_its_own_port_of_the_game() -> Result<()> {
    let rig = Rig::new("xdp", &[0])?;
    let (venue, edge) = (&rig.venue, &rig.edges[0]);
    let game = format!("{}:3456-3458", venue.game.ipv4);
    let upstream = format!("{}:7000-7002", venue.proxy.ipv4);
    let flags = format!("server-proxy --listen {upstream} --game {game} --tcp");
    let _server = rig.start(&venue.proxy, &flags)?;
    let flags = format!("player-proxy --listen [::]:2456-2458 --upstream {upstream} --tcp");
    let proxy = rig.start(&edge.proxy, &flags)?;
    wait_for_links(&proxy);
    let upload = Vec::from_iter((0..1_000_000_u32).map(|it| (it % 251) as u8));
    for port in 2456..=2458 {
        let (public, game) = (at(edge.proxy.ipv4, port), at(venue.game.ipv4, port + 1000));
        rig.player(0)?
            .echo(public, &Peer::new(&venue.game, game)?, b"fire")?;

        let listener = venue.game.enter(|| TcpListener::bind(game))?;
        let client = connect(&edge.players, public)?;
        let (server, _) = accept(&listener)?;
        // The game answers only after the client has closed its half.
        thread::scope(|scope| {
            scope.spawn(|| {
                (&client).write_all(&upload).unwrap();
                client.shutdown(Shutdown::Write).unwrap();
            });
            assert!(read_all(&server).unwrap() == upload);
        });
        (&server).write_all(b"saved")?;
        drop(server);
        assert_eq!(read_all(&client)?, b"saved");
    }
    Ok(())
}

#[test]
fn tcp_names_the_player_and_needs_the_key_the_lists_and_a_game() -> Result<()> {
    let mut rig = Rig::new("socket", &[0, 0])?;
    let server = rig.server("--tcp --proxy-protocol")?;
    let denied = rig.edges[1].players.ipv4;
    let edge = rig.edge(0, &format!("--tcp --deny {denied}"))?;
    assert!(is_reset(&rig.edges[0].players, rig.edge_address(0)));
    wait_for_log(&server, "check that the game listens on TCP", 1);

    let game = rig.game_address();
    let listener = rig.venue.game.enter(|| TcpListener::bind(game))?;
    let client = connect(&rig.edges[0].players, rig.edge_address(0))?;
    client.shutdown(Shutdown::Write)?;
    let header = proxy_header(1, client.local_addr()?, game);
    assert_eq!(read_all(&accept(&listener)?.0)?, header);

    assert!(is_reset(&rig.edges[1].players, rig.edge_address(0)));
    rig.key = keygen(&rig.venue.proxy)?;
    let _stranger = rig.unlinked_edge(1, rig.edge_address(1), rig.tunnel_address(), "--tcp")?;
    assert!(is_reset(&rig.edges[1].players, rig.edge_address(1)));
    assert_eq!(status(&edge)?["tcp"]["denied"], 1);
    assert_eq!(status(&server)?["tcp"]["forged"], 1);
    assert!(listener.accept().is_err());
    Ok(())
}

#[test]
fn options_that_cannot_go_together_are_refused_with_the_cause() -> Result<()> {
    let rig = Rig::new("socket", &[])?;
    let server = "server-proxy --listen 0.0.0.0:7000-7002 --game";
    let player = "player-proxy --listen 0.0.0.0:7000 --upstream 127.0.0.1:9";
    for (command, flags, cause) in [
        (server, "127.0.0.1:8000-8001", "ranges of one length"),
        (server, "127.0.0.1:8002-8000", "the lower first"),
        (server, "127.0.0.1:7001-7003", "this proxy itself"),
        (
            server,
            "127.0.0.1:9 --min-wait 9ms --max-wait 8ms",
            "longer than",
        ),
        (
            server,
            "127.0.0.1:9 --min-wait 9ms --observe",
            "holds nothing",
        ),
        (player, "--tokens NDU2 --tcp", "TCP has no tokens"),
        (player, "--tokens 4_5", "in base64"),
    ] {
        let line = format!("{command} {flags} --key-file {} --check", rig.key.display());
        let message = refusal(&rig.venue.proxy, fairlag(&line), 2)?;
        assert!(message.contains(cause), "{message}");
    }
    Ok(())
}
