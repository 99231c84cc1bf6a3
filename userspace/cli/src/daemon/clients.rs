//! Serves a listening socket's clients, each on a thread of its own. A client that is stuck holds
//! no lock, and gives way to a newcomer, so it can stall neither the daemon nor other clients.

use std::net::Shutdown;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};
use std::{io, thread};

use socket2::Socket;

/// Clients of one socket that are served at once.
const MAX_CLIENTS: usize = 32;

/// This many further clients can wait to be accepted. Even in a flood, a queue of this length is
/// served within a second or two.
pub(super) const BACKLOG: i32 = 128;

/// A client keeps its place for this long, so that a burst of quick ones is served in full.
const GRACE: Duration = Duration::from_millis(250);

/// How long a client may stay silent, or not read.
const TIMEOUT: Duration = Duration::from_secs(10);

/// The pause after a client could not be admitted. The process has then run out of descriptors or
/// threads, and trying again at once would only spin.
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

/// How often a full listener checks whether a client's thread has ended. It is short beside the
/// grace.
const EVICTION_POLL: Duration = Duration::from_millis(5);

/// 32-bit MIPS has no 64-bit atomics.
static EVICTED: AtomicUsize = AtomicUsize::new(0);

/// How many clients have been disconnected to make room for others.
pub(super) fn evicted() -> u64 {
    EVICTED.load(Ordering::Relaxed) as u64
}

struct Client {
    /// The client's thread holds the only strong reference, so this shows whether the thread has
    /// ended.
    socket: Weak<Socket>,
    /// When the client connected, or `None` once it has been evicted.
    since: Option<Instant>,
}

/// Starts to listen, and runs `handle_client` for each client until the process ends.
pub(super) fn serve(
    name: &'static str,
    listener: Socket,
    handle_client: impl Fn(&Socket) -> io::Result<()> + Send + Sync + 'static,
) -> io::Result<()> {
    listener.listen(BACKLOG)?;
    let handle_client = Arc::new(handle_client);
    let mut clients = Vec::new();
    let builder = move || thread::Builder::new().name(name.into());
    let mut admit = move || {
        let socket = Arc::new(listener.accept()?.0);
        socket.set_read_timeout(Some(TIMEOUT))?;
        socket.set_write_timeout(Some(TIMEOUT))?;
        make_room(&mut clients);
        clients.push(Client {
            socket: Arc::downgrade(&socket),
            since: Some(Instant::now()),
        });
        let handle_client = Arc::clone(&handle_client);
        // A client that leaves early or says nothing harms only itself.
        builder().spawn(move || drop(handle_client(&socket)))
    };
    builder().spawn(move || {
        loop {
            if admit().is_err() {
                thread::sleep(ACCEPT_RETRY);
            }
        }
    })?;
    Ok(())
}

/// Evicts the oldest clients until one has gone.
fn make_room(clients: &mut Vec<Client>) {
    loop {
        clients.retain(|client| client.socket.strong_count() > 0);
        if clients.len() < MAX_CLIENTS {
            return;
        }
        let overdue = clients.iter_mut().find_map(|client| {
            client.since.take_if(|since| since.elapsed() > GRACE)?;
            client.socket.upgrade()
        });
        if let Some(socket) = overdue {
            let _ = socket.shutdown(Shutdown::Both);
            EVICTED.fetch_add(1, Ordering::Relaxed);
        }
        thread::sleep(EVICTION_POLL);
    }
}
