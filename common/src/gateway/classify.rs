//! Classifies a UDP flow by its signatures and by how it behaves, never by its ports.
//!
//! Packets are tallied in epochs, and each epoch casts a vote. Where the evidence is unclear the
//! vote is for real-time, because that mistake costs no packets.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::maps::Direction;
use super::packet::Packet;
use super::signature::{self, CARRIER, Head, QUIC, RTP, SESSION, UTP};
use super::{MILLISECOND, SECOND, next_step};

/// What kind of traffic a flow is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Class {
    /// Neither TCP nor UDP, or too short to tell.
    Other = 1,
    /// TCP.
    Tcp,
    /// UDP that takes what it can get: QUIC, uTP, a busy tunnel.
    BulkUdp,
    /// Fat real-time: calls, streams, cloud gaming.
    Video,
    /// Thin real-time: games, voice.
    Game,
}

impl Class {
    /// Every class.
    pub const ALL: [Self; 5] = [
        Self::Game,
        Self::Video,
        Self::BulkUdp,
        Self::Tcp,
        Self::Other,
    ];

    /// The class whose discriminant is `code`.
    #[inline(always)]
    pub fn from_code(code: u8) -> Option<Self> {
        match code {
            1 => Some(Self::Other),
            2 => Some(Self::Tcp),
            3 => Some(Self::BulkUdp),
            4 => Some(Self::Video),
            5 => Some(Self::Game),
            _ => None,
        }
    }

    /// Its name in output and config files.
    pub fn name(self) -> &'static str {
        match self {
            Self::Other => "other",
            Self::Tcp => "tcp",
            Self::BulkUdp => "bulk-udp",
            Self::Video => "video",
            Self::Game => "game",
        }
    }

    /// Whether its senders keep their rate whatever the link does.
    #[inline(always)]
    pub fn is_real_time(self) -> bool {
        matches!(self, Self::Game | Self::Video)
    }
}

/// The first vote comes early, but after any DNS or NTP exchange has ended.
const FIRST_EPOCH: u32 = 16;
/// Later ones span several video frames, or several acknowledgements of a download.
const EPOCH: u32 = 64;

/// The packets of each direction and epoch in which signatures are looked for.
const SEARCHED: u16 = 3;

/// Payloads up to this size may be acknowledgements.
const SMALL: u32 = 128;
/// Encoders cut a frame into payloads of at least this size. Voice stays below it.
const LARGE: u32 = 560;
/// Bulk senders fill each packet, and QUIC's are never under 1,200 bytes.
const FULL: u32 = 1100;

/// Packets this close belong to one video frame; a game ticks at 128 Hz at most.
const BURST_GAP: u64 = 3 * MILLISECOND;
/// Real-time senders never pause for this long.
const PAUSE: u64 = 300 * MILLISECOND;
/// A page has loaded, or has paused, within this time. What goes on is a call or a game.
const SUSTAINED: u64 = 3 * SECOND;

/// Above full packets at 128 Hz, in bytes per second.
const MAX_GAME_RATE: u64 = 250_000;

#[inline(always)]
fn datagram_size(packet: &Packet) -> u32 {
    match packet.segments {
        0 | 1 => packet.payload,
        segments => packet.payload / segments,
    }
}

/// One direction's share of an epoch.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Tally {
    head: Head,
    bytes: u32,
    last_size: u16,
    packets: u16,
    small: u16,
    large: u16,
    /// Large, and right behind another packet.
    bursty: u16,
    /// Full, and as long as the packet before.
    full: u16,
}

impl Tally {
    /// Adds datagrams of `size` bytes each, which came `close` behind the last.
    #[inline(always)]
    fn add(&mut self, packet: &Packet, size: u32, close: bool) {
        let count = packet.segments.min(EPOCH) as u16;
        let merged = count > 1;
        self.packets = self.packets.wrapping_add(count);
        if size <= SMALL {
            self.small = self.small.wrapping_add(count);
        } else if size >= LARGE {
            self.large = self.large.wrapping_add(count);
            if merged | close {
                self.bursty = self.bursty.wrapping_add(count);
            }
            if size >= FULL && (merged || size == self.last_size.into()) {
                self.full = self.full.wrapping_add(count);
            }
        }
        self.bytes = self.bytes.wrapping_add(packet.payload);
        self.last_size = size as u16;
        self.head = packet.head;
    }
}

#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct Classifier {
    epoch_start_ns: u64,
    /// Since when the flow has neither paused nor filled its packets.
    steady_since_ns: u64,
    tallies: [Tally; 2],
    signatures: u8,
    /// The code of the class, or zero before the first vote.
    class: u8,
    candidate: u8,
    votes: u8,
    unused: u32,
}

