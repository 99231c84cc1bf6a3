//! Attaches the programs to one interface, and takes off nothing but what is ours.
//!
//! XDP and TCX attachments are links, which the kernel removes when the process ends. A clsact
//! filter outlives a daemon that was killed; its lease runs out, and the next daemon removes it.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::str::FromStr;
use std::{fmt, io};

use aya::programs::tc::{
    NlOptions, SchedClassifierLink, TcAttachOptions, qdisc_add_clsact, qdisc_detach_program,
};
use aya::programs::xdp::XdpLink;
use aya::programs::{LinkOrder, TcAttachType, XdpMode};
use libc::{RTM_DELQDISC, RTM_DELTFILTER};

use super::datapath::Datapath;
use super::holder::{self, Holder};
use super::interfaces::Interface;
use super::{GatewayError, errno, failed, failed_without};
use crate::netlink::Netlink;
use crate::netlink::tc::{self, EGRESS_HOOK, INGRESS_HOOK, Message};

/// The tc programs: for a LAN interface with Ethernet headers, for one without, and for an
/// internet link or a tunnel.
const INGRESS: [&str; 3] = ["fairlag_up", "fairlag_up_ip", "fairlag_in"];
const EGRESS: [&str; 3] = ["fairlag_down", "fairlag_down_ip", "fairlag_out"];

const HOOKS: [u32; 2] = [INGRESS_HOOK, EGRESS_HOOK];

/// What an interface faces.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Side {
    Lan,
    Internet,
}

/// Filter priorities are tried up to this one. Those that other kinds of filter use are refused.
const LAST_PRIORITY: u16 = 16;

/// Where frames from the LAN are to be handled. Frames to the LAN are always handled in tc.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Hook {
    /// Native XDP where it is to be had, else tc.
    #[default]
    Auto,
    /// Native XDP, or failure.
    Xdp,
    /// tc.
    Tc,
}

impl FromStr for Hook {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "auto" => Ok(Self::Auto),
            "xdp" => Ok(Self::Xdp),
            "tc" => Ok(Self::Tc),
            _ => Err("the hook is auto, xdp or tc"),
        }
    }
}

/// How a program is attached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum HookInUse {
    /// In the driver.
    Xdp,
    /// By a TCX link, from Linux 6.6.
    Tcx,
    /// As a filter of a clsact qdisc.
    Clsact,
}

impl fmt::Display for HookInUse {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Xdp => "xdp",
            Self::Tcx => "tcx",
            Self::Clsact => "clsact",
        })
    }
}

/// The programs on one interface. Dropping it detaches them.
pub(super) struct Attachment {
    pub(super) index: u32,
    pub(super) side: Side,
    pub(super) ingress: HookInUse,
    pub(super) egress: HookInUse,
    /// Why `auto` did not choose XDP.
    pub(super) fallback: Option<String>,
    xdp: Option<XdpLink>,
    filters: Vec<SchedClassifierLink>,
    /// The ifb that its filters send held frames to.
    pub(super) holder: Option<u32>,
    made_qdisc: bool,
    _claim: UnixDatagram,
}

