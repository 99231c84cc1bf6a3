//! The gateway's flags, and how they are merged with its section of the config file.

use std::path::PathBuf;

use fairlag_common::gateway::internal::MAX_LINES;
use fairlag_common::gateway::{Encoding, LinkLayer};
use fairlag_gateway::{Capacity, Policy, Prefix};
use fairlag_net::gateway::Hook;
use ipnet::IpNet;

use super::ROLE;
use super::directory::DeviceOptions;
use super::section::{GatewaySection, InterfaceName, MaxFlows, Mpu, Overhead, WanLink};
use super::table_size::default_max_flows;
use crate::daemon::{self, DaemonArgs};
use crate::output::printable;
use crate::usage::Usage;
use crate::values::Parsed;

/// The flags of `fairlag gateway`.
#[derive(clap::Args)]
pub(crate) struct GatewayArgs {
    /// The interfaces that face the home [default: those with a private address and no default
    /// route]
    #[arg(long, value_name = "IFACE", num_args = 1..)]
    lan: Vec<InterfaceName>,
    /// The internet links. The rates and the framing are the first one's; another may be given as
    /// eth2:30mbit:5mbit [default: those that the routes lead to]
    #[arg(long, value_name = "IFACE", num_args = 1..)]
    wan: Vec<WanLink>,
    /// Leave the uplink's queue alone, and put no scheduler there
    #[arg(long)]
    no_shape: bool,
    /// What the link carries toward the home: 20mbit, a range such as 10mbit..80mbit, auto, or
    /// off to leave this direction alone [default: auto]
    #[arg(long, value_name = "RATE")]
    down: Option<Capacity>,
    /// What the link carries away from the home [default: auto]
    #[arg(long, value_name = "RATE")]
    up: Option<Capacity>,
    /// Treat the LAN as one medium of this capacity, on which both directions and local traffic
    /// take turns, as on Wi-Fi
    #[arg(long, value_name = "RATE|auto")]
    shared: Option<Capacity>,
    /// Bytes that the link adds to each Ethernet frame, such as 4 on cable or 20 on VDSL with
    /// PPPoE; below 0 if it carries less than an Ethernet header [default: 0]
    #[arg(long, value_name = "BYTES", allow_negative_numbers = true)]
    overhead: Option<Overhead>,
    /// The least that a frame takes on the link, its overhead included, such as 64 on cable
    /// [default: 0]
    #[arg(long, value_name = "BYTES")]
    mpu: Option<Mpu>,
    /// The link is ADSL, which carries frames in ATM cells; give its sync rates
    #[arg(long, conflicts_with = "ptm")]
    atm: bool,
    /// The link is VDSL2, which adds one byte to every 64; give its sync rates
    #[arg(long)]
    ptm: bool,
    /// Clear the DSCP marks of packets from the internet, which would choose their queue on Wi-Fi
    #[arg(long)]
    wash: bool,
    /// Where frames from the LAN are handled [default: auto]
    #[arg(long, value_name = "auto|xdp|tc")]
    hook: Option<Hook>,
    /// Entries in the flow table; further flows pass untouched [default: one for each 16 kB of
    /// memory, up to 65536]
    #[arg(long, value_name = "COUNT")]
    max_flows: Option<MaxFlows>,
    /// Do not give games and video the DSCP marks that select Wi-Fi's voice and video queues
    #[arg(long)]
    no_mark: bool,
    /// While running, lower the LAN radios' retry limits to 3 and their queues to 50 packets
    #[arg(long)]
    tune_wifi: bool,
    /// The DHCP server's lease files, which give the devices' names [default: those of dnsmasq,
    /// odhcpd, ISC dhcpd and Kea]
    #[arg(long, value_name = "FILE", num_args = 1..)]
    leases: Vec<PathBuf>,
    #[command(flatten)]
    pub(super) daemon: DaemonArgs,
}

