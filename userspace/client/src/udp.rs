//! A client on real sockets. It is the only part of this crate that has a socket, a clock or a
//! thread, and it uses nothing that Windows lacks.
//!
//! A thread waits on each socket. So datagrams are timed when they arrive and not when the game
//! looks, and the session lasts while the game is busy loading.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{self, Duration};

use fairlag_core::{Instant, Seed};

use crate::{Client, ClientError, Entity, GameEvent, MeshTime, Notice, Region, RoamingClient};

/// A thread sleeps this long at most, so that it notices the timers that the game's calls have set.
/// Those are for sending again, which takes 40 ms or more.
const MAX_SLEEP: Duration = Duration::from_millis(20);

/// A socket cannot wait for less.
const MIN_SLEEP: Duration = Duration::from_millis(1);

/// Any datagram of a relay fits.
const MAX_DATAGRAM: usize = 1500;

/// 32 random bytes from the operating system.
pub fn random_seed() -> io::Result<Seed> {
    let mut seed = Seed::default();
    getrandom::fill(&mut seed).map_err(io::Error::other)?;
    Ok(seed)
}

struct Shared {
    client: Mutex<RoamingClient>,
    /// Wakes the game when a datagram has come.
    news: Condvar,
    /// A socket for IPv4 and one for IPv6, where a relay needs it and the host has it.
    sockets: [Option<UdpSocket>; 2],
    origin: time::Instant,
    closed: AtomicBool,
}

impl Shared {
    fn now(&self) -> Instant {
        Instant::ZERO + self.origin.elapsed()
    }

    fn lock(&self) -> MutexGuard<'_, RoamingClient> {
        self.client.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Sends what is due. A datagram that cannot be sent is like one that is lost on the way.
    fn flush(&self, client: &mut RoamingClient) {
        while let Some((relay, datagram)) = client.transmit(self.now()) {
            if let Some(socket) = &self.sockets[usize::from(relay.is_ipv6())] {
                let _ = socket.send_to(datagram, relay);
            }
        }
    }

    fn serve(&self, socket: &UdpSocket) {
        let mut buffer = [0; MAX_DATAGRAM];
        let mut sleep = MIN_SLEEP;
        while !self.closed.load(Ordering::Relaxed) {
            let received = socket
                .set_read_timeout(Some(sleep))
                .and_then(|()| socket.recv_from(&mut buffer));
            let arrived = self.now();
            // Windows reports a dead relay as an error, and a lost network may do so again at once.
            let is_timeout = |kind| matches!(kind, ErrorKind::WouldBlock | ErrorKind::TimedOut);
            if received.as_ref().is_err_and(|it| !is_timeout(it.kind())) {
                thread::sleep(MIN_SLEEP);
            }
            let mut client = self.lock();
            if let Ok((length, from)) = received {
                client.receive(from, &buffer[..length], arrived);
                self.news.notify_all();
            }
            self.flush(&mut client);
            sleep = (client.next_transmit() - self.now()).clamp(MIN_SLEEP, MAX_SLEEP);
        }
    }
}

/// A [`Client`] with its own sockets and clock. It plays through the nearest of its relays, and
/// moves when that one dies. Only [`Self::connect`] and [`Self::wait`] block, and any thread may
/// use it. `examples/hello.rs` is a whole game.
pub struct UdpClient {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<()>>,
}

/// The addresses of all relays whose names can be found. It fails only if there is none.
fn resolve(relays: impl IntoIterator<Item: ToSocketAddrs>) -> io::Result<Vec<SocketAddr>> {
    let mut addresses = Vec::new();
    let mut cause = io::Error::new(ErrorKind::InvalidInput, "none was given");
    for relay in relays {
        match relay.to_socket_addrs() {
            Ok(found) => addresses.extend(found),
            Err(error) => cause = error,
        }
    }
    if addresses.is_empty() {
        let problem = format!("cannot find a relay (give each as HOST:PORT): {cause}");
        return Err(io::Error::new(cause.kind(), problem));
    }
    for address in &mut addresses {
        address.set_ip(address.ip().to_canonical());
    }
    Ok(addresses)
}

