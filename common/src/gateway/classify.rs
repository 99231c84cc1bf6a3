//! Classifies a UDP flow by its signatures and by how it behaves, never by its ports.
//!
//! Packets are tallied in epochs, and each epoch casts a vote. Where the evidence is unclear the
//! vote is for real-time, because that mistake costs no packets.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::barrier::barrier;
use super::maps::Direction;
use super::note::Note;
use super::packet::Packet;
use super::signature::{self, CARRIER, Head, QUIC, RTP, SESSION, UTP};
use super::units::{MILLISECOND, SECOND};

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

/// Epochs in a row that must agree before a class changes. One alone may be a stray burst.
const VOTES_TO_CHANGE: u8 = 2;
/// A still picture makes video thin for a while, so the way from video to game is longer.
const VOTES_TO_LEAVE_VIDEO: u8 = 6;

/// A part of the packets of an epoch's heavier direction.
#[derive(Clone, Copy)]
struct Fraction(u32, u32);

impl Fraction {
    #[inline(always)]
    fn is_reached(self, count: u16, packets: u16) -> bool {
        u32::from(count) * self.1 >= u32::from(packets) * self.0
    }
}

/// With this many full packets, a flow is not a steady call or game just now.
const SOME_FULL: Fraction = Fraction(1, 3);
/// With this many, a flow whose signature says that it may be bulk is.
const MOSTLY_FULL: Fraction = Fraction(2, 3);
/// Without a signature it takes this many, because each video frame ends in a short packet.
const NEARLY_ALL_FULL: Fraction = Fraction(15, 16);
/// It also takes this many small packets the other way. A receiver acknowledges more often than
/// a player of a streamed game sends input.
const ACKNOWLEDGED: Fraction = Fraction(1, 7);
/// With this many packets in frames, a real-time flow is video, even with voice beside it.
const FRAMED: Fraction = Fraction(1, 6);

/// What one epoch makes of a flow, and why.
#[derive(Clone, Copy)]
struct Vote(Class, Note);

impl Vote {
    /// Makes it the flow's `class`, and gives its reason if that is a change.
    #[inline(always)]
    fn adopt(self, class: &mut u8, note: &mut Note) {
        if core::mem::replace(class, self.0 as u8) != self.0 as u8 {
            *note = self.1;
        }
    }
}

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
struct EpochCounts {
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

impl EpochCounts {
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
    counts: [EpochCounts; 2],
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

    #[inline(always)]
    pub(super) fn began_with_quic(&self) -> bool {
        self.signatures & QUIC != 0
    }

    /// Whether it has seen datagrams, but too few to vote.
    #[inline(always)]
    pub(super) fn is_undecided(&self) -> bool {
        self.class == 0 && self.epoch_start_ns != 0
    }

    /// Notes a datagram. `seen` has the times of the last ones in its direction and in the other.
    /// If the class changes, `note` gets the reason.
    #[inline(always)]
    pub(super) fn observe(
        &mut self,
        packet: &Packet,
        direction: Direction,
        now: u64,
        seen: &[u64; 2],
        note: &mut Note,
    ) {
        let [up, down] = &mut self.counts;
        let (this, other) = match direction {
            Direction::Up => (up, down),
            Direction::Down => (down, up),
        };
        let size = datagram_size(packet);
        // A signature shows within a few packets, so the rest of an epoch is spared the search.
        if this.packets < SEARCHED || self.class == 0 {
            let found = signature::recognise(&packet.head, size, &this.head, &other.head);
            if found & !self.signatures & (QUIC | UTP) != 0 {
                let reason = if found & UTP != 0 {
                    Note::BulkByUtp
                } else {
                    Note::BulkByQuic
                };
                Vote(Class::BulkUdp, reason).adopt(&mut self.class, note);
            }
            self.signatures |= found;
        }
        barrier();
        if now.saturating_sub(seen[0].max(seen[1])) > PAUSE || self.epoch_start_ns == 0 {
            self.steady_since_ns = now;
        }
        if self.epoch_start_ns == 0 {
            self.epoch_start_ns = now;
        }

        barrier();
        this.add(packet, size, now.wrapping_sub(seen[0]) < BURST_GAP);
        barrier();
        let epoch = if self.class == 0 { FIRST_EPOCH } else { EPOCH };
        if u32::from(this.packets) + u32::from(other.packets) >= epoch {
            self.end_epoch(now, note);
        }
    }

