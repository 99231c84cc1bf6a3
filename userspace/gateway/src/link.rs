//! One bottleneck: its capacity, its load, and the shares of the flows that cross it.

use std::time::Duration;

use fairlag_common::gateway::{Class, Direction};
use fairlag_common::ip::Address;
use fairlag_core::{Instant, Rate};

use crate::capacity::{CapacityEstimator, Observation, SCHEDULED};
use crate::ceiling::CeilingDetector;
use crate::delay_tracker::UpperBound;
use crate::delivery::DeliveryHistory;
use crate::flow::TrackedFlow;
use crate::overbooking::Overbooking;
use crate::policy::Capacity;
use crate::queue_estimator::QueueEstimator;
use crate::reason::Reason;
use crate::share::{Claim, share};
use crate::units::{bytes_per_second, to_rate};

/// The part of the capacity that elastic flows keep, however much looks real-time.
const ELASTIC_FLOOR: f64 = 0.25;

/// The calendar has this much more room than is handed out, so that waits in it stay short.
const BOOKING_MARGIN: f64 = 1.02;
/// A capacity that is learned has more, so that the flows can follow a probe.
const PROBING_MARGIN: f64 = 1.025;

/// A flow that falls quiet keeps its window, and may be back at any moment, as BBR is after it has
/// probed its round trip. Flows that have taken its share need their own round trip to give it
/// back, so its claim fades over this many of those.
const CLAIM_MEMORY: u32 = 4;

/// The claims' memory in seconds while no flow shows a round trip. It makes them fade at once.
const MIN_CLAIM_MEMORY: f64 = 1e-3;

/// A scheduler stays this far above what a probe offers, or the link would never be tried.
const ABOVE_OFFER: f64 = 1.03;
/// And this far above real-time load, which may have found more capacity than was last measured.
const ABOVE_REAL_TIME: f64 = 1.15;

/// Behind it, flows get this part of the capacity back, less the part by which unpaced load swings.
const NEEDLESS_HEADROOM: f64 = 0.015;
const UNPACED_SWING: f64 = 0.1;

/// Video with this part of the capacity is in the scheduler so often that few samples miss it.
const NOTABLE_VIDEO: f64 = 0.25;
const FRAMES_BESIDE_VIDEO: f64 = 2.5;

/// Calls send a picture this often, in seconds, each in one burst.
const PICTURE_TIME: f64 = 1.0 / 30.0;

/// Uploads are counted by their acknowledgements, which come from many distances. Beyond a few flows,
/// the count's error grows with the root of their number, by this many bytes.
const ERROR_PER_ROOT_FLOW: f64 = 2000.0;
const FEW_FLOWS: f64 = 4.0;

/// Elastic flows under half a Mbit/s that nothing holds back do not fill a link.
const LEAST_FILLING: f64 = 60e3;

/// Acknowledgements that take less of the capacity than this seldom meet in the scheduler.
const MANY_ACKS: f64 = 0.25;

/// An upload that starts beside this part of the capacity makes no queue before the next tick.
const IDLE: f64 = 0.1;

/// A full Ethernet frame.
const FULL_FRAME_BYTES: f64 = 1514.0;

/// From this many times the estimator's threshold, a queue is long enough to spoil a new flow's
/// idea of its unloaded round trip.
const STANDING_THRESHOLDS: u32 = 2;

/// Elastic flows that take this part of their floor have a real load. Video must then leave the
/// link its headroom, and otherwise may fill it.
const FLOOR_IN_USE: f64 = 0.5;

/// A pace within this part of another bottleneck's limit was set by that one. The rest is rounding.
const SAME_LIMIT: f64 = 0.99;

/// One direction of one flow, as a link sees it.
#[derive(Clone, Copy)]
pub(crate) struct FlowOnLink<'a> {
    pub(crate) flow: &'a TrackedFlow,
    pub(crate) direction: Direction,
    /// The bytes of capacity that each of its bytes takes: above one for a slow station.
    pub(crate) cost: f64,
    /// The most that another bottleneck lets through.
    pub(crate) bound: f64,
}

/// The time since the last tick, and the bytes that crossed the link in it.
#[derive(Clone, Copy)]
pub(crate) struct Tick {
    pub(crate) now: Instant,
    pub(crate) elapsed: Duration,
    pub(crate) delivered: f64,
    /// The bytes for which its calendar was booked.
    pub(crate) booked: f64,
    /// The rate of what crosses it outside every flow.
    pub(crate) unaccounted: f64,
}

