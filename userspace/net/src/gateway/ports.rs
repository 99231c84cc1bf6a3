//! Keeps the programs on the LAN interfaces, the internet links and the tunnels, as those come and go.

use std::collections::BTreeMap;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;

use fairlag_common::gateway::internal::{InterfaceRole, MAX_LINES, OWN_PACKETS};
use ipnet::IpNet;

use super::attach::{Attachment, Hook, HookInUse, Side};
use super::datapath::Datapath;
use super::holder::Holder;
use super::interfaces::{self, Interface};
use super::internet::{Internet, LineNames, Obstacle};
use super::offloads::Offloads;
use super::snapshot::{Snapshot, SnapshotRequest};
use super::{GatewayError, failed, routes};
use crate::netlink::{Changes, Netlink};

/// How the gateway stands with one of the interfaces that it was given.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PortState {
    /// The programs run on it.
    Attached {
        /// For frames from the LAN.
        ingress: HookInUse,
        /// For frames to the LAN.
        egress: HookInUse,
        /// Why `auto` did not choose XDP.
        fallback: Option<String>,
    },
    /// Its traffic passes this other LAN interface, and must not be counted twice.
    Covered(String),
    /// It does not exist yet.
    Missing,
    /// The programs could not be attached, for this reason. The next sync brings a new attempt.
    Failed(String),
}

/// An internet link.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct InternetLink {
    /// Its interface's name.
    pub name: String,
    /// How the gateway stands with it.
    pub state: PortState,
    /// Where it is, if the programs run on it.
    pub place: Option<Place>,
}

/// An interface with the programs for an internet link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    /// Its index.
    pub index: u32,
    /// Whether its packets have an Ethernet header.
    pub is_ethernet: bool,
    /// The index of its line.
    pub line: usize,
}

/// The LAN interfaces. Dropping this detaches the programs.
pub struct Ports {
    netlink: Netlink,
    changes: Changes,
    attachments: Vec<Attachment>,
    /// What holds frames in the kernel, or else why nothing does. `None` until it is tried.
    holder: Option<Result<Holder, String>>,
    /// Dropped after the attachments, so that no program meets a packet that it would damage.
    offloads: Offloads,
    states: Vec<(String, PortState)>,
    /// The internet links that the user has named, if the programs are to run on any.
    wan: Option<Vec<String>>,
    lines: LineNames,
    links: Vec<InternetLink>,
    knows_internet: bool,
    shortfall: Option<GatewayError>,
}

impl Ports {
    /// Starts to watch the host's interfaces, filters and routes.
    pub fn new() -> Result<Self, GatewayError> {
        let groups = [&routes::NOTICES[..], &[libc::RTNLGRP_TC]].concat();
        Ok(Self {
            netlink: Netlink::route().map_err(failed("open a netlink socket"))?,
            changes: Changes::subscribe(&groups).map_err(failed("watch the interfaces"))?,
            attachments: Vec::new(),
            holder: None,
            offloads: Offloads::new()?,
            states: Vec::new(),
            wan: None,
            lines: LineNames::new(),
            links: Vec::new(),
            knows_internet: false,
            shortfall: None,
        })
    }

    /// Keeps a record in `directory` of the offloads that are turned off, and takes over that of a
    /// daemon that was killed, so that they are all turned on again in the end.
    pub fn record_offloads_in(&mut self, directory: &Path) -> Result<(), GatewayError> {
        self.offloads.record_in(directory)
    }

    /// Tells whether anything has changed since the last call, and [`Self::sync`] is due.
    pub fn take_changes(&self) -> bool {
        // Each new rate of our own scheduler comes as a class.
        self.changes.take_except(libc::RTM_NEWTCLASS)
    }

    /// From the next sync on, attaches to the internet links too: to those `named`, or else to those
    /// that the routes show.
    #[doc(hidden)]
    pub fn use_internet_links(&mut self, named: Vec<String>) {
        self.wan = Some(named);
    }

    /// Each internet link, as of the last sync.
    #[doc(hidden)]
    pub fn links(&self) -> &[InternetLink] {
        &self.links
    }

    /// Why the daemon must hold the LAN's frames, unless the kernel does.
    #[doc(hidden)]
    pub fn hold_fallback(&self) -> Option<&str> {
        self.holder.as_ref()?.as_ref().err().map(String::as_str)
    }

    /// The frames that the kernel had no room to hold.
    #[doc(hidden)]
    pub fn holds_dropped(&self) -> u64 {
        let holder = self.holder.iter().flatten().next();
        holder
            .and_then(|it| it.dropped(&self.netlink))
            .unwrap_or(0)
            .into()
    }