    /// Notes a datagram that came right behind another, in the fast lane.
    #[inline(always)]
    pub(super) fn observe_untimed(&mut self, packet: &Packet, direction: Direction) {
        self.counts[direction as usize].add(packet, datagram_size(packet), true);
    }

    #[inline(never)]
    fn end_epoch(&mut self, now: u64, note: &mut Note) {
        let vote @ Vote(class, _) = self.vote(now);
        self.votes = if class as u8 == self.candidate {
            self.votes.saturating_add(1)
        } else {
            1
        };
        self.candidate = class as u8;
        let needed = if self.class == Class::Video as u8 && class == Class::Game {
            VOTES_TO_LEAVE_VIDEO
        } else {
            VOTES_TO_CHANGE
        };
        if self.class == 0 || self.votes >= needed {
            vote.adopt(&mut self.class, note);
        }
        self.epoch_start_ns = now;
        for counts in &mut self.counts {
            (counts.bytes, counts.packets, counts.small) = (0, 0, 0);
            (counts.large, counts.bursty, counts.full) = (0, 0, 0);
        }
    }

    /// The direction that has carried more in this epoch, and the other.
    #[inline(always)]
    fn heavy_and_light(&self) -> (&EpochCounts, &EpochCounts) {
        let [up, down] = &self.counts;
        if up.bytes > down.bytes {
            (up, down)
        } else {
            (down, up)
        }
    }

    #[inline(always)]
    fn vote(&mut self, now: u64) -> Vote {
        let (heavy, _) = self.heavy_and_light();
        if SOME_FULL.is_reached(heavy.full, heavy.packets) {
            self.steady_since_ns = now;
        }
        match self.reason_for_bulk(now) {
            Note::None => self.vote_real_time(now),
            reason => Vote(Class::BulkUdp, reason),
        }
    }

    /// Why the flow takes what it can get, or [`Note::None`] if it is real-time.
    #[inline(always)]
    fn reason_for_bulk(&self, now: u64) -> Note {
        let (heavy, light) = self.heavy_and_light();
        let has = |signature: u8| self.signatures & signature != 0;
        let when = |holds: bool, reason: Note| if holds { reason } else { Note::None };
        let is_saturated = MOSTLY_FULL.is_reached(heavy.full, heavy.packets);
        let is_sustained = now.saturating_sub(self.steady_since_ns) >= SUSTAINED;
        if has(RTP) {
            Note::None
        } else if has(UTP) {
            Note::BulkByUtp
        } else if has(QUIC) && self.class().is_real_time() {
            // A call that has proved itself may pause without starting over.
            when(is_saturated, Note::BulkBySize)
        } else if has(QUIC) || self.class == Class::BulkUdp as u8 {
            when(!is_sustained, Note::BulkByPauses)
        } else if has(CARRIER) {
            when(is_saturated, Note::BulkBySize)
        } else {
            let is_download = NEARLY_ALL_FULL.is_reached(heavy.full, heavy.packets)
                && ACKNOWLEDGED.is_reached(light.small, heavy.packets);
            when(is_download, Note::BulkBySize)
        }
    }

    #[inline(always)]
    fn vote_real_time(&self, now: u64) -> Vote {
        let (heavy, _) = self.heavy_and_light();
        let elapsed = now.saturating_sub(self.epoch_start_ns);
        // In a call, any large packet is video. Games send them too, but one to a tick.
        let in_call = self.signatures & (RTP | SESSION) != 0;
        let framed = if in_call { heavy.large } else { heavy.bursty };
        if u64::from(heavy.bytes) * SECOND / MAX_GAME_RATE > elapsed {
            Vote(Class::Video, Note::VideoByRate)
        } else if FRAMED.is_reached(framed, heavy.packets) {
            Vote(Class::Video, Note::VideoByFrames)
        } else {
            Vote(Class::Game, Note::Game)
        }
    }
}
