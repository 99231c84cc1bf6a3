//! Serves a listening socket's clients, each on a thread of its own. A client that is stuck holds
//! no lock, and gives way to a newcomer, so it can stall neither the daemon nor other clients.

use std::net::Shutdown;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};
use std::{io, thread};

use socket2::Socket;

/// Clients of one socket that are served at once.
const MAX_CLIENTS: usize = 32;

/// Further ones wait. A flood is worked off within a second or two, and so is this queue.
pub(super) const BACKLOG: i32 = 128;

/// A client keeps its place for this long, so that a burst of quick ones is served in full.
const GRACE: Duration = Duration::from_millis(250);

/// How long a client may stay silent, or not read.
const TIMEOUT: Duration = Duration::from_secs(10);

static EVICTED: AtomicU64 = AtomicU64::new(0);

/// The clients that had to give way.
pub(super) fn evicted() -> u64 {
    EVICTED.load(Ordering::Relaxed)
}

struct Client {
    /// Its thread has the only other reference.
    socket: Weak<Socket>,
    /// `None` once it is evicted.
    since: Option<Instant>,
}

/// Starts to listen, and runs `talk` for each client until the process ends.
pub(super) fn serve(
    name: &'static str,
    listener: Socket,
    talk: impl Fn(&Socket) -> io::Result<()> + Send + Sync + 'static,
) -> io::Result<()> {
    listener.listen(BACKLOG)?;
    let (talk, mut clients) = (Arc::new(talk), Vec::new());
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
        let talk = Arc::clone(&talk);
        // A client that leaves early or says nothing harms only itself.
        builder().spawn(move || drop(talk(&socket)))
    };
    builder().spawn(move || {
        loop {
            if admit().is_err() {
                // Out of descriptors or threads: do not spin.
                thread::sleep(Duration::from_millis(100));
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
        thread::sleep(Duration::from_millis(5));
    }
}