/// The state of a link, for people to read.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct LinkStatus {
    /// Its capacity, unless that is still unknown.
    pub capacity: Option<Rate>,
    /// Why the capacity last moved.
    pub reason: Reason,
    /// When it did.
    pub moved: Instant,
    /// The load of games and video.
    pub real_time: Rate,
    /// All other load.
    pub elastic: Rate,
    /// Flows that want more than their share.
    pub limited_flows: usize,
    /// The queueing delay, if any flow shows it.
    pub queue: Option<Duration>,
    /// The rate at which it was seen to be full, if that is plainly below the least that the user
    /// gave.
    pub full_at: Option<Rate>,
}

/// The sums over all that crosses a link.
#[derive(Clone, Copy, Debug, Default)]
struct Load {
    /// All bytes, before they are weighted by their cost.
    unweighted: f64,
    game: f64,
    video: f64,
    /// Bare acknowledgements and fragments: not real-time, but not to be slowed either.
    unpaced: f64,
    elastic: f64,
    backlogged: usize,
    /// The elastic flows' round trips in seconds, each times its rate.
    weighted_rtt: f64,
    /// The part of the elastic load that [hides its round trips](TrackedFlow::is_opaque), and the
    /// rate and the server of its largest flow.
    opaque: f64,
    largest_opaque: (f64, Address),
}

#[derive(Debug)]
pub(crate) struct Link {
    bounds: Capacity,
    /// Whether TCP's data counts as delivered only once it is acknowledged, as on an uplink.
    pub(crate) is_counted_by_acks: bool,
    /// The rate of the acknowledgements that our scheduler drops, which were counted before it.
    pub(crate) thinned: f64,
    pub(crate) has_many_acks: bool,
    pub(crate) estimator: CapacityEstimator,
    pub(crate) queue_estimator: QueueEstimator,
    /// Whether an unloaded round trip across it has fallen since the last tick.
    base_rtt_fell: bool,
    pub(crate) queue: Option<Duration>,
    /// The pace of a flow from a device that has no other.
    pub(crate) default_pace: f64,
    /// The rate at which the kernel may book the link for invited data.
    pub(crate) bookable: f64,
    /// What it may book on top of that, since so much is not used.
    pub(crate) overbooked: f64,
    /// The rate that was last handed out.
    offered: f64,
    load: Load,
    delivery: DeliveryHistory,
    ceiling: CeilingDetector,
    overbooking: Overbooking,
}

impl Link {
    pub(crate) fn new(bounds: Capacity, now: Instant) -> Self {
        Self {
            bounds,
            is_counted_by_acks: false,
            thinned: 0.0,
            has_many_acks: false,
            estimator: CapacityEstimator::new(bounds, now),
            queue_estimator: QueueEstimator::default(),
            base_rtt_fell: false,
            queue: None,
            default_pace: 0.0,
            bookable: 0.0,
            overbooked: 0.0,
            offered: 0.0,
            load: Load::default(),
            delivery: DeliveryHistory::default(),
            ceiling: CeilingDetector::default(),
            overbooking: Overbooking::default(),
        }
    }

    /// Starts over, unless the bounds stay.
    pub(crate) fn set_bounds(&mut self, bounds: Capacity, now: Instant) {
        if self.bounds != bounds {
            *self = Self::new(bounds, now);
        }
    }

    /// The rate for a scheduler in front of it, once there is a capacity to keep to.
    pub(crate) fn scheduler_rate(&self) -> Option<Rate> {
        let rate = (self.estimator.lasting_capacity()? * self.estimator.least_scheduled())
            .max(self.offered * ABOVE_OFFER)
            .max((self.load.game + self.load.video) * ABOVE_REAL_TIME)
            .min(bytes_per_second(self.bounds.most) * SCHEDULED);
        (!self.bounds.is_off()).then(|| to_rate(rate))
    }

    /// Takes the queueing delay that a flow to `source` has seen, if any.
    pub(crate) fn add_sample(
        &mut self,
        now: Instant,
        source: Address,
        delay: Option<Duration>,
        base_rtt_fell: bool,
    ) {
        self.base_rtt_fell |= base_rtt_fell;
        if let Some(delay) = delay {
            self.queue_estimator
                .add_sample(now, source, delay, self.estimator.threshold());
        }
    }

    /// Takes a delay that the queue cannot exceed. That matters only if the link may be full.
    pub(crate) fn add_upper_bound(&mut self, now: Instant, source: Address, bound: UpperBound) {
        let is_loaded = self.load.backlogged > 0 || self.load.elastic > LEAST_FILLING;
        if is_loaded || bound.is_tight || self.estimator.needs_scheduler {
            (self.queue_estimator).add_upper_bound(now, source, bound, self.estimator.threshold());
        }
    }

    /// What a round trip across an uplink includes though the link has no queue. It is timed by the
    /// second segment of a pair, and in our scheduler each of the two may wait for a frame of video.
    pub(crate) fn own_delay(&self) -> Duration {
        let capacity = self.estimator.capacity();
        let takes_turns = self.estimator.is_scheduled && self.load.video > capacity * NOTABLE_VIDEO;
        let frames = if takes_turns {
            FRAMES_BESIDE_VIDEO
        } else {
            1.0
        };
        Duration::from_secs_f64(frames * FULL_FRAME_BYTES / capacity)
    }

