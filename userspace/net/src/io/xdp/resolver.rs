//! A thread that asks the kernel about routes, neighbours and links for a worker, and follows
//! their changes. The kernel may keep such a question waiting for as long as another program holds
//! its lock on those tables, which no datagram should have to.

use std::net::IpAddr;
use std::os::fd::AsFd;
use std::sync::mpsc::{self, Receiver, Sender, SyncSender, TryRecvError};
use std::{io, thread};

use super::links::{self, Link};
use super::packet::Mac;
use super::tables::{self, Neighbour, Route};
use crate::io::Waker;
use crate::netlink::{Changes, Netlink};
use crate::wait;

/// Questions that may be waiting. One that finds no room is asked again by a later datagram.
const MAX_QUESTIONS: usize = 1024;

pub(super) enum Question {
    /// From a source, which may be unspecified, to a destination.
    Route(IpAddr, IpAddr),
    Neighbour(Neighbour),
}

/// An answer or a change, in the order in which they were learnt.
pub(super) enum News {
    Route((IpAddr, IpAddr), Option<Route>),
    Neighbour(Neighbour, Option<Mac>),
    NeighboursChanged,
    /// Routes may have changed too.
    LinksChanged(Survey),
}

/// The state of the host.
pub(super) struct Survey {
    /// The worker's interfaces, in order; none for one that is down or gone.
    pub(super) links: Vec<Option<Link>>,
    pub(super) addresses: Option<Vec<IpAddr>>,
}

/// The worker's end. The thread ends when this is dropped.
pub(super) struct Resolver {
    questions: SyncSender<Question>,
    news: Receiver<News>,
    /// It is dropped after `questions`, so that the thread wakes to find them at an end.
    bell: Bell,
}

struct Bell(Waker);

impl Drop for Bell {
    fn drop(&mut self) {
        self.0.wake();
    }
}

impl Resolver {
    /// Follows the `interfaces` with these indexes, and wakes `worker` for each change. The first
    /// survey is among the news when this returns.
    pub(super) fn start(interfaces: Vec<u32>, worker: Waker) -> io::Result<Self> {
        let ((questions, inbox), (outbox, news)) =
            (mpsc::sync_channel(MAX_QUESTIONS), mpsc::channel());
        let bell = Waker::new()?;
        let thread = Thread {
            netlink: Netlink::route()?,
            route_changes: Changes::subscribe(&[
                libc::RTNLGRP_LINK,
                libc::RTNLGRP_IPV4_ROUTE,
                libc::RTNLGRP_IPV4_RULE,
                libc::RTNLGRP_IPV6_ROUTE,
                libc::RTNLGRP_IPV6_RULE,
            ])?,
            neighbour_changes: Changes::subscribe(&[libc::RTNLGRP_NEIGH])?,
            bell: bell.clone(),
            interfaces,
            inbox,
            outbox,
            worker,
        };
        thread.tell(thread.survey());
        thread::Builder::new()
            .name("resolver".into())
            .spawn(move || {
                if let Err(error) = thread.run() {
                    tracing::error!("cannot follow the routes, so sockets will send: {error}");
                }
            })?;
        Ok(Self {
            questions,
            news,
            bell: Bell(bell),
        })
    }

    /// Says whether there was room for the question. [`Self::ring`] must follow.
    pub(super) fn ask(&self, question: Question) -> bool {
        self.questions.try_send(question).is_ok()
    }

    pub(super) fn ring(&self) {
        self.bell.0.wake();
    }

    pub(super) fn news(&self) -> Option<News> {
        self.news.try_recv().ok()
    }
}

struct Thread {
    netlink: Netlink,
    route_changes: Changes,
    neighbour_changes: Changes,
    interfaces: Vec<u32>,
    inbox: Receiver<Question>,
    outbox: Sender<News>,
    bell: Waker,
    worker: Waker,
}

impl Thread {
    fn run(&self) -> io::Result<()> {
        loop {
            let sources = [
                self.bell.0.as_fd(),
                self.route_changes.as_fd(),
                self.neighbour_changes.as_fd(),
            ];
            let [_, routes, neighbours] = wait::readable(sources.map(Some), None)?;
            if neighbours && self.neighbour_changes.take() {
                self.tell(News::NeighboursChanged);
            }
            if routes && self.route_changes.take() {
                self.tell(self.survey());
            }
            if routes || neighbours {
                self.worker.wake();
            }
            self.bell.reset();
            // Questions that come meanwhile ring again, so a flood of them hides no change.
            for _ in 0..MAX_QUESTIONS {
                match self.inbox.try_recv() {
                    Ok(question) => self.tell(self.answer(question)),
                    Err(TryRecvError::Empty) => break,
                    Err(TryRecvError::Disconnected) => return Ok(()),
                }
            }
        }
    }

    fn answer(&self, question: Question) -> News {
        match question {
            Question::Route(from, to) => {
                News::Route((from, to), tables::route(&self.netlink, from, to))
            }
            Question::Neighbour(neighbour) => {
                News::Neighbour(neighbour, tables::mac(&self.netlink, neighbour))
            }
        }
    }

    fn survey(&self) -> News {
        let addresses = links::addresses(&self.netlink).ok();
        let links = self
            .interfaces
            .iter()
            .map(|index| links::link(&self.netlink, *index));
        News::LinksChanged(Survey {
            links: links.collect(),
            addresses: addresses.map(|all| all.into_iter().map(|(address, _)| address).collect()),
        })
    }

    fn tell(&self, news: News) {
        // If the worker has gone, the end of its questions stops this thread.
        let _ = self.outbox.send(news);
    }
}