    /// Each line's name, by its index.
    #[doc(hidden)]
    pub fn lines(&self) -> &[String] {
        &self.lines
    }

    /// Each LAN interface, as of the last sync.
    pub fn states(&self) -> &[(String, PortState)] {
        &self.states
    }

    /// What the last sync could not do, though it went on to attach. Another sync may mend it.
    pub fn shortfall(&self) -> Option<&GatewayError> {
        self.shortfall.as_ref()
    }

    /// The names of the host's interfaces.
    pub fn available(&self) -> Vec<String> {
        let interfaces = interfaces::list(&self.netlink).unwrap_or_default();
        interfaces
            .into_iter()
            .map(|interface| interface.name)
            .collect()
    }

    /// Attaches to those of `names` that exist, detaches from all others, and tells the programs
    /// which addresses are in the home: those that no internet link leads to, and `local`.
    /// An interface that is attached keeps its hook. List GRO and UDP GRO for forwarding are
    /// turned off on all of the host's interfaces, until this is dropped.
    pub fn sync(
        &mut self,
        datapath: &mut Datapath,
        names: &[String],
        hook: Hook,
        local: &[IpNet],
    ) -> Result<(), GatewayError> {
        let snapshot = self.request(names, local).take()?;
        self.sync_with(datapath, snapshot, hook)
    }

    /// The slow first half of [`Self::sync`], for another thread to do.
    pub fn request(&self, names: &[String], local: &[IpNet]) -> SnapshotRequest {
        SnapshotRequest {
            lan: names.to_vec(),
            local: local.to_vec(),
            wan: self.wan.clone().unwrap_or_default(),
            lines: self.lines.clone(),
            knows_internet: self.knows_internet,
        }
    }

    /// The second half.
    pub fn sync_with(
        &mut self,
        datapath: &mut Datapath,
        snapshot: Snapshot,
        hook: Hook,
    ) -> Result<(), GatewayError> {
        // A dump that failed has left the rest of its answers in the socket.
        self.netlink = Netlink::route().map_err(failed("open a netlink socket"))?;
        let Snapshot {
            lan: names,
            interfaces: all,
            home,
            mut internet,
            knows_internet,
        } = snapshot;
        let find = |name: &String| all.iter().find(|interface| interface.is_named(name));
        let lan: Vec<&Interface> = names.iter().filter_map(find).collect();
        self.knows_internet = knows_internet;
        if self.wan.is_none() {
            internet = Internet::default();
        }
        for index in &home.interfaces {
            internet.roles.entry(*index).or_default().home = 1;
        }
        // What the router itself sends to the LAN, as a transparent proxy does, has had its share.
        if internet.links.iter().any(|(_, place)| place.is_ok()) {
            let role = InterfaceRole {
                home: 1,
                ..InterfaceRole::default()
            };
            internet.roles.insert(OWN_PACKETS, role);
        }
        self.note_diverting(&mut internet.roles);
        // Some local traffic then counts against the internet link, which is better than no gateway.
        let told = datapath
            .set_home(&home)
            .and(datapath.set_roles(&internet.roles));
        self.shortfall = self.offloads.turn_off(&all).and(told).err();

        self.attachments.retain(|attachment| {
            let on_lan = |interface: &&Interface| {
                interface.index == attachment.index && cover(interface, &lan, &all).is_none()
            };
            let wanted = match attachment.side {
                Side::Lan => lan.iter().any(on_lan),
                Side::Internet => internet.has(attachment.index),
            };
            wanted && attachment.is_intact(&self.netlink)
        });
        self.states = (names.iter())
            .map(|name| {
                let state = match find(name)
                    .map(|interface| (interface, cover(interface, &lan, &all)))
                {
                    None => PortState::Missing,
                    Some((_, Some(other))) => PortState::Covered(other.name.clone()),
                    Some((interface, None)) => self.attach(datapath, interface, Side::Lan, hook),
                };
                (name.clone(), state)
            })
            .collect();
        if self.wan.is_some() {
            self.hold_in_kernel(datapath, &all);
            self.note_diverting(&mut internet.roles);
            self.shortfall = self
                .shortfall
                .take()
                .or(datapath.set_roles(&internet.roles).err());
        }
        self.attach_internet(datapath, internet, &all);
        Ok(())
    }

    fn note_diverting(&self, roles: &mut BTreeMap<u32, InterfaceRole>) {
        for attachment in &self.attachments {
            roles.entry(attachment.index).or_default().diverts = attachment.holder.is_some().into();
        }
    }

