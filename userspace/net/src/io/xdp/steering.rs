//! Loads the steering program, attaches it to the interfaces that a daemon's addresses call for,
//! and binds the AF_XDP sockets. All of it ends with the process, however that ends.

use std::collections::BTreeSet;
use std::io;
use std::net::IpAddr;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::{Arc, Mutex, PoisonError};

use aya::Ebpf;
use aya::maps::{HashMap, MapData, XskMap};
use aya::programs::{Xdp, XdpMode};
use fairlag_common::steer::{Endpoint, Sockets};

use super::interface::Interface;
use super::links::{self, Link};
use super::xsk::{Frames, Xsk};
use super::{XdpIo, tables};
use crate::io::{covers, unspecified};
use crate::netlink::Netlink;

static OBJECT: &[u8] = aya::include_bytes_aligned!("../../../bpf/steer.o");

/// Receive frames for an interface, spread over its queues within these bounds. Each takes 2 kB.
const RECEIVE_FRAMES: u32 = 16384;
const MIN_RECEIVE_FRAMES: u32 = 1024;
const MAX_RECEIVE_FRAMES: u32 = 4096;

/// Send frames for a queue that is sent on. A frame is free again as soon as it has left.
const SEND_FRAMES: u32 = 1024;

const ATTACH: &str = "attach XDP to";

/// Why AF_XDP cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum XdpError {
    /// No traffic would cross an Ethernet interface.
    #[error("none of the addresses is on, or reached through, an Ethernet interface")]
    NoInterface,
    /// The process lacks a capability.
    #[error("it needs root, or CAP_BPF, CAP_PERFMON, CAP_NET_ADMIN, CAP_NET_RAW and CAP_IPC_LOCK")]
    Privileges,
    /// The interface is taken.
    #[error("another XDP program or AF_XDP socket is using {0}")]
    Busy(String),
    /// The driver lacks XDP.
    #[error("the driver of {0} offers no native XDP")]
    NotNative(String),
    /// Anything else.
    #[error("cannot {action}: {cause}")]
    Failed {
        /// What was being done.
        action: String,
        /// The root cause.
        cause: String,
    },
}

impl XdpError {
    fn new(action: &str, interface: &str, error: &(dyn std::error::Error + 'static)) -> Self {
        let causes = std::iter::successors(Some(error), |error| error.source());
        let root = causes.last().unwrap_or(error);
        match root.downcast_ref().and_then(io::Error::raw_os_error) {
            // Without CAP_PERFMON the verifier refuses the program, and without CAP_IPC_LOCK
            // the frames are over the limit on locked memory.
            Some(libc::EPERM | libc::EACCES | libc::ENOBUFS) => Self::Privileges,
            Some(libc::EBUSY | libc::EEXIST) => Self::Busy(interface.to_owned()),
            Some(libc::EOPNOTSUPP) if action == ATTACH => Self::NotNative(interface.to_owned()),
            _ => Self::Failed {
                action: format!("{action} {interface}").trim().to_owned(),
                cause: root.to_string(),
            },
        }
    }

    fn during<E: std::error::Error + 'static>(action: &str, interface: &str) -> impl Fn(E) -> Self {
        move |error| Self::new(action, interface, &error)
    }
}

/// An interface that the program runs on.
#[derive(Clone, Debug)]
pub struct Attachment {
    /// Its name.
    pub interface: String,
    /// Its receive queues, all of which are served.
    pub queues: usize,
    /// Whether the program runs in the driver.
    pub native: bool,
    /// Whether the device works in our memory.
    pub zero_copy: bool,
}

/// The table of steered ports, which the workers share.
pub(super) struct Endpoints(Mutex<HashMap<MapData, [u32; 6], [u32; 2]>>);

impl Endpoints {
    /// Steers `endpoint` to `sockets`, or with none leaves it to the kernel.
    pub(super) fn set(&self, endpoint: Endpoint, sockets: Option<Sockets>) {
        let mut map = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let key: [u32; 6] = zerocopy::transmute!(endpoint);
        let outcome = match sockets {
            Some(sockets) => map.insert(key, [sockets.first, sockets.queues], 0),
            None => map.remove(&key),
        };
        if let Err(error) = outcome {
            tracing::debug!("port {} stays on its socket: {error}", endpoint.port);
        }
    }
}

/// The attached steering program. Dropping it detaches it.
pub struct Steering {
    _program: Ebpf,
    attachments: Vec<Attachment>,
    indexes: BTreeSet<u32>,
}

