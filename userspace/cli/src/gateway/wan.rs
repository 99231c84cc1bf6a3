//! The internet links: tells the controller of their lines, orders their schedulers, and puts
//! their state into words.

use std::time::Duration;

use fairlag_common::gateway::{LinkLayer, SettingsEntry};
use fairlag_core::{Instant, Rate};
use fairlag_gateway::Controller;
use fairlag_net::gateway::internal::{InternetLink, Order, Scheduler};
use fairlag_net::gateway::{PortState, Ports};
use tracing::{info, warn};

use super::settings::Options;
use super::uplinks::UplinkThread;
use crate::output::printable;

/// The log follows the links this often, and not on every tick.
const LOOK_INTERVAL: Duration = Duration::from_millis(150);

/// An Ethernet frame with a bare acknowledgement, over IPv4 and with time stamps.
const USUAL_ACK_BYTES: u32 = 66;

#[derive(Default)]
pub(super) struct Wan {
    pub(super) uplinks: UplinkThread,
    /// The lines' names, as the controller knows them.
    lines: Vec<String>,
    /// What the log has last said of each link.
    logged: Vec<(String, Condition)>,
    next_look: Instant,
}

/// How the gateway stands with a link.
#[derive(Clone, PartialEq)]
pub(super) struct Condition {
    pub(super) text: String,
    pub(super) is_problem: bool,
}

/// The user describes the first line's framing.
fn framing(options: &Options, line: usize) -> LinkLayer {
    if line == 0 {
        options.link
    } else {
        options.link.unframed()
    }
}

/// What the kernel is to know of a line's link.
pub(super) fn link_layer(controller: &Controller, options: &Options, line: usize) -> LinkLayer {
    framing(options, line)
        .with_scheduler(controller.is_scheduled(line))
        .with_idle_uplink(controller.is_uplink_idle(line))
}

/// What the kernel is to know of the lines after the first.
pub(super) fn further_lines(controller: &Controller, options: &Options) -> Vec<SettingsEntry> {
    let entry = |(line, settings)| {
        let mut entry = SettingsEntry::default();
        (entry.settings, entry.link) = (settings, link_layer(controller, options, line));
        entry
    };
    controller
        .line_settings()
        .enumerate()
        .skip(1)
        .map(entry)
        .collect()
}

impl Wan {
    /// Follows a sync of the interfaces.
    pub(super) fn sync(
        &mut self,
        ports: &Ports,
        controller: &mut Controller,
        options: &Options,
        now: Instant,
    ) {
        for (line, name) in ports.lines().iter().enumerate() {
            let given = options
                .wan
                .iter()
                .find(|it| it.name == *name)
                .and_then(|it| it.rates);
            let usual = if line == 0 {
                [options.policy.up, options.policy.down]
            } else {
                Default::default()
            };
            let is_another = self.lines.get(line).is_some_and(|old| old != name);
            controller.set_line(line, given.unwrap_or(usual), is_another, now);
        }
        self.lines = ports.lines().to_vec();
        let attached = ports.links().iter().filter_map(|link| link.place);
        self.uplinks
            .review(attached.map(|place| place.index).collect());
    }

    /// Passes the controller's rates on to the schedulers.
    pub(super) fn schedule(&self, ports: &Ports, controller: &mut Controller, options: &Options) {
        for link in ports.links() {
            let is_ours = matches!(self.scheduler(link), Some(Scheduler::Ours(_)));
            let Some(place) = link.place else { continue };
            controller.set_scheduled(place.line, is_ours);
            let ack_bits = 8 * framing(options, place.line).bytes(USUAL_ACK_BYTES);
            let thinned = self.uplinks.thinned(place.index) * f64::from(ack_bits);
            controller.set_thinned(place.line, Rate::from_bits(thinned as u64));
        }
        let order = |link: &InternetLink| {
            let place = link.place.filter(|_| options.shape)?;
            Some(Order {
                interface: place.index,
                is_ethernet: place.is_ethernet,
                rate: controller.uplink_rate(place.line)?,
                framing: framing(options, place.line),
                counts_acks: controller.needs_thinned(place.line),
            })
        };
        self.uplinks
            .order(ports.links().iter().filter_map(order).collect());
    }

    pub(super) fn scheduler(&self, link: &InternetLink) -> Option<Scheduler> {
        self.uplinks.state(link.place?.index)
    }

    pub(super) fn condition(&self, link: &InternetLink, options: &Options) -> Condition {
        let scheduler = self.scheduler(link);
        let (text, is_problem) = match (&link.state, &scheduler) {
            (PortState::Missing, _) => (
                "no such interface, waiting for it to appear".to_owned(),
                true,
            ),
            (PortState::Failed(reason), _) => {
                (format!("internet link, not attached: {reason}"), true)
            }
            (_, Some(it)) => (
                format!("internet link; {it}"),
                matches!(it, Scheduler::Failed(_)),
            ),
            _ if !options.shape => ("internet link; the uplink is left alone".to_owned(), false),
            _ => (
                "internet link; the uplink gets a scheduler once it has a rate".to_owned(),
                false,
            ),
        };
        Condition { text, is_problem }
    }

    /// Logs each link whose condition is new.
    pub(super) fn log_changes(&mut self, ports: &Ports, options: &Options, now: Instant) {
        if now < self.next_look {
            return;
        }
        self.next_look = now + LOOK_INTERVAL;
        let links = ports.links().iter();
        let current =
            Vec::from_iter(links.map(|link| (link.name.clone(), self.condition(link, options))));
        for (link, entry @ (name, condition)) in ports.links().iter().zip(&current) {
            let line = || printable(&format!("{name}: {}", condition.text));
            if self.logged.contains(entry) {
            } else if link.state == PortState::Missing {
                let available = printable(&ports.available().join(", "));
                warn!(
                    "{}; if that is a typo, give --wan one of: {available}",
                    line()
                );
            } else if condition.is_problem || self.scheduler(link) == Some(Scheduler::Unsupported) {
                warn!("{}", line());
            } else {
                info!("{}", line());
            }
        }
        for (name, _) in self
            .logged
            .iter()
            .filter(|old| current.iter().all(|it| it.0 != old.0))
        {
            info!("{}: no longer an internet link", printable(name));
        }
        self.logged = current;
    }
}