    /// Only the LAN gets the filters. On an internet link their clsact qdisc would be in sqm's way.
    fn hold_in_kernel(&mut self, datapath: &mut Datapath, all: &[Interface]) {
        let netlink = &self.netlink;
        self.holder
            .take_if(|it| it.as_ref().is_ok_and(|it| !it.is_intact(netlink, all)));
        let holder = self.holder.get_or_insert_with(|| {
            let holder = Holder::new(datapath, netlink).map_err(|it| it.to_string())?;
            datapath
                .set_holder(holder.index)
                .map_err(|it| it.to_string())?;
            Ok(holder)
        });
        let mut failure = None;
        for attachment in self
            .attachments
            .iter_mut()
            .filter(|it| it.side == Side::Lan)
        {
            let interface = all.iter().find(|it| it.index == attachment.index);
            if let (Ok(holder), Some(Interface { name, .. })) = (&*holder, interface)
                && let Err(error) = attachment.divert_to(holder, netlink, name)
            {
                failure = Some(format!(
                    "cannot add a filter with mirred to {name}: {error}"
                ));
            }
        }
        if failure.is_some() || holder.is_err() {
            (self.attachments.iter_mut()).for_each(|it| it.stop_diverting(netlink));
        }
        // Each attempt makes notices that bring on a sync, so one that has failed is the last.
        if let Some(reason) = failure {
            *holder = Err(reason);
        }
    }

    fn attach_internet(&mut self, datapath: &mut Datapath, internet: Internet, all: &[Interface]) {
        let mut attach = |ports: &mut Self, index: u32| {
            let interface = all.iter().find(|it| it.index == index)?;
            let state = ports.attach(datapath, interface, Side::Internet, Hook::Tc);
            Some((state, interface))
        };
        self.lines = internet.lines;
        self.links.clear();
        for (name, found) in internet.links {
            let (mut state, mut place) = (PortState::Missing, None);
            match found.map(|(index, line)| (attach(self, index), line)) {
                Ok((Some((outcome, interface)), line)) => {
                    place = matches!(outcome, PortState::Attached { .. }).then_some(Place {
                        index: interface.index,
                        is_ethernet: interface.is_ethernet,
                        line: line.into(),
                    });
                    state = outcome;
                }
                Ok((None, _)) | Err(Obstacle::Missing) => {}
                Err(Obstacle::CarriesLan) => {
                    state = PortState::Failed(
                        "it also carries the LAN: give each a VLAN of its own".into(),
                    );
                }
                Err(Obstacle::TooManyLines) => {
                    state = PortState::Failed(format!(
                        "there are more than {MAX_LINES}: choose with --wan"
                    ));
                }
            }
            self.links.push(InternetLink { name, state, place });
        }
        // Without the programs, the router's own flows through a tunnel are slowed with its carrier.
        for index in internet.tunnels {
            if let Some((PortState::Failed(reason), _)) = attach(self, index) {
                tracing::debug!("a tunnel is left alone: {reason}");
            }
        }
    }

    fn attach(
        &mut self,
        datapath: &mut Datapath,
        interface: &Interface,
        side: Side,
        hook: Hook,
    ) -> PortState {
        let state = |attachment: &Attachment| PortState::Attached {
            ingress: attachment.ingress,
            egress: attachment.egress,
            fallback: attachment.fallback.clone(),
        };
        if let Some(known) = self
            .attachments
            .iter()
            .find(|known| known.index == interface.index)
        {
            return state(known);
        }
        let outcome = Attachment::new(datapath, &self.netlink, interface, side, hook);
        match outcome {
            Ok(attachment) => {
                let state = state(&attachment);
                self.attachments.push(attachment);
                state
            }
            Err(error) => {
                // The attempt's own changes must not bring on the next.
                self.changes.take();
                PortState::Failed(error.to_string())
            }
        }
    }
}

impl AsFd for Ports {
    /// Readable when [`Self::take_changes`] has something to tell.
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.changes.as_fd()
    }
}

/// The LAN interface that already sees this one's traffic: its bridge, or its VLAN's carrier.
fn cover<'a>(
    interface: &Interface,
    lan: &[&Interface],
    all: &'a [Interface],
) -> Option<&'a Interface> {
    let mut related = interface.masters(all).chain(interface.parents(all));
    related.find(|other| {
        other.index != interface.index && lan.iter().any(|listed| listed.index == other.index)
    })
}
