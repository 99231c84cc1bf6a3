//! Owns the queues of the uplinks: puts our scheduler where nobody else has a shaper, keeps it at
//! the wanted rate, and puts back what was there.

mod tree;

use std::collections::BTreeMap;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::{fmt, fs, io};

use fairlag_common::gateway::LinkLayer;
use fairlag_common::gateway::internal::Band;
use fairlag_core::Rate;
use libc::{RTM_DELQDISC, RTM_NEWQDISC};
use tracing::warn;
use tree::{HANDLE, Shape, Tree};

use super::datapath::Datapath;
use super::offloads::namespace_cookie;
use super::{GatewayError, failed};
use crate::netlink::Netlink;
use crate::netlink::tc::{self, INGRESS, Message, ROOT};

/// Qdiscs that limit no rate and have no classes of the user's. One of these that was set up by
/// hand is replaced, and made again in the end.
const PLAIN: [&str; 9] = [
    "fq_codel",
    "fq",
    "fq_pie",
    "codel",
    "pie",
    "sfq",
    "pfifo",
    "bfifo",
    "pfifo_fast",
];

/// What is wanted of one uplink.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Order {
    /// The interface's index.
    pub interface: u32,
    /// Whether its packets have an Ethernet header.
    pub is_ethernet: bool,
    /// The rate, as the link counts it.
    pub rate: Rate,
    /// How the link counts.
    pub framing: LinkLayer,
    /// Whether the acknowledgements that its scheduler drops are to be counted.
    pub counts_acks: bool,
}

/// Who schedules an uplink.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Scheduler {
    /// We do, with a qdisc of this kind for the elastic flows.
    Ours(&'static str),
    /// Someone else does, with a qdisc of this kind.
    Foreign(String),
    /// The kernel has no means.
    Unsupported,
    /// An attempt has failed, for this reason.
    Failed(String),
}

impl fmt::Display for Scheduler {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ours(kind) => write!(f, "the uplink is scheduled by htb and {kind}, games first"),
            Self::Foreign(kind) => write!(
                f,
                "the uplink has another shaper ({kind}), which is left alone"
            ),
            Self::Unsupported => f.write_str(
                "the uplink has no scheduler, because the kernel lacks sch_htb or cls_bpf: install \
                 them (kmod-sched-core and kmod-sched-bpf on OpenWrt), or give --no-shape",
            ),
            Self::Failed(reason) => write!(f, "cannot schedule the uplink: {reason}"),
        }
    }
}

/// The uplinks' schedulers. Dropping this restores what they replaced.
pub struct Uplinks {
    netlink: Netlink,
    filter: OwnedFd,
    /// What a replaced qdisc's file starts with. The file outlives a daemon that is killed.
    records: PathBuf,
    trees: BTreeMap<u32, Tree>,
    states: BTreeMap<u32, Scheduler>,
    /// The qdiscs that were replaced, unless they were the kernel's default.
    replaced: BTreeMap<u32, Message>,
}

impl Uplinks {
    /// Changes nothing yet. The qdiscs that it replaces are recorded in `directory`.
    pub fn new(datapath: &mut Datapath, directory: &Path) -> Result<Self, GatewayError> {
        let namespace = namespace_cookie().map_err(failed("identify the network namespace"))?;
        Ok(Self {
            netlink: Netlink::route().map_err(failed("open a netlink socket"))?,
            filter: datapath.descriptor(tree::FILTER)?,
            records: directory.join(format!("gateway-{namespace}")),
            trees: BTreeMap::new(),
            states: BTreeMap::new(),
            replaced: BTreeMap::new(),
        })
    }

    /// The state of each interface of the last orders.
    pub fn states(&self) -> &BTreeMap<u32, Scheduler> {
        &self.states
    }

    /// Finds out what others have done to the qdiscs, so that the next [`Self::follow`] tries again
    /// where their shaper has gone. It also clears those of the `claimed` interfaces of what a
    /// killed daemon has left.
    pub fn review(&mut self, claimed: &[u32]) -> io::Result<()> {
        // A dump that failed has left the rest of its answers in the socket.
        self.netlink = Netlink::route()?;
        let qdiscs = tc::qdiscs(&self.netlink)?;
        let is_ours = |interface: &u32| {
            root(&qdiscs, *interface).is_some_and(|it| it.header.handle == HANDLE)
        };
        for interface in Vec::from_iter(self.trees.keys().copied().filter(|it| !is_ours(it))) {
            self.trees.remove(&interface);
            self.take_replaced(interface);
        }
        // An attempt that fails makes notices, which would bring on the next without end.
        let has_failed =
            |state: &Scheduler| matches!(state, Scheduler::Unsupported | Scheduler::Failed(_));
        (self.states).retain(|it, state| self.trees.contains_key(it) || has_failed(state));
        for &interface in claimed.iter().filter(|it| is_ours(it)) {
            if !self.trees.contains_key(&interface) {
                self.restore(interface)?;
            }
        }
        Ok(())
    }

