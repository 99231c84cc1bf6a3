//! The fan-out through `nats-server`, with no authentication and no TLS.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use anyhow::{Result, ensure};
use fairlag_test_support::{Host, Node, Process, command, wait_for_port};

use super::fan_out::{PAYLOAD, Subscriber};

const PORT: u16 = 4222;

/// What comes before each payload, and after it.
const MESSAGE: &str = "MSG r 1 32\r\n\r\n";

pub(super) fn start(host: &Node) -> Result<Process> {
    // Its pings would be counted as messages.
    let config = host.scratch("nats.conf");
    std::fs::write(&config, "ping_interval: 1h")?;
    let line = format!(
        "nats-server -a {} -p {PORT} -c {}",
        host.ipv4,
        config.display()
    );
    let mut server = host.spawn(command(&line))?;
    wait_for_port(&mut server, PORT)?;
    Ok(server)
}

/// A connection that counts its messages by their bytes, which are the same for each.
pub(super) struct NatsClient {
    stream: TcpStream,
    unsent: Vec<u8>,
    received: usize,
    buffer: Vec<u8>,
}

impl NatsClient {
    pub(super) fn connect(host: &Host, server: &Node) -> Result<Self> {
        let mut stream = host.enter(|| TcpStream::connect((server.ipv4, PORT)))?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(Duration::from_secs(10)))?;
        stream.write_all(b"CONNECT {\"verbose\":false}\r\nSUB r 1\r\nPING\r\n")?;
        let mut greeting = Vec::new();
        while !greeting.ends_with(b"PONG\r\n") {
            let mut byte = [0];
            stream.read_exact(&mut byte)?;
            greeting.extend(byte);
        }
        stream.set_nonblocking(true)?;
        Ok(Self {
            stream,
            unsent: Vec::new(),
            received: 0,
            buffer: vec![0; 1 << 16],
        })
    }
}

impl Subscriber for NatsClient {
    fn descriptor(&self) -> std::os::fd::BorrowedFd<'_> {
        std::os::fd::AsFd::as_fd(&self.stream)
    }

    fn events(&self) -> Option<u64> {
        Some((self.received / (MESSAGE.len() + PAYLOAD.len())) as u64)
    }

    fn publish(&mut self) -> Result<()> {
        self.unsent
            .extend([b"PUB r 32\r\n", &PAYLOAD[..], b"\r\n"].concat());
        Ok(())
    }

    fn is_due(&self) -> bool {
        !self.unsent.is_empty()
    }

    fn serve(&mut self) -> Result<()> {
        match self.stream.read(&mut self.buffer) {
            Ok(length) => {
                ensure!(length > 0, "nats-server has closed a connection");
                self.received += length;
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(error) => return Err(error.into()),
        }
        self.stream.write_all(&self.unsent)?;
        self.unsent.clear();
        Ok(())
    }
}