impl Steering {
    /// Sets up AF_XDP for `workers` threads, on the Ethernet interfaces that have one of the
    /// `local` addresses or lead to one of the `remote` ones.
    ///
    /// With `insist`, every such interface is used, in generic mode if need be. Without it,
    /// interfaces where XDP cannot run natively are left to the sockets, if any other remains.
    pub fn attach(
        local: &[IpAddr],
        remote: &[IpAddr],
        workers: usize,
        insist: bool,
    ) -> Result<(Self, Vec<XdpIo>), XdpError> {
        let links = choose(local, remote)?;
        if links.is_empty() {
            return Err(XdpError::NoInterface);
        }
        let (mut program, endpoints, mut sockets) = load()?;
        let endpoints = Arc::new(Endpoints(Mutex::new(endpoints)));
        let mut interfaces: Vec<Vec<Interface>> = (0..workers).map(|_| Vec::new()).collect();
        let (mut attachments, mut indexes, mut skipped) = (Vec::new(), BTreeSet::new(), Vec::new());
        let mut next_socket = 0;
        for link in links {
            let native = match attach(&mut program, &link, insist) {
                Err(error) if !insist => {
                    skipped.push(error);
                    continue;
                }
                outcome => outcome?,
            };
            let rows =
                bind(&link, workers).map_err(XdpError::during("bind AF_XDP to", &link.name))?;
            attachments.push(Attachment {
                interface: link.name.clone(),
                queues: rows[0].len() / Interface::SOCKETS,
                native,
                zero_copy: rows[0].iter().all(Xsk::is_zero_copy),
            });
            indexes.insert(link.index);
            for (worker, row) in rows.into_iter().enumerate() {
                let first = next_socket;
                for xsk in &row {
                    let set = sockets.set(next_socket, xsk.as_fd().as_raw_fd(), 0);
                    set.map_err(XdpError::during("register the sockets of", &link.name))?;
                    next_socket += 1;
                }
                interfaces[worker].push(Interface::new(link.clone(), row, first, worker));
            }
        }
        if attachments.is_empty() {
            return Err(skipped.pop().unwrap_or(XdpError::NoInterface));
        }
        for error in skipped {
            tracing::info!("using sockets on one interface: {error}");
        }
        let ios = interfaces
            .into_iter()
            .map(|own| XdpIo::new(own, Arc::clone(&endpoints)));
        let ios = ios
            .collect::<io::Result<_>>()
            .map_err(XdpError::during("start a worker", ""))?;
        let steering = Self {
            _program: program,
            attachments,
            indexes,
        };
        Ok((steering, ios))
    }

    /// The interfaces that the program runs on.
    pub fn attachments(&self) -> &[Attachment] {
        &self.attachments
    }

    /// An interface that these addresses would call for, and that the program does not run on.
    pub fn missing(&self, local: &[IpAddr], remote: &[IpAddr]) -> Result<Option<String>, XdpError> {
        let mut links = choose(local, remote)?.into_iter();
        Ok(links
            .find(|link| !self.indexes.contains(&link.index))
            .map(|link| link.name))
    }
}

fn choose(local: &[IpAddr], remote: &[IpAddr]) -> Result<Vec<Link>, XdpError> {
    let failed = XdpError::during("list the interfaces", "");
    let netlink = Netlink::route().map_err(&failed)?;
    let addresses = links::addresses(&netlink).map_err(&failed)?.into_iter();
    let listening = addresses.filter(|(ours, _)| local.iter().any(|it| covers(*it, *ours)));
    let remote: BTreeSet<_> = remote.iter().collect();
    let routes = remote
        .into_iter()
        .filter_map(|it| tables::route(&netlink, unspecified(*it), *it));
    let indexes: BTreeSet<u32> = listening
        .map(|(_, index)| index)
        .chain(routes.map(|route| route.next_hop.interface))
        .collect();
    Ok(indexes
        .into_iter()
        .filter_map(|index| links::link(&netlink, index))
        .collect())
}

type Loaded = (Ebpf, HashMap<MapData, [u32; 6], [u32; 2]>, XskMap<MapData>);

fn load() -> Result<Loaded, XdpError> {
    let attempt = || -> Result<Loaded, Box<dyn std::error::Error>> {
        let mut object = Ebpf::load(OBJECT)?;
        program(&mut object).load()?;
        let mut map = |name| object.take_map(name).expect("the object has its maps");
        let (endpoints, sockets) = (map("ENDPOINTS").try_into()?, map("SOCKETS").try_into()?);
        Ok((object, endpoints, sockets))
    };
    attempt().map_err(|error| {
        // It may hold the verifier's log, which is too long for the error's one line.
        tracing::debug!("{error}");
        XdpError::new("load the steering program", "", &*error)
    })
}

fn program(object: &mut Ebpf) -> &mut Xdp {
    let program = object
        .program_mut("fairlag_steer")
        .and_then(|it| it.try_into().ok());
    program.expect("the object has its XDP program")
}

/// Returns whether the program runs natively.
fn attach(object: &mut Ebpf, link: &Link, or_generic: bool) -> Result<bool, XdpError> {
    let mut attach = |mode| {
        let attached = program(object).attach_to_if_index(link.index, mode);
        attached.map_err(XdpError::during(ATTACH, &link.name))
    };
    match attach(XdpMode::Driver) {
        Err(XdpError::Failed { .. } | XdpError::NotNative(_)) if or_generic => {
            attach(XdpMode::Skb).map(|_| false)
        }
        outcome => outcome.map(|_| true),
    }
}

/// For each worker, its sockets on the link's queues, in the order that [`Interface`] has them.
fn bind(link: &Link, workers: usize) -> io::Result<Vec<Vec<Xsk>>> {
    let count = workers * Interface::SOCKETS;
    let mut rows: Vec<Vec<Xsk>> = (0..count).map(|_| Vec::new()).collect();
    let queues = link.receive_queues.max(1);
    let receive =
        (RECEIVE_FRAMES / queues.next_power_of_two()).clamp(MIN_RECEIVE_FRAMES, MAX_RECEIVE_FRAMES);
    for queue in 0..queues {
        let send = if (queue as usize) < workers {
            SEND_FRAMES
        } else {
            1
        };
        let Some(sockets) = Xsk::bind_queue(link.index, queue, Frames { receive, send }, count)?
        else {
            break;
        };
        for (row, socket) in rows.iter_mut().zip(sockets) {
            row.push(socket);
        }
    }
    let join = |own: &mut [Vec<Xsk>]| own.iter_mut().flat_map(std::mem::take).collect();
    Ok(rows.chunks_mut(Interface::SOCKETS).map(join).collect())
}