/// What the gateway runs with.
#[derive(Clone, PartialEq)]
pub(super) struct Options {
    /// Empty if the user has named none, until the gateway has chosen.
    pub(super) lan: Vec<String>,
    /// Empty if the routes are to tell.
    pub(super) wan: Vec<WanLink>,
    pub(super) shape: bool,
    pub(super) hook: Hook,
    pub(super) max_flows: u32,
    pub(super) local: Vec<IpNet>,
    pub(super) tune_wifi: bool,
    pub(super) daemon: daemon::Settings,
    pub(super) policy: Policy,
    pub(super) devices: DeviceOptions,
    pub(super) link: LinkLayer,
}

impl Options {
    pub(super) fn wan_names(&self) -> Vec<String> {
        self.wan.iter().map(|link| link.name.clone()).collect()
    }
}

impl GatewayArgs {
    fn link_layer(&self, file: &GatewaySection) -> anyhow::Result<LinkLayer> {
        let chosen = match self.atm || self.ptm {
            true => (self.atm, self.ptm),
            false => (file.atm, file.ptm),
        };
        let encoding = match chosen {
            (true, true) => anyhow::bail!("`atm` is for ADSL and `ptm` for VDSL2: set only one"),
            (true, false) => Encoding::Atm,
            (false, true) => Encoding::Ptm,
            (false, false) => Encoding::None,
        };
        let overhead = Parsed::flag_or_file(self.overhead, &file.overhead).map_or(0, |it| it.0);
        let mpu = Parsed::flag_or_file(self.mpu, &file.mpu).map_or(0, |it| it.0);
        Ok(LinkLayer::new(overhead, mpu, encoding).with_wash(self.wash || file.wash))
    }

    fn wan(&self, file: &GatewaySection, lan: &[String]) -> Result<Vec<WanLink>, Usage> {
        let wan = match self.wan.is_empty() {
            true => file.wan.iter().map(|it| it.0.clone()).collect(),
            false => self.wan.clone(),
        };
        for (index, WanLink { name, .. }) in wan.iter().enumerate() {
            let fault = if lan.contains(name) {
                "is given as both --lan and --wan: it faces either the home or the internet"
            } else if wan[..index].iter().any(|it| it.name == *name) {
                "is given twice in --wan"
            } else if index == MAX_LINES {
                "is one too many: --wan takes up to eight links"
            } else {
                continue;
            };
            return Err(Usage(format!("{} {fault}", printable(name))));
        }
        Ok(wan)
    }

    /// Reads the config file, and lets the flags win over it.
    pub(super) fn options(&self) -> anyhow::Result<Options> {
        let config = self.daemon.config()?;
        let file = &config.gateway;
        let from_file = file
            .lan
            .iter()
            .map(|name| &name.0)
            .filter(|_| self.lan.is_empty());
        let mut lan: Vec<String> = Vec::new();
        for InterfaceName(name) in self.lan.iter().chain(from_file) {
            if !lan.contains(name) {
                lan.push(name.clone());
            }
        }
        Ok(Options {
            wan: self.wan(file, &lan)?,
            shape: !self.no_shape && file.shape.unwrap_or(true),
            lan,
            hook: Parsed::flag_or_file(self.hook, &file.hook).unwrap_or_default(),
            max_flows: Parsed::flag_or_file(self.max_flows, &file.max_flows)
                .map_or_else(default_max_flows, |max| max.0),
            local: file.local.iter().map(|Parsed(Prefix(net))| *net).collect(),
            tune_wifi: self.tune_wifi || file.tune_wifi,
            devices: DeviceOptions {
                rules: file.device_rules(),
                leases: if self.leases.is_empty() {
                    &file.leases
                } else {
                    &self.leases
                }
                .clone(),
            },
            daemon: self.daemon.settings(&config, ROLE),
            link: self.link_layer(file)?,
            policy: Policy {
                down: Parsed::flag_or_file(self.down, &file.down).unwrap_or_default(),
                up: Parsed::flag_or_file(self.up, &file.up).unwrap_or_default(),
                shared: Parsed::flag_or_file(self.shared, &file.shared).filter(|it| !it.is_off()),
                // The link layer has it.
                overhead: 0,
                mark: !self.no_mark && file.mark.unwrap_or(true),
                rules: file.rules(),
            },
        })
    }
}