impl Classifier {
    #[inline(always)]
    pub(super) fn class(&self) -> Class {
        Class::from_code(self.class).unwrap_or(Class::Other)
    }

    /// Whether it has seen datagrams, but too few to vote.
    #[inline(always)]
    pub(super) fn is_undecided(&self) -> bool {
        self.class == 0 && self.epoch_start_ns != 0
    }

    /// Notes a datagram. `seen` has the times of the last ones in its direction and in the other.
    #[inline(always)]
    pub(super) fn observe(
        &mut self,
        packet: &Packet,
        direction: Direction,
        now: u64,
        seen: &[u64; 2],
    ) {
        let [up, down] = &mut self.tallies;
        let (this, other) = match direction {
            Direction::Up => (up, down),
            Direction::Down => (down, up),
        };
        let size = datagram_size(packet);
        // A signature shows within a few packets, so the rest of an epoch is spared the search.
        if this.packets < SEARCHED || self.class == 0 {
            let found = signature::recognise(&packet.head, size, &this.head, &other.head);
            if found & !self.signatures & (QUIC | UTP) != 0 {
                self.class = Class::BulkUdp as u8;
            }
            self.signatures |= found;
        }
        next_step();
        if now.saturating_sub(seen[0].max(seen[1])) > PAUSE || self.epoch_start_ns == 0 {
            self.steady_since_ns = now;
        }
        if self.epoch_start_ns == 0 {
            self.epoch_start_ns = now;
        }

        next_step();
        this.add(packet, size, now.wrapping_sub(seen[0]) < BURST_GAP);
        next_step();
        let epoch = if self.class == 0 { FIRST_EPOCH } else { EPOCH };
        if u32::from(this.packets) + u32::from(other.packets) >= epoch {
            self.end_epoch(now);
        }
    }

    /// Notes a datagram that came right behind another, in the fast lane.
    #[inline(always)]
    pub(super) fn observe_untimed(&mut self, packet: &Packet, direction: Direction) {
        self.tallies[direction as usize].add(packet, datagram_size(packet), true);
    }

    #[inline(never)]
    fn end_epoch(&mut self, now: u64) {
        let vote = self.vote(now) as u8;
        self.votes = if vote == self.candidate {
            self.votes.saturating_add(1)
        } else {
            1
        };
        self.candidate = vote;
        // A still picture makes video thin for a while, so the way down to game is the longest.
        let needed = if self.class == Class::Video as u8 && vote == Class::Game as u8 {
            6
        } else {
            2
        };
        if self.class == 0 || self.votes >= needed {
            self.class = vote;
        }
        self.epoch_start_ns = now;
        for tally in &mut self.tallies {
            (tally.bytes, tally.packets, tally.small) = (0, 0, 0);
            (tally.large, tally.bursty, tally.full) = (0, 0, 0);
        }
    }

    #[inline(never)]
    fn vote(&mut self, now: u64) -> Class {
        let [up, down] = &self.tallies;
        let (heavy, light) = if up.bytes > down.bytes {
            (up, down)
        } else {
            (down, up)
        };
        let packets = u32::from(heavy.packets);
        let (full, acks) = (u32::from(heavy.full), u32::from(light.small));
        let saturated = full * 3 >= packets * 2;
        if full * 3 >= packets {
            self.steady_since_ns = now;
        }
        let sustained = now.saturating_sub(self.steady_since_ns) >= SUSTAINED;

        let elastic = if self.signatures & RTP != 0 {
            false
        } else if self.signatures & UTP != 0 {
            true
        } else if self.signatures & QUIC != 0 {
            // A call that has proved itself may pause without starting over.
            if self.class().is_real_time() {
                saturated
            } else {
                !sustained
            }
        } else if self.class == Class::BulkUdp as u8 {
            !sustained
        } else if self.signatures & CARRIER != 0 {
            saturated
        } else {
            // A video frame ends in a short packet, and a player's input is no match in number
            // for a receiver's acknowledgements.
            full * 16 >= packets * 15 && acks * 7 >= packets
        };
        if elastic {
            return Class::BulkUdp;
        }

        let elapsed = now.saturating_sub(self.epoch_start_ns);
        let fast = u64::from(heavy.bytes) * SECOND / MAX_GAME_RATE > elapsed;
        // In a call, any large packet is video. Games send them too, but one to a tick.
        let framed = if self.signatures & (RTP | SESSION) != 0 {
            heavy.large
        } else {
            heavy.bursty
        };
        if fast || u32::from(framed) * 6 >= packets {
            Class::Video
        } else {
            Class::Game
        }
    }
}