    /// Whether its load is so light that acknowledgements need no scheduler.
    pub(crate) fn is_idle(&self) -> bool {
        self.load.backlogged == 0 && self.load.unweighted < self.estimator.capacity() * IDLE
    }

    /// The mean wait of many acknowledgements behind an upload's frame, which is half of its time.
    pub(crate) fn gap_in_acks(&self) -> Duration {
        self.own_delay() / 2 * u32::from(self.has_many_acks && self.load.backlogged > 0)
    }

    /// How long a change of pace takes to show.
    fn lag(&self) -> Duration {
        Duration::from_secs_f64(self.load.weighted_rtt / self.load.elastic.max(1.0))
    }

    /// The part of a claim that is left after `elapsed`. Nothing is while the capacity has to be
    /// learned: the estimator needs all that it offers to be taken.
    pub(crate) fn claim_kept(&self, elapsed: Duration) -> f64 {
        if !self.estimator.is_fixed() {
            return 0.0;
        }
        let memory = (self.lag() * CLAIM_MEMORY).as_secs_f64();
        (-elapsed.as_secs_f64() / memory.max(MIN_CLAIM_MEMORY)).exp()
    }

    pub(crate) fn has_queue(&self) -> bool {
        self.queue
            .is_some_and(|queue| queue >= self.estimator.threshold() * STANDING_THRESHOLDS)
    }

    /// Gives the limit of each of its users until the next tick: infinite if it is not limited.
    pub(crate) fn allot(&mut self, mut tick: Tick, users: &[FlowOnLink]) -> Vec<f64> {
        let now = tick.now;
        self.load = Load::of(users, now);
        self.has_many_acks = self.load.unpaced > self.estimator.capacity() * MANY_ACKS;
        let thinned = self.thinned.min(self.load.unpaced);
        tick.delivered = (tick.delivered - thinned * tick.elapsed.as_secs_f64()).max(0.0);
        tick.unaccounted -= thinned;
        self.load.unpaced += tick.unaccounted;
        self.load.unweighted += tick.unaccounted;
        let budget = self.budget(tick, users);
        self.offered = budget;
        let Load {
            game,
            video,
            unpaced,
            ..
        } = self.load;
        let capacity = self.estimator.capacity();
        let floor = (capacity * ELASTIC_FLOOR).min(budget);
        let mut limits = vec![f64::INFINITY; users.len()];

        let mut elastic = claims(users, |flow| flow.is_elastic());
        let spare = (budget + self.needless_headroom() - game - video - unpaced).max(floor);
        self.default_pace = share(spare, &mut elastic);
        let taken = |claim: &Claim| claim.demand.min(claim.limit);
        let margin = if self.estimator.is_fixed() {
            BOOKING_MARGIN
        } else {
            PROBING_MARGIN
        };
        self.bookable = spare + budget * (margin - 1.0);
        let inelastic = (game + video + unpaced) * tick.elapsed.as_secs_f64();
        (self.overbooking).update(
            tick.elapsed,
            tick.booked,
            (tick.delivered - inelastic).max(0.0),
        );
        self.overbooked = self.overbooking.extra(spare, self.lag());
        for claim in &elastic {
            limits[claim.index] = claim.limit / users[claim.index].cost;
        }

        // Video gives way only when the link is too small for it, and for the elastic flows' floor.
        let kept = elastic.iter().map(taken).sum::<f64>().min(floor);
        let is_shared = kept > floor * FLOOR_IN_USE;
        let usable = if is_shared { budget } else { capacity };
        let room = (usable - game - unpaced - kept).max(floor);
        if video > room && self.estimator.is_certain(now) {
            let mut streams = claims(users, |flow| flow.class() == Class::Video);
            share(room, &mut streams);
            for claim in streams.iter().filter(|claim| claim.demand >= claim.limit) {
                limits[claim.index] = claim.limit / users[claim.index].cost;
            }
        }
        limits
    }

    /// Bursts wait in our scheduler, where no game does, so they need less room to drain. A learned
    /// capacity needs that room for its error.
    fn needless_headroom(&self) -> f64 {
        let needless = self.estimator.capacity() * NEEDLESS_HEADROOM;
        let left = (needless - self.load.unpaced * UNPACED_SWING).max(0.0);
        if self.estimator.is_scheduled && self.estimator.is_fixed() {
            left
        } else {
            0.0
        }
    }

