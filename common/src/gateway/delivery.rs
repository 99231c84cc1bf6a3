//! Adds each packet to the totals of what the links have delivered, from which their capacity is
//! learned.

use super::flow::Flow;
use super::line::{LineTotals, Totals};
use super::maps::{Counter, Counters, Direction};
use super::work::{Fate, Work};

/// The bytes that a packet shows to have crossed each link.
struct Delivered {
    up: u64,
    down: u64,
    lan: u64,
}

impl Work {
    /// TCP data that has yet to cross a link counts there when it is acknowledged.
    #[inline(always)]
    fn delivered(&self, direction: Direction) -> Delivered {
        let is_data = self.packet.is_tcp() && self.packet.payload > 0;
        let passed = u64::from(self.bytes);
        let unconfirmed = if is_data || self.verdict.fate == Fate::Drop {
            0
        } else {
            passed
        };
        let confirmed = u64::from(self.verdict.confirmed);
        let (up, down, lan) = match direction {
            Direction::Up => (unconfirmed, 0, passed + confirmed),
            Direction::Down => (confirmed, passed, unconfirmed),
        };
        Delivered { up, down, lan }
    }

    /// The packet's bytes on the internet link, which it does not reach if it is dropped before.
    #[inline(always)]
    fn bytes_on_line(&self, direction: Direction) -> u64 {
        match direction == Direction::Up && self.verdict.fate == Fate::Drop {
            true => 0,
            false => self.bytes.into(),
        }
    }

    /// Adds the packet to the totals of what each link has delivered.
    #[inline(always)]
    pub fn count_delivery(&self, flow: &Flow, direction: Direction, counters: &mut Counters) {
        let Delivered { up, down, lan } = self.delivered(direction);
        if flow.route.own == 0 {
            counters[Counter::DeliveredLan as usize] += lan;
        }
        if flow.local == 0 {
            counters[Counter::DeliveredUp as usize] += up;
            counters[Counter::DeliveredDown as usize] += down;
        }
    }

    /// The same, and to those of the flow's line.
    #[doc(hidden)]
    #[inline(always)]
    pub fn count_in_flow(&self, flow: &Flow, direction: Direction, totals: &mut Totals) {
        self.count_delivery(flow, direction, &mut totals.counters);
        if flow.local | flow.route.carrier == 0 {
            let Delivered { up, down, .. } = self.delivered(direction);
            let line = &mut totals.lines[flow.route.line()];
            line.delivered[Direction::Up as usize] += up;
            line.delivered[Direction::Down as usize] += down;
            line.passed[direction as usize] += self.bytes_on_line(direction);
        }
    }

    /// Adds what the full decision has booked to the totals of the flow's line.
    #[doc(hidden)]
    #[inline(always)]
    pub fn count_bookings(&self, flow: &Flow, totals: &mut Totals) {
        let line = &mut totals.lines[flow.route.line()];
        for (total, bytes) in line.booked.iter_mut().zip(self.booked) {
            *total += u64::from(bytes);
        }
    }

    /// Adds the packet to what a line's interface has carried.
    #[doc(hidden)]
    #[inline(always)]
    pub fn count_on_interface(&self, direction: Direction, line: &mut LineTotals) {
        line.carried[direction as usize] += self.bytes_on_line(direction);
    }
}