impl Attachment {
    pub(super) fn new(
        datapath: &mut Datapath,
        netlink: &Netlink,
        interface: &Interface,
        side: Side,
        hook: Hook,
    ) -> Result<Self, GatewayError> {
        let mut attachment = Self {
            index: interface.index,
            side,
            ingress: HookInUse::Xdp,
            egress: HookInUse::Tcx,
            fallback: None,
            xdp: None,
            filters: Vec::new(),
            holder: None,
            made_qdisc: false,
            _claim: claim(interface)?,
        };
        // With the claim in hand, any filter of ours is one that a killed daemon left.
        for (side, names) in [
            (TcAttachType::Ingress, INGRESS),
            (TcAttachType::Egress, EGRESS),
        ] {
            for name in names.into_iter().chain([holder::PROGRAM]) {
                let _ = qdisc_detach_program(&interface.name, side, name);
            }
        }
        let flavour = match side {
            Side::Lan => usize::from(!interface.is_ethernet),
            Side::Internet => 2,
        };
        attachment.egress = attachment.attach_tc(
            datapath,
            netlink,
            interface,
            TcAttachType::Egress,
            EGRESS[flavour],
        )?;
        if hook != Hook::Tc && side == Side::Lan {
            match attach_xdp(datapath, interface)? {
                Ok(link) => attachment.xdp = Some(link),
                Err(reason) if hook == Hook::Auto => attachment.fallback = Some(reason),
                Err(reason) => {
                    let name = &interface.name;
                    return Err(GatewayError::Conflict(format!(
                        "{name} {reason}: use --hook tc"
                    )));
                }
            }
        }
        if attachment.xdp.is_none() {
            attachment.ingress = attachment.attach_tc(
                datapath,
                netlink,
                interface,
                TcAttachType::Ingress,
                INGRESS[flavour],
            )?;
        }
        Ok(attachment)
    }

    /// Adds the filters that have the kernel hold frames, in the place of any earlier ones.
    pub(super) fn divert_to(
        &mut self,
        holder: &Holder,
        netlink: &Netlink,
        name: &str,
    ) -> io::Result<()> {
        let has_filters = HOOKS.iter().all(|side| {
            filters(netlink, self.index, *side)
                .iter()
                .any(|it| runs(it, &[holder::PROGRAM]))
        });
        if self.holder == Some(holder.index) && has_filters {
            return Ok(());
        }
        self.stop_diverting(netlink);
        match ingress_qdisc(netlink, self.index).as_deref() {
            Some("clsact") => {}
            Some(kind) => return Err(io::Error::other(format!("it has an {kind} qdisc"))),
            None => {
                qdisc_add_clsact(name).map_err(io::Error::other)?;
                self.made_qdisc = true;
            }
        }
        self.holder = Some(holder.index);
        (HOOKS.into_iter())
            .try_for_each(|side| holder.add_filter(netlink, self.index, side))
            .inspect_err(|_| self.stop_diverting(netlink))
    }

    pub(super) fn stop_diverting(&mut self, netlink: &Netlink) {
        for side in HOOKS.into_iter().filter(|_| self.holder.is_some()) {
            let mut request = Message::new(RTM_DELTFILTER, self.index, side, 0);
            request.header.info = u32::from(holder::PRIORITY) << u16::BITS;
            let _ = netlink.request(request, 0);
        }
        self.holder = None;
    }

    /// Whether the filters are still there. Deleting a clsact qdisc takes them along.
    pub(super) fn is_intact(&self, netlink: &Netlink) -> bool {
        let ours = |side| {
            filters(netlink, self.index, side)
                .iter()
                .any(|it| runs(it, &[INGRESS, EGRESS].concat()))
        };
        (self.egress != HookInUse::Clsact || ours(EGRESS_HOOK))
            && (self.ingress != HookInUse::Clsact || ours(INGRESS_HOOK))
    }

    fn attach_tc(
        &mut self,
        datapath: &mut Datapath,
        netlink: &Netlink,
        interface: &Interface,
        side: TcAttachType,
        program: &str,
    ) -> Result<HookInUse, GatewayError> {
        let name = &interface.name;
        let program = datapath.classifier(program)?;
        let mut attach = |options| {
            let id = program.attach_with_options(name, side, options)?;
            program.take_link(id)
        };
        // First in line, because a program ahead may end the chain. Ours never does.
        match attach(TcAttachOptions::TcxOrder(LinkOrder::first())) {
            Ok(link) => {
                self.filters.push(link);
                return Ok(HookInUse::Tcx);
            }
            // A kernel without TCX.
            Err(error) if errno(&error) == Some(libc::EINVAL) => {}
            Err(error) => return Err(failed(format!("attach to {name}"))(error)),
        }

        match ingress_qdisc(netlink, interface.index).as_deref() {
            Some("clsact") => {}
            Some(kind) => {
                return Err(GatewayError::Conflict(format!(
                    "{name} has an {kind} qdisc, beside which this kernel cannot run fairlag: \
                     move its filters to a clsact qdisc, or use Linux 6.6"
                )));
            }
            None => {
                qdisc_add_clsact(name).map_err(failed_without(
                    "sch_ingress",
                    format!("add a clsact qdisc to {name}"),
                ))?;
                self.made_qdisc = true;
            }
        }
        let mut at = |priority| {
            attach(TcAttachOptions::Netlink(NlOptions {
                priority,
                ..Default::default()
            }))
        };
        let outcome =
            (2..=LAST_PRIORITY).fold(at(1), |outcome, priority| outcome.or_else(|_| at(priority)));
        self.filters
            .push(outcome.map_err(failed_without("cls_bpf", format!("add a filter to {name}")))?);
        Ok(HookInUse::Clsact)
    }
}

