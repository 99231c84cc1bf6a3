//! Tells cheaply that a packet from the internet is for none of the router's own flows.
//!
//! Nearly all are for the home, and a search of the flow table for each would double what the table
//! costs. So each own flow leaves a date under its ports, which lasts as long as its entry can.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::flow::{ESTABLISHED_LIFE, IDLE_LIFE};
use super::maps::FlowKey;
use super::units::FIBONACCI_HASH;
use crate::ip::TCP;

/// Far more slots than most routers have flows of their own. A shared one only costs a search.
const SLOT_BITS: u32 = 12;

/// Dates are in steps of 69 s.
const DATE_SHIFT: u32 = 36;
const TCP_STEPS: u16 = steps(ESTABLISHED_LIFE);
const OTHER_STEPS: u16 = steps(IDLE_LIFE);

/// The steps that cover `life`, wherever in a step it begins.
const fn steps(life: u64) -> u16 {
    (life >> DATE_SHIFT) as u16 + 2
}

/// The date on which each slot ends. CPUs write it without a lock: the next packet writes it again.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct OwnPorts([u16; 1 << SLOT_BITS]);

#[inline(always)]
fn slot(key: &FlowKey) -> usize {
    let ports = u32::from(key.client_port) << u16::BITS | u32::from(key.server_port);
    (ports.wrapping_mul(FIBONACCI_HASH) >> (u32::BITS - SLOT_BITS)) as usize
}

#[inline(always)]
fn date(now: u64) -> u16 {
    (now >> DATE_SHIFT) as u16
}

impl OwnPorts {
    /// Notes a packet of one of the router's own flows.
    #[inline(always)]
    pub fn note(&mut self, key: &FlowKey, now: u64) {
        let is_tcp = key.protocol == u32::from(TCP);
        let steps = if is_tcp { TCP_STEPS } else { OTHER_STEPS };
        let end = &mut self.0[slot(key)];
        if !(steps..=TCP_STEPS).contains(&end.wrapping_sub(date(now))) {
            *end = date(now).wrapping_add(steps);
        }
    }

    /// Whether a flow with these ports may be the router's own.
    #[inline(always)]
    pub fn may_have(&self, key: &FlowKey, now: u64) -> bool {
        (1..=TCP_STEPS).contains(&self.0[slot(key)].wrapping_sub(date(now)))
    }
}

#[cfg(test)]
mod tests {
    use zerocopy::FromZeros;

    use super::*;
    use crate::ip::UDP;

    #[test]
    fn ports_are_known_for_as_long_as_their_flow_can_last() {
        let [tcp, udp] = [TCP, UDP].map(|protocol| FlowKey {
            client_port: 40_000,
            protocol: protocol.into(),
            ..FlowKey::default()
        });
        // The last moment of a step, and of the last step before the dates wrap.
        for now in [
            0,
            (1 << DATE_SHIFT) - 1,
            (1 << (DATE_SHIFT + u16::BITS)) - 1,
        ] {
            let mut ports = OwnPorts::new_zeroed();
            ports.note(&udp, now);
            assert!(ports.may_have(&udp, now + IDLE_LIFE));
            ports.note(&tcp, now);
            ports.note(&udp, now);
            assert!(ports.may_have(&tcp, now + ESTABLISHED_LIFE));
            assert!(!ports.may_have(&tcp, now + 2 * ESTABLISHED_LIFE));
        }
    }
}
