//! An endless TCP transfer whose every byte is checked, for tests that act in the middle of one or
//! need socket options that no common program sets.

use std::io::{self, Read, Write};
use std::net::{IpAddr, Shutdown, SocketAddr, TcpStream};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use fairlag_lab::{Host, wait_until};
use socket2::{Domain, Type};
pub use socket2::{Protocol, Socket};

use crate::PATIENCE;
use crate::tap::{Port, Watch};

/// The data repeats after this many bytes: a prime, so that no misplaced segment fits.
const PERIOD: usize = 65_521;

/// A socket that is not connected yet, and its peer's listener.
pub struct Pair {
    /// The end that will connect.
    pub client: Socket,
    /// The end that will accept.
    pub listener: Socket,
    hosts: [Host; 2],
    address: SocketAddr,
}

/// Which end sends the data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sender {
    /// The one that connects.
    Client,
    /// The one that accepts.
    Server,
}

/// A transfer in progress.
pub struct Transfer {
    socket: TcpStream,
    progress: Arc<Progress>,
    reader: Option<JoinHandle<Result<()>>>,
    ends: (Host, Host, Port),
}

#[derive(Default)]
struct Progress {
    received: AtomicU64,
    paused: AtomicBool,
}

impl Pair {
    /// Makes both sockets. The server listens on `address`.
    pub fn new(
        client: &Host,
        server: &Host,
        address: impl Into<IpAddr>,
        protocol: Protocol,
    ) -> Result<Self> {
        let mut address = SocketAddr::new(address.into(), 0);
        let open = move || Socket::new(Domain::for_address(address), Type::STREAM, Some(protocol));
        let listener = server.enter(open)?;
        listener.bind(&address.into())?;
        address = listener.local_addr()?.as_socket().unwrap_or(address);
        Ok(Self {
            client: client.enter(open)?,
            listener,
            hosts: [client.clone(), server.clone()],
            address,
        })
    }

    /// Starts to watch the windows, from the handshake on.
    pub fn watch(&self, sender: Sender) -> Result<Watch> {
        let (sender, receiver, port) = self.ends(sender);
        Watch::start(&sender, &receiver, port)
    }

    /// Connects, and returns the client's and the server's socket.
    pub fn connect(self) -> Result<[TcpStream; 2]> {
        self.listener.listen(1)?;
        self.listener.set_read_timeout(Some(PATIENCE))?;
        self.client
            .connect_timeout(&self.address.into(), PATIENCE)?;
        self.client.set_read_timeout(Some(PATIENCE))?;
        Ok([
            self.client.into(),
            uninterrupted(|| self.listener.accept())?.0.into(),
        ])
    }

    /// Connects, and starts to send.
    pub fn transfer(self, sender: Sender) -> Result<Transfer> {
        let ends = self.ends(sender);
        let mut sockets = self.connect()?;
        if sender == Sender::Server {
            sockets.reverse();
        }
        Transfer::start(sockets, ends)
    }

    /// Connects, and starts to send both ways: from the client, and from the server.
    pub fn duplex(self) -> Result<[Transfer; 2]> {
        let [up, down] = [Sender::Client, Sender::Server].map(|sender| self.ends(sender));
        let [client, server] = self.connect()?;
        Ok([
            Transfer::start([client.try_clone()?, server.try_clone()?], up)?,
            Transfer::start([server, client], down)?,
        ])
    }

    fn ends(&self, sender: Sender) -> (Host, Host, Port) {
        let ([client, server], port) = (self.hosts.clone(), self.address.port());
        match sender {
            Sender::Client => (client, server, Port::Receiver(port)),
            Sender::Server => (server, client, Port::Sender(port)),
        }
    }
}

/// The kernel restarts no call on a socket that has a timeout, and a child's end can interrupt one.
fn uninterrupted<T>(mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    loop {
        match call() {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            outcome => return outcome,
        }
    }
}

/// Reads until an error, or until the [`Transfer`] is gone.
fn check(mut socket: TcpStream, expected: &[u8], progress: &Arc<Progress>) -> Result<()> {
    let mut buffer = vec![0; PERIOD];
    while Arc::strong_count(progress) > 1 {
        if progress.paused.load(Ordering::Relaxed) {
            thread::sleep(Duration::from_millis(10));
            continue;
        }
        let length = uninterrupted(|| socket.read(&mut buffer))?;
        let offset = progress.received.load(Ordering::Relaxed);
        ensure!(length > 0, "the connection ended after {offset} bytes");
        let intact = expected[offset as usize % PERIOD..].starts_with(&buffer[..length]);
        ensure!(intact, "the data is wrong after {offset} bytes");
        progress
            .received
            .fetch_add(length as u64, Ordering::Relaxed);
    }
    Ok(())
}

impl Transfer {
    fn start([mut from, to]: [TcpStream; 2], ends: (Host, Host, Port)) -> Result<Self> {
        let mut pattern = vec![0; PERIOD];
        std::fs::File::open("/dev/urandom")?.read_exact(&mut pattern)?;
        let (progress, socket) = (Arc::new(Progress::default()), from.try_clone()?);
        let (expected, shared) = (pattern.repeat(2), progress.clone());
        thread::spawn(move || while from.write_all(&pattern).is_ok() {});
        let reader = thread::spawn(move || check(to, &expected, &shared));
        Ok(Self {
            socket,
            progress,
            reader: Some(reader),
            ends,
        })
    }

    /// Waits until so many more bytes have come, all of them right.
    pub fn advance(&mut self, bytes: u64) -> Result<()> {
        let received = || self.progress.received.load(Ordering::Relaxed);
        let goal = received() + bytes;
        wait_until(&format!("{bytes} more bytes have come"), PATIENCE, || {
            if let Some(reader) = self.reader.take_if(|reader| reader.is_finished()) {
                reader
                    .join()
                    .map_err(|_| anyhow!("the reader panicked"))??;
            }
            Ok(received() >= goal)
        })
    }

    /// Makes the receiver stop reading, or go on.
    pub fn pause(&self, paused: bool) {
        self.progress.paused.store(paused, Ordering::Relaxed);
    }

    /// Starts to watch the windows.
    pub fn watch(&self) -> Result<Watch> {
        Watch::start(&self.ends.0, &self.ends.1, self.ends.2)
    }
}

impl Drop for Transfer {
    fn drop(&mut self) {
        self.socket.shutdown(Shutdown::Both).ok();
    }
}

/// Sets a socket option that has no wrapper.
#[expect(unsafe_code, reason = "no library sets an option from plain bytes")]
pub fn set_option(socket: &Socket, level: i32, name: i32, value: &[u8]) -> io::Result<()> {
    let length = value.len() as libc::socklen_t;
    // SAFETY: the kernel reads at most `length` bytes, which `value` holds.
    let result = unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            level,
            name,
            value.as_ptr().cast(),
            length,
        )
    };
    Ok(nix::errno::Errno::result(result).map(drop)?)
}
