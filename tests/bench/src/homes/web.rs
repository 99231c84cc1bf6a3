//! Loads that come in pieces: fetches and chunks of video.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use anyhow::Result;
use fairlag_test_support::{Host, Node, PATIENCE, quic};

use super::activity::Tally;

const BUFFER_BYTES: usize = 1 << 16;

/// Answers each byte that a client sends with `bytes` of its own, and gives its port.
fn serve(server: &Node, bytes: usize) -> Result<u16> {
    let listener = server.enter(|| TcpListener::bind("0.0.0.0:0"))?;
    let port = listener.local_addr()?.port();
    let answer = Arc::new(vec![0; bytes]);
    thread::spawn(move || {
        for mut client in listener.incoming().flatten() {
            let answer = answer.clone();
            thread::spawn(move || {
                while client.read_exact(&mut [0]).is_ok() && client.write_all(&answer).is_ok() {}
            });
        }
    });
    Ok(port)
}

fn request(stream: &mut TcpStream, mut bytes: usize, tally: &Tally) -> io::Result<()> {
    let mut buffer = vec![0; BUFFER_BYTES];
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(&[0])?;
    while bytes > 0 && tally.is_running() {
        let length = stream.read(&mut buffer)?;
        if length == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        tally.note_bytes(length as u64);
        bytes -= length;
    }
    Ok(())
}

/// Runs `fetch` at the start of each period, and times it.
fn play(period: Duration, tally: &Tally, mut fetch: impl FnMut() -> Result<()>) -> Result<()> {
    while tally.is_running() {
        let start = Instant::now();
        fetch()?;
        tally.note_chunk(start.elapsed());
        sleep(period.saturating_sub(start.elapsed()));
    }
    Ok(())
}

pub(super) fn fetches(
    client: &Host,
    server: &Node,
    (at_a_time, bytes): (usize, usize),
    tally: &Arc<Tally>,
) -> Result<()> {
    let address = (server.ipv4, serve(server, bytes)?);
    for _ in 0..at_a_time {
        let client = client.clone();
        tally.spawn(move |tally| {
            client.enter(|| {
                while tally.is_running() {
                    request(&mut TcpStream::connect(address)?, bytes, tally)?;
                }
                Ok(())
            })
        });
    }
    Ok(())
}

pub(super) fn tcp_video(
    client: &Host,
    server: &Node,
    (bytes, period): (usize, Duration),
    tally: &Arc<Tally>,
) -> Result<()> {
    let address = (server.ipv4, serve(server, bytes)?);
    let mut stream = client.enter(|| TcpStream::connect(address))?;
    tally.spawn(move |tally| play(period, tally, || Ok(request(&mut stream, bytes, tally)?)));
    Ok(())
}

pub(super) fn quic_video(
    client: &Host,
    server: quic::Server,
    (bytes, period): (usize, Duration),
    tally: &Arc<Tally>,
) {
    let client = client.clone();
    tally.spawn(move |tally| {
        play(period, tally, || {
            server.fetch(&client, bytes as u64)?;
            tally.note_bytes(bytes as u64);
            Ok(())
        })
    });
}
