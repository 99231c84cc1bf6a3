//! What is done to a packet besides its window: the virtual queue of a flow that no window
//! controls, Wi-Fi's marks for real-time flows, and the washing of the ISP's marks.

use super::calendar::Calendar;
use super::classify::Class;
use super::flow::{Control, Flow};
use super::maps::{Direction, Settings};
use super::note::Note;
use super::pacer::Policed;
use super::packet::Packet;
use super::work::{Fate, Work};

/// The ECN bits of a traffic class. Both set mean "congestion experienced".
const ECN: u8 = 0b11;

/// The ECN bits by which a sender says that its congestion control is scalable (L4S, RFC 9331).
const ECT_1: u8 = 0b01;

/// The DSCP values that RFC 8325 maps to Wi-Fi's voice and video queues.
const EXPEDITED: u8 = 46 << 2;
const AF41: u8 = 34 << 2;

/// The 802.11 user priorities of those queues.
const VOICE_PRIORITY: u8 = 6;
const VIDEO_PRIORITY: u8 = 4;

/// Whether a packet of an elastic flow answers data that travels the other way.
#[inline(always)]
fn is_feedback(packet: &Packet) -> bool {
    if packet.is_tcp() {
        packet.payload == 0
    } else {
        packet.small
    }
}

impl Flow {
    /// Delays the packet if it is feedback, polices it if it is data, or else marks it for Wi-Fi.
    #[inline(always)]
    pub(super) fn enforce(
        &mut self,
        work: &mut Work,
        direction: Direction,
        settings: &Settings,
        downlink: &mut Calendar,
    ) {
        if work.now >= settings.lease_ns {
            return;
        }
        self.wash(work, direction);
        // Losing a fragment wastes a whole datagram, and a later one may be a game's.
        if work.packet.later_fragment {
            return;
        }
        let class = self.class(&work.packet.key);
        // The small packets of a real-time flood are no feedback. They are the flood.
        if is_feedback(&work.packet) && !class.is_real_time() {
            if can_delay(work, class, settings)
                && self.has_virtual_queue(class, direction.reversed(), settings)
            {
                self.delay_feedback(work, direction, settings, downlink);
            }
        } else if self.has_virtual_queue(class, direction, settings) {
            self.police(work, direction);
        } else if settings.mark != 0 && direction == Direction::Down && class.is_real_time() {
            mark_for_wifi(work, class);
        }
    }

    /// Clears the DSCP of a packet from the internet, which would choose its queue on Wi-Fi.
    #[inline(always)]
    pub(super) fn wash(&self, work: &mut Work, direction: Direction) {
        if direction == Direction::Down && work.link.washes() && self.local == 0 {
            work.verdict.traffic_class &= ECN;
        }
    }

    /// Whether data in `direction` passes a virtual queue. A capacity that is still a guess must
    /// not cost any packet.
    #[inline(always)]
    fn has_virtual_queue(&self, class: Class, direction: Direction, settings: &Settings) -> bool {
        let is_guess = settings.guessing >> direction as u8 & 1 != 0;
        self.control(class, direction) == Control::Queue && !is_guess
    }

    /// Delayed feedback slows any sender that waits for it, whatever that sender makes of loss.
    #[inline(always)]
    fn delay_feedback(
        &mut self,
        work: &mut Work,
        direction: Direction,
        settings: &Settings,
        downlink: &mut Calendar,
    ) {
        let now = work.now;
        let release = match direction {
            // A download is answered at once, so its feedback can wait out the virtual queue.
            Direction::Up => {
                let wanted = match self.ack_clock.rtt_us {
                    0 => self.split(direction).1.pacer.ready_time(now),
                    _ => self.clock_feedback(work, settings, downlink),
                };
                self.split(direction).1.pacer.release_time(now, wanted)
            }
            Direction::Down => self
                .split(direction)
                .1
                .pacer
                .space_feedback(now, work.link.is_scheduled()),
        };
        work.verdict.hold(release);
    }

    #[inline(always)]
    fn police(&mut self, work: &mut Work, direction: Direction) {
        let (data, _) = self.split(direction);
        let verdict = &mut work.verdict;
        let takes_marks = work.packet.traffic_class & ECN != 0;
        let is_scalable = work.packet.traffic_class & ECN == ECT_1;
        let policed = data.pacer.police(work.now, work.bytes, is_scalable);
        if policed == Policed::Signal && direction == Direction::Down {
            self.ack_clock.note_signal();
        }
        match policed {
            Policed::Pass => {}
            Policed::Signal if takes_marks => {
                verdict.traffic_class |= ECN;
                verdict.fate = Fate::Mark;
            }
            Policed::Signal => (verdict.fate, verdict.note) = (Fate::Drop, Note::DroppedToSignal),
            Policed::Drop => (verdict.fate, verdict.note) = (Fate::Drop, Note::DroppedAtLimit),
        }
    }
}

/// Whether a sender waits for this feedback, and the daemon can hold it and put it back.
#[inline(always)]
fn can_delay(work: &Work, class: Class, settings: &Settings) -> bool {
    let packet = &work.packet;
    let is_awaited = packet.is_bare_ack() || (packet.is_udp() && class == Class::BulkUdp);
    // Merged datagrams would be put back as one.
    let is_whole = !packet.read_only && packet.segments == 1;
    is_awaited && is_whole && packet.small && work.now < settings.hold_lease_ns
}

#[inline(always)]
fn mark_for_wifi(work: &mut Work, class: Class) {
    let (dscp, priority) = match class {
        Class::Game => (EXPEDITED, VOICE_PRIORITY),
        _ => (AF41, VIDEO_PRIORITY),
    };
    work.verdict.traffic_class = dscp | work.packet.traffic_class & ECN;
    work.verdict.priority = priority;
}