    /// Carries out the orders, and restores every other interface.
    pub fn follow(&mut self, orders: &[Order]) {
        let is_ordered = |interface: &u32| orders.iter().any(|it| it.interface == *interface);
        self.states.retain(|it, _| is_ordered(it));
        for interface in Vec::from_iter(self.trees.keys().copied().filter(|it| !is_ordered(it))) {
            self.trees.remove(&interface);
            if let Err(error) = self.restore(interface) {
                warn!("cannot take the scheduler off an uplink: {error}");
            }
        }
        for order in orders {
            let shape = Shape {
                rate: (order.rate.bits() / 8).max(1),
                framing: order.framing,
                is_ethernet: order.is_ethernet,
            };
            let outcome = match self.trees.get_mut(&order.interface) {
                Some(tree) if tree.shape == shape => continue,
                Some(tree) => (tree.reshape(&self.netlink, shape))
                    .map(|()| Scheduler::Ours(tree.queue.kind())),
                None if self.states.contains_key(&order.interface) => continue,
                None => self.take_over(order.interface, shape),
            };
            let state = outcome.unwrap_or_else(|error| Scheduler::Failed(error.to_string()));
            self.states.insert(order.interface, state);
        }
    }

    /// What each CAKE of ours has dropped, by interface. Nearly all of that is acknowledgements that
    /// later ones made needless. The counts wrap.
    pub fn dropped_acks(&self) -> io::Result<BTreeMap<u32, u32>> {
        let qdiscs = tc::qdiscs(&self.netlink)?;
        let ours = qdiscs.iter().filter(|it| {
            it.header.parent == Band::Elastic.class_id()
                && self.trees.contains_key(&it.header.interface)
                && it.kind() == "cake"
        });
        Ok((ours.filter_map(|it| Some((it.header.interface, it.drops()?)))).collect())
    }

    fn take_over(&mut self, interface: u32, shape: Shape) -> io::Result<Scheduler> {
        let mut theirs = tc::qdiscs(&self.netlink)?;
        // The kernel's defaults have no handle.
        theirs.retain(|it| {
            it.header.interface == interface && it.header.parent != INGRESS && it.header.handle != 0
        });
        match &theirs[..] {
            [] => {}
            [qdisc] if self.is_plain(qdisc)? => self.record(qdisc),
            [.., last] => {
                return Ok(Scheduler::Foreign(
                    root(&theirs, interface).unwrap_or(last).kind(),
                ));
            }
        }
        match Tree::plant(&self.netlink, interface, shape, self.filter.as_fd()) {
            Ok(tree) => {
                let kind = tree.queue.kind();
                self.trees.insert(interface, tree);
                Ok(Scheduler::Ours(kind))
            }
            Err(error) => {
                self.restore(interface)?;
                let is_lacking = error.kind() == io::ErrorKind::NotFound;
                is_lacking.then_some(Scheduler::Unsupported).ok_or(error)
            }
        }
    }

    fn is_plain(&self, qdisc: &Message) -> io::Result<bool> {
        let header = qdisc.header;
        Ok(header.parent == ROOT
            && PLAIN.contains(&&*qdisc.kind())
            && tc::filters(&self.netlink, header.interface, header.handle)?.is_empty())
    }

    fn record_path(&self, interface: u32) -> PathBuf {
        self.records
            .with_added_extension(format!("{interface}.qdisc"))
    }

    fn record(&mut self, qdisc: &Message) {
        let (interface, kind) = (qdisc.header.interface, qdisc.kind());
        // It shows options, and takes none.
        let options = if kind == "pfifo_fast" {
            &[]
        } else {
            qdisc.options()
        };
        let message =
            Message::new(RTM_NEWQDISC, interface, ROOT, qdisc.header.handle).with(&kind, options);
        if let Err(error) = fs::write(self.record_path(interface), message.payload()) {
            warn!("cannot record the uplink's {kind} qdisc, so a crash would lose it: {error}");
        }
        self.replaced.insert(interface, message);
    }

    fn take_replaced(&mut self, interface: u32) -> Option<Message> {
        let path = self.record_path(interface);
        let left = fs::read(&path).and_then(|bytes| Message::parse(RTM_NEWQDISC, &bytes));
        let _ = fs::remove_file(path);
        self.replaced.remove(&interface).or(left.ok())
    }

    /// Puts back what was there, if the root is still ours.
    fn restore(&mut self, interface: u32) -> io::Result<()> {
        let replaced = self.take_replaced(interface);
        if root(&tc::qdiscs(&self.netlink)?, interface).is_none_or(|it| it.header.handle != HANDLE)
        {
            return Ok(());
        }
        (self.netlink).request(Message::new(RTM_DELQDISC, interface, ROOT, HANDLE), 0)?;
        replaced.map_or(Ok(()), |qdisc| qdisc.set(&self.netlink))
    }
}

fn root(qdiscs: &[Message], interface: u32) -> Option<&Message> {
    (qdiscs.iter()).find(|it| it.header.interface == interface && it.header.parent == ROOT)
}

impl Drop for Uplinks {
    fn drop(&mut self) {
        self.follow(&[]);
    }
}