    /// Updates the capacity, and gives the rate that may be handed out.
    fn budget(&mut self, tick: Tick, users: &[FlowOnLink]) -> f64 {
        let Tick { now, elapsed, .. } = tick;
        self.delivery
            .add(now, tick.delivered * self.load.mean_cost());
        self.delivery.burst = self.load.video * PICTURE_TIME;
        if self.is_counted_by_acks {
            let crowd = (self.load.backlogged as f64).sqrt() - FEW_FLOWS.sqrt();
            self.delivery.burst += ERROR_PER_ROOT_FLOW * crowd.max(0.0);
        }
        self.review_unconfirmed_fall(now, users);
        let queue = self.queue_estimator.queue(now, self.estimator.threshold());
        self.queue = queue.map(|queue| queue.delay);
        self.ceiling.update(now, &self.delivery, self.queue);
        let load = &self.load;
        let seen = Observation {
            delivery: &self.delivery,
            real_time: load.game + load.video,
            unpaced: load.unpaced,
            queue,
            base_rtt_fell: std::mem::take(&mut self.base_rtt_fell),
            backlogged: load.backlogged > 0,
            opaque: load.opaque_source(),
            is_counted_by_acks: self.is_counted_by_acks,
            lag: self.lag(),
        };
        self.estimator.update(now, elapsed, &seen)
    }

    /// Undoes a fall of the capacity that only one server saw, if its queue has proved to be its
    /// own, or if a new flow to another server is being held back by it.
    fn review_unconfirmed_fall(&mut self, now: Instant, users: &[FlowOnLink]) {
        let Some(fall) = self.estimator.unconfirmed_fall() else {
            return;
        };
        let is_held_back = |user: &FlowOnLink| {
            let key = &user.flow.report.key;
            ![key.server, key.client].contains(&fall.source)
                && user.flow.is_backlogged(user.direction, now)
                && user.flow.age(now) < now - fall.since
        };
        if self.queue_estimator.is_distant_queue(fall.source, now) || users.iter().any(is_held_back)
        {
            self.estimator.undo_unconfirmed_fall(now);
        }
    }

    pub(crate) fn status(&self) -> LinkStatus {
        let Self {
            estimator, load, ..
        } = self;
        let is_on = !self.bounds.is_off();
        let full_at = self.ceiling.below(bytes_per_second(self.bounds.least));
        LinkStatus {
            capacity: (is_on && estimator.is_known()).then(|| to_rate(estimator.capacity())),
            reason: if is_on { estimator.reason } else { Reason::Off },
            full_at: full_at.filter(|_| is_on).map(to_rate),
            moved: estimator.moved,
            real_time: to_rate(load.game + load.video),
            elastic: to_rate(load.elastic + load.unpaced),
            limited_flows: load.backlogged,
            queue: self.queue,
        }
    }
}

fn claims(users: &[FlowOnLink], wanted: impl Fn(&TrackedFlow) -> bool) -> Vec<Claim> {
    let claim = |(index, user): (usize, &FlowOnLink)| Claim {
        device: user.flow.device(),
        terms: user.flow.terms[user.direction as usize].on_link(user.cost),
        index,
        demand: (user.flow.usage[user.direction as usize].claim).min(user.bound) * user.cost,
        limit: 0.0,
    };
    let mut claims = Vec::with_capacity(users.len());
    let numbered = users.iter().enumerate();
    claims.extend(numbered.filter(|(_, it)| wanted(it.flow)).map(claim));
    claims
}

impl Load {
    fn opaque_source(&self) -> Option<Address> {
        (self.opaque > self.elastic / 2.0).then_some(self.largest_opaque.1)
    }

    fn mean_cost(&self) -> f64 {
        ((self.game + self.video + self.unpaced + self.elastic) / self.unweighted).max(1.0)
    }

    fn of(users: &[FlowOnLink], now: Instant) -> Self {
        let mut load = Self::default();
        for &FlowOnLink {
            flow,
            direction,
            cost,
            bound,
        } in users
        {
            let usage = &flow.usage[direction as usize];
            let weight = flow.activity * cost;
            let data = usage.data * weight;
            load.unweighted += (usage.data + usage.acks) * flow.activity;
            load.unpaced += usage.acks * weight;
            match flow.class() {
                Class::Game => load.game += data,
                Class::Video => load.video += data,
                _ if !flow.is_elastic() => load.unpaced += data,
                _ => {
                    load.elastic += data;
                    load.weighted_rtt += data * flow.rtt().as_secs_f64();
                    if flow.is_opaque(direction) {
                        load.opaque += data;
                        if data > load.largest_opaque.0 {
                            load.largest_opaque = (data, flow.report.key.server);
                        }
                    }
                    // A flow that another bottleneck holds back wants nothing of this one.
                    let held_here = usage.pace() < bound * SAME_LIMIT;
                    load.backlogged += usize::from(held_here && flow.is_backlogged(direction, now));
                }
            }
        }
        load
    }
}
