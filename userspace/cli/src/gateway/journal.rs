//! The thread that keeps the journal of games. The run loop only hands it copies of what it has
//! anyway, and while no game is played, next to none.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use std::{io, thread};

use crossbeam_channel::{Receiver, Sender, bounded};
use fairlag_common::gateway::{Direction, Report};
use fairlag_core::{Instant, Rate};
use fairlag_gateway::{GameJournal, GameSession, LinkStatus};
use fairlag_net::clock;
use fairlag_net::gateway::FlowTable;

/// Busy flows make about 5,000 reports a second, and the thread sleeps for up to 200 ms.
const MAX_WAITING: usize = 2048;

enum News {
    Report(Report),
    Link {
        time: Instant,
        direction: Direction,
        capacity: Option<Rate>,
        queue: Option<Duration>,
    },
}

#[derive(Default)]
struct Shared {
    journal: Mutex<GameJournal>,
    is_watching: AtomicBool,
    /// What found no room on its way to the thread, and in the journal.
    lost: AtomicUsize,
    refused: AtomicUsize,
}

impl Shared {
    fn journal(&self) -> MutexGuard<'_, GameJournal> {
        self.journal.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A handle to the thread, which ends with the last of them.
#[derive(Clone)]
pub(super) struct Journal {
    news: Sender<News>,
    shared: Arc<Shared>,
}

impl Journal {
    pub(super) fn start(table: FlowTable) -> io::Result<Self> {
        let (news, inbox) = bounded(MAX_WAITING);
        let shared = Arc::<Shared>::default();
        let threads = Arc::clone(&shared);
        let builder = thread::Builder::new().name("games".into());
        builder.spawn(move || run(&inbox, &table, &threads))?;
        Ok(Self { news, shared })
    }

    pub(super) fn note_report(&self, report: &Report) {
        if self.shared.is_watching.load(Relaxed) || GameJournal::is_game(report) {
            self.send(News::Report(*report));
        }
    }

    /// Takes the state of the internet link, which `link` gives for each direction.
    pub(super) fn note_link(&self, time: Instant, link: impl Fn(Direction) -> LinkStatus) {
        if !self.shared.is_watching.load(Relaxed) {
            return;
        }
        for direction in Direction::BOTH {
            let status = link(direction);
            self.send(News::Link {
                time,
                direction,
                capacity: status.full_at.or(status.capacity),
                queue: status.queue,
            });
        }
    }

    fn send(&self, news: News) {
        if self.news.try_send(news).is_err() {
            self.shared.lost.fetch_add(1, Relaxed);
        }
    }

    pub(super) fn sessions(&self) -> Vec<GameSession> {
        self.shared.journal().sessions(clock::now())
    }

    /// The reports that the journal has had to do without.
    pub(super) fn missed_reports(&self) -> u64 {
        self.shared.lost.load(Relaxed) as u64 + self.shared.refused.load(Relaxed) as u64
    }
}

/// Sleeps until a game begins. It then wakes by the clock alone, so that sending wakes nobody.
fn run(inbox: &Receiver<News>, table: &FlowTable, shared: &Shared) {
    while let Ok(first) = inbox.recv() {
        let mut first = Some(first);
        loop {
            let mut journal = shared.journal();
            for news in first
                .take()
                .into_iter()
                .chain(inbox.try_iter().take(MAX_WAITING))
            {
                match news {
                    News::Report(report) => journal.on_report(&report),
                    News::Link {
                        time,
                        direction,
                        capacity,
                        queue,
                    } => journal.on_link(time, direction, capacity, queue),
                }
            }
            journal.poll(clock::now(), |key| table.get(key));
            let refused = journal.refused_reports() as usize;
            shared.refused.store(refused, Relaxed);
            shared.is_watching.store(journal.is_watching(), Relaxed);
            if !journal.is_watching() {
                break;
            }
            let pause = journal.poll_interval();
            drop(journal);
            thread::sleep(pause);
        }
    }
}