impl Drop for Attachment {
    fn drop(&mut self) {
        self.filters.clear();
        let Ok(netlink) = Netlink::route() else {
            return;
        };
        self.stop_diverting(&netlink);
        if self.made_qdisc
            && ingress_qdisc(&netlink, self.index).as_deref() == Some("clsact")
            && filters(&netlink, self.index, INGRESS_HOOK).is_empty()
            && filters(&netlink, self.index, EGRESS_HOOK).is_empty()
        {
            let request = Message::new(RTM_DELQDISC, self.index, tc::INGRESS, 0);
            let _ = netlink.request(request, 0);
        }
    }
}

/// Makes sure that one gateway runs on the interface. An abstract socket's name belongs to the
/// network namespace, and is free again however its owner ends.
fn claim(interface: &Interface) -> Result<UnixDatagram, GatewayError> {
    SocketAddr::from_abstract_name(format!("fairlag/gateway/{}", interface.index))
        .and_then(|name| UnixDatagram::bind_addr(&name))
        .map_err(|error| match error.raw_os_error() {
            Some(libc::EADDRINUSE) => GatewayError::Conflict(format!(
                "another fairlag gateway runs on {}: stop it first",
                interface.name
            )),
            _ => failed("claim the interface")(error),
        })
}

/// The inner error says what keeps the interface from native XDP. Generic XDP is never used: it
/// turns GRO off, and is slower than tc.
fn attach_xdp(
    datapath: &mut Datapath,
    interface: &Interface,
) -> Result<Result<XdpLink, String>, GatewayError> {
    if !interface.is_ethernet {
        return Ok(Err("has no Ethernet headers for XDP".into()));
    }
    if let Some(id) = interface.xdp_program {
        return Ok(Err(format!("already has another XDP program (id {id})")));
    }
    let program = datapath.xdp()?;
    let attached = program.attach_to_if_index(interface.index, XdpMode::Driver);
    Ok(attached
        .and_then(|id| program.take_link(id))
        .map_err(|error| match errno(&error) {
            Some(libc::EOPNOTSUPP) => "has no native XDP".into(),
            Some(libc::ERANGE) => "has an MTU too large for XDP".into(),
            _ => format!("refuses XDP ({})", failed("attach")(error)),
        }))
}

/// The kind of the qdisc in the place that `ingress` and `clsact` share.
fn ingress_qdisc(netlink: &Netlink, index: u32) -> Option<String> {
    let is_there = |it: &&Message| it.header.interface == index && it.header.parent == tc::INGRESS;
    tc::qdiscs(netlink)
        .ok()?
        .iter()
        .find(is_there)
        .map(Message::kind)
}

fn filters(netlink: &Netlink, index: u32, side: u32) -> Vec<Message> {
    tc::filters(netlink, index, side).unwrap_or_default()
}

/// Whether the filter runs one of these programs.
fn runs(filter: &Message, programs: &[&str]) -> bool {
    filter
        .program()
        .is_some_and(|it| programs.contains(&it.as_str()))
}
