//! Tells the uplink's scheduler which packets are a game's or a call's.
//!
//! A packet is classified as it enters from the LAN, where XDP has nowhere to write that down, and
//! NAT then changes its source. So a real-time packet leaves a note under what NAT keeps: its
//! destination and its length. It is found again by those a moment later, on the internet link.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::classify::Class;
use super::packet::Packet;
use super::units::FIBONACCI_HASH;

/// The major number of the scheduler's classes, by which it is also known as ours.
pub const SCHEDULER: u16 = 0xfa17;

/// A class of the uplink's scheduler. The discriminant is its minor number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u16)]
pub enum Band {
    /// Sent first.
    Game = 2,
    /// Takes turns with all else, so that no crowd of flows can squeeze it.
    Video,
    /// All else.
    Elastic,
}

impl Band {
    /// The band for packets of this class.
    #[inline(always)]
    pub fn of(class: Class) -> Self {
        match class {
            Class::Game => Self::Game,
            Class::Video => Self::Video,
            _ => Self::Elastic,
        }
    }

    /// Its class id, as tc has it.
    #[inline(always)]
    pub fn class_id(self) -> u32 {
        u32::from(SCHEDULER) << u16::BITS | self as u32
    }
}

/// Far more slots than there are real-time packets within the router at once.
const SLOT_BITS: u32 = 8;

/// Notes are dated in steps of 17 ms, and hold for a few of those either way, since their reader
/// has only the coarse clock.
const DATE_SHIFT: u32 = 24;
const LIFE: u32 = 2;

#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct BandNote {
    fingerprint: u32,
    date: u32,
    is_game: u32,
}

/// The notes. CPUs write them without a lock: a packet that loses its note is sent as elastic.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct BandNotes([BandNote; 1 << SLOT_BITS]);

#[inline(always)]
fn fingerprint(packet: &Packet) -> u32 {
    let [a, b, c, d] = packet.key.server;
    let rest = u32::from(packet.key.server_port) << u16::BITS ^ packet.transport_length;
    ((a ^ b ^ c ^ d).wrapping_mul(FIBONACCI_HASH) ^ rest).wrapping_mul(FIBONACCI_HASH)
}

#[inline(always)]
fn slot(fingerprint: u32) -> usize {
    (fingerprint >> (u32::BITS - SLOT_BITS)) as usize
}

impl BandNotes {
    /// Notes a real-time packet on its way to the internet.
    #[inline(always)]
    pub fn write(&mut self, packet: &Packet, class: Class, now: u64) {
        let fingerprint = fingerprint(packet);
        self.0[slot(fingerprint)] = BandNote {
            fingerprint,
            date: (now >> DATE_SHIFT) as u32,
            is_game: (class == Class::Game).into(),
        };
    }

    /// The band of a packet that is leaving.
    #[inline(always)]
    pub fn read(&self, packet: &Packet, now: u64) -> Band {
        let fingerprint = fingerprint(packet);
        let note = &self.0[slot(fingerprint)];
        let age = ((now >> DATE_SHIFT) as u32).wrapping_sub(note.date);
        match note.is_game {
            _ if note.fingerprint != fingerprint || age.wrapping_add(LIFE) > 2 * LIFE => {
                Band::Elastic
            }
            0 => Band::Video,
            _ => Band::Game,
        }
    }
}