impl UdpClient {
    /// Looks up `relays`, such as `["relay.example.net:7100"]`, and starts to connect a new
    /// `client`. Every address of a name counts as a relay. It does not wait for an answer:
    /// requests are kept until there is a session.
    pub fn connect(
        client: Client,
        relays: impl IntoIterator<Item: ToSocketAddrs>,
    ) -> io::Result<Self> {
        let relays = resolve(relays)?;
        let bind = |any: IpAddr| match relays.iter().any(|it| it.is_ipv6() == any.is_ipv6()) {
            true => UdpSocket::bind((any, 0)).map(Some),
            false => Ok(None),
        };
        let any = [Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()];
        let sockets = match any.map(bind) {
            [Err(error), Err(_) | Ok(None)] | [Ok(None), Err(error)] => return Err(error),
            sockets => sockets.map(Result::unwrap_or_default),
        };
        let mut connected = Self {
            shared: Arc::new(Shared {
                client: Mutex::new(RoamingClient::new(client, relays)),
                news: Condvar::new(),
                sockets,
                origin: time::Instant::now(),
                closed: AtomicBool::new(false),
            }),
            threads: Vec::new(),
        };
        for socket in connected.shared.sockets.iter().flatten() {
            let (shared, socket) = (Arc::clone(&connected.shared), socket.try_clone()?);
            let thread = thread::Builder::new().name("fairlag".into());
            let thread = thread.spawn(move || shared.serve(&socket))?;
            connected.threads.push(thread);
        }
        Ok(connected)
    }

    /// Lets `act` use the client, and then sends what it has asked for. Requests that are made in
    /// one call share datagrams.
    pub fn with<T>(&self, act: impl FnOnce(&mut Client) -> T) -> T {
        let mut client = self.shared.lock();
        let result = act(&mut client);
        self.shared.flush(&mut client);
        result
    }

    /// See [`Client::subscribe`].
    pub fn subscribe(&self, region: Region) -> Result<u64, ClientError> {
        self.with(|client| client.subscribe(region))
    }

    /// See [`Client::subscribe_with_state`].
    pub fn subscribe_with_state(&self, region: Region) -> Result<u64, ClientError> {
        self.with(|client| client.subscribe_with_state(region))
    }

    /// See [`Client::unsubscribe`].
    pub fn unsubscribe(&self, region: Region) -> Result<u64, ClientError> {
        self.with(|client| client.unsubscribe(region))
    }

    /// See [`Client::publish`].
    pub fn publish(&self, event: &GameEvent) -> Result<u64, ClientError> {
        self.with(|client| client.publish(event))
    }

    /// See [`Client::entity`].
    pub fn entity(&self, number: u32) -> Entity {
        self.shared.lock().entity(number)
    }

    /// The next notice, if one waits.
    pub fn next_notice(&self) -> Option<Notice> {
        self.with(Client::next_notice)
    }

    /// The next notice, if one comes within `timeout`.
    pub fn wait(&self, timeout: Duration) -> Option<Notice> {
        let mut notice = None;
        let is_quiet = |client: &mut RoamingClient| {
            notice = client.next_notice();
            notice.is_none()
        };
        let news = &self.shared.news;
        let woken = news.wait_timeout_while(self.shared.lock(), timeout, is_quiet);
        let (mut client, _) = woken.unwrap_or_else(PoisonError::into_inner);
        self.shared.flush(&mut client);
        notice
    }

    /// The present, on the clock by which events are `due`.
    pub fn now(&self) -> Instant {
        self.shared.now()
    }

    /// The mesh's time, once a relay has told it.
    pub fn time(&self) -> Option<MeshTime> {
        self.shared.lock().time(self.now())
    }

    /// The relay that the client has chosen.
    pub fn relay(&self) -> Option<SocketAddr> {
        self.shared.lock().relay()
    }
}

/// Ends the threads, so that a game can unload the library afterwards.
impl Drop for UdpClient {
    fn drop(&mut self) {
        self.shared.closed.store(true, Ordering::Relaxed);
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
    }
}
