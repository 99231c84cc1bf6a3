//! How the game learns each player's own address.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};

use fairlag_test_support::{PATIENCE, Result, refusal, unprivileged};

use crate::rig::{GAME_PORT, Peer, Rig, at, count};

on_both_back_ends!(transparent_game_on_another_host_sees_the_players_own_address);

/// A header of the PROXY protocol for IPv4, whose `transport` is 1 for TCP and 2 for UDP.
pub(crate) fn proxy_header(transport: u8, from: SocketAddr, to: SocketAddr) -> Vec<u8> {
    let (SocketAddr::V4(from), SocketAddr::V4(to)) = (from, to) else {
        panic!("the test uses IPv4");
    };
    let parts: [&[u8]; 6] = [
        b"\r\n\r\n\0\r\nQUIT\n\x21",
        &[0x10 | transport, 0, 12],
        &from.ip().octets(),
        &to.ip().octets(),
        &from.port().to_be_bytes(),
        &to.port().to_be_bytes(),
    ];
    parts.concat()
}

#[test]
fn proxy_protocol_header_comes_before_the_first_datagram_or_every_one() -> Result<()> {
    for (flag, is_repeated) in [
        ("--proxy-protocol", false),
        ("--proxy-protocol=every", true),
    ] {
        let rig = Rig::new("socket", &[0])?;
        let _daemons = (rig.server(flag)?, rig.edge(0, "")?);
        let (game, player) = (rig.game()?, rig.player(0)?);
        let header = proxy_header(2, player.address(), rig.game_address());
        for has_header in [true, is_repeated] {
            player.send(b"fire", rig.edge_address(0));
            let header = if has_header { &header[..] } else { &[] };
            game.send(b"hit", game.expect(&[header, b"fire"].concat())?);
            player.expect(b"hit")?;
        }
    }
    Ok(())
}

fn transparent_game_on_another_host_sees_the_players_own_address(io: &'static str) -> Result<()> {
    let rig = Rig::new(io, &[0])?;
    let (proxy, game) = (&rig.venue.proxy, &rig.venue.game);
    // The game's host needs the proxy's as a neighbour, to which it can route its answers.
    proxy.cable("back", game, "back")?;
    proxy.ip(&format!(
        "address add 192.168.9.1/24 dev back\n\
         rule add from 192.168.9.2 iif back sport {GAME_PORT} lookup 100\n\
         route add local default dev lo table 100"
    ))?;
    game.ip(&format!(
        "address add 192.168.9.2/24 dev back\n\
         rule add from 192.168.9.2 sport {GAME_PORT} lookup 100\n\
         route add default via 192.168.9.1 table 100"
    ))?;
    let address = at([192, 168, 9, 2], GAME_PORT);
    expect_own_address(
        &rig,
        &Peer::new(game, address)?,
        game.enter(|| TcpListener::bind(address))?,
    )
}

#[test]
fn transparent_game_on_the_same_host_sees_the_players_own_address() -> Result<()> {
    let rig = Rig::new("xdp", &[0])?;
    let host = &rig.venue.proxy;
    host.ip("rule add from 127.0.0.1 iif lo lookup 100\nroute add local default dev lo table 100")?;
    let address = at([127, 0, 0, 1], GAME_PORT);
    expect_own_address(
        &rig,
        &Peer::new(host, address)?,
        host.enter(|| TcpListener::bind(address))?,
    )
}

fn expect_own_address(rig: &Rig, game: &Peer, listener: TcpListener) -> Result<()> {
    let server = rig.server_at(rig.tunnel_address(), game.address(), "--transparent --tcp")?;
    let _edge = rig.edge(0, "--tcp")?;
    let (player, edge) = (rig.player(0)?, rig.edge_address(0));
    for _ in 0..5 {
        assert_eq!(player.echo(edge, game, b"fire")?, player.address());
    }
    assert_eq!(count(&server, "/matches/0/events/not_transparent")?, 0);

    let mut client = rig.edges[0].players.enter(|| TcpStream::connect(edge))?;
    client.set_read_timeout(Some(PATIENCE))?;
    let (mut accepted, from) = crate::streams::accept(&listener)?;
    assert_eq!(from.ip(), player.address().ip());
    accepted.write_all(b"hi")?;
    Ok(client.read_exact(&mut [0; 2])?)
}

#[test]
fn transparent_without_the_right_to_is_refused() -> Result<()> {
    let rig = Rig::new("socket", &[])?;
    let key = rig.key.display();
    let flags = format!("--listen 0.0.0.0:7000 --game 127.0.0.1:9 --key-file {key} --transparent");
    let command = unprivileged(&format!("server-proxy {flags}"));
    assert!(refusal(&rig.venue.proxy, command, 1)?.contains("CAP_NET_RAW"));
    Ok(())
}
