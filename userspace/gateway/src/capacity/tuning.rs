//! The capacity estimator's constants. Rates are in bytes per second.

use std::time::Duration;

use crate::units::millis;

// Offers

/// The offer at rest. The remainder drains what bursts leave behind.
pub(super) const UTILISATION: f64 = 0.96;

/// A scheduler in front of the link runs at this part of its capacity, so that the queue is ours.
pub(crate) const SCHEDULED: f64 = 0.99;

/// Downloads' acknowledgements can take this part of a slow uplink. Paces alone cannot drain it then,
/// so the scheduler follows a cut of the offer, down to the least.
pub(super) const MUCH_UNPACED: f64 = 0.4;
pub(super) const LEAST_SCHEDULED: f64 = 0.88;

/// The offer that drains a queue of unknown length.
pub(super) const TEST_OFFER: f64 = 0.85;

/// No queue cuts the offer below this. The flows must go on sending, or nothing is measured.
pub(super) const MIN_OFFER: f64 = 0.4;

/// On a slow link an estimate is coarse and each burst is long, so this rate is kept back as
/// well, up to a sixteenth of the capacity.
pub(super) const SLOW_LINK_MARGIN: f64 = 20e3;
pub(super) const MAX_MARGIN: f64 = 1.0 / 16.0;

// A capacity that the user gave

/// A link that delivers this part of its capacity has a queue, since far less was offered.
pub(super) const FULL: f64 = 0.995;

/// That is judged over so many bursts, so that one more or less changes the rate by under 1%.
pub(super) const FULL_SPAN_BURSTS: f64 = 150.0;

/// The span's bounds in seconds: several round trips, and within the memory of the delivery.
pub(super) const MIN_FULL_SPAN: f64 = 0.15;
pub(super) const MAX_FULL_SPAN: f64 = 0.9;

// Telling a queue from noise

/// Less delay than this is the noise of time stamps, schedulers and bursts.
pub(super) const MIN_THRESHOLD: Duration = millis(3);

/// False alarms raise the threshold, up to this. Any more would hide a queue that a game feels.
pub(super) const MAX_THRESHOLD: Duration = millis(30);

/// On a slow link, this many bytes in the queue are still just a burst: two full frames.
pub(super) const BURST_BYTES: f64 = 3000.0;

/// Behind a scheduler, a burst is one frame.
pub(super) const SCHEDULED_BURST_BYTES: f64 = 1500.0;

/// Many acknowledgements time the queue between any two frames, so half of one shows.
pub(super) const ACK_BURST_BYTES: f64 = 700.0;

/// A raised threshold sinks back over this time, since what made a radio noisy may have gone.
pub(super) const NOISE_MEMORY: Duration = Duration::from_secs(120);

/// A queue that is gone within this time was a burst.
pub(super) const BLIP: Duration = millis(50);

/// Each such burst raises the threshold by this factor, so that only a run of them counts.
pub(super) const NOISE_PER_BLIP: f64 = 1.03;

/// A short delay that would not drain has cost a deep cut, so it raises the threshold by half.
pub(super) const NOISE_PER_FALSE_ALARM: f64 = 1.5;

/// An estimate within this factor of the user's lower bound cannot fall any further.
pub(super) const AT_LOWER_BOUND: f64 = 1.01;

/// A light load that sees a short queue says nothing of the capacity. From this many times the
/// threshold, the link is full whoever fills it.
pub(super) const LONG_QUEUE_THRESHOLDS: u32 = 3;

// Before the first queue

/// The guess before anything is known: 20 Mbit/s, a slow broadband link.
pub(super) const FIRST_GUESS: f64 = 2.5e6;

/// The guess stays this far ahead of the load, because a sender in slow start doubles its rate.
pub(super) const GUESS_LEAD: f64 = 2.0;

/// The load is measured over this span for that: about one round trip.
pub(super) const GUESS_SPAN: Duration = millis(30);

/// A steady load this long, with no queue in sight, may be a queue that was there from the start.
pub(super) const PLATEAU: Duration = millis(800);

/// A load is steady while its mean over this span, several round trips, keeps within this part.
pub(super) const PLATEAU_SPAN: Duration = millis(250);
pub(super) const PLATEAU_TOLERANCE: f64 = 0.15;

/// A load below this, half a Mbit/s, is not worth testing.
pub(super) const MIN_PLATEAU: f64 = 60e3;

/// Each test that finds nothing makes the next wait this many times longer, up to the maximum,
/// so that a sender with a steady rate of its own is seldom disturbed.
pub(super) const PLATEAU_BACKOFF: u32 = 4;
pub(super) const MAX_PLATEAU: Duration = Duration::from_secs(60);

/// A test lasts for two lags, one for the cut to arrive and one for it to show, and this long, in
/// which it drains 30 ms of queue.
pub(super) const TEST_LAGS: u32 = 2;
pub(super) const TEST_TIME: Duration = millis(200);

/// While round trips keep falling, a test goes on for one lag and this long: time enough to
/// drain a few thresholds more.
pub(super) const TEST_EXTENSION: Duration = millis(60);

// Probing

/// The growth per second of a probe on a steady link. It overshoots by a few milliseconds.
pub(super) const BASE_GROWTH: f64 = 0.04;

/// A link whose capacity has been moving is probed faster, since an old estimate is soon wrong.
pub(super) const GROWTH_PER_VOLATILITY: f64 = 3.0;

/// A probe that has passed the last capacity by more than that estimate's error has found a
/// faster link. The further it gets, the faster it grows.
pub(super) const ESTIMATE_ERROR: f64 = 1.03;
pub(super) const GROWTH_PER_EXCESS: f64 = 5.0;

/// A growing offer leads the delivery by up to this factor. Beyond that it has found nothing yet.
pub(super) const OFFER_LEAD: f64 = 1.1;

/// A probe is blind for one lag and the time that it takes to notice a queue. It may grow by this
/// part in that time, which bounds the queue that it leaves.
pub(super) const MAX_BLIND_GROWTH: f64 = 0.1;
pub(super) const DETECTION_TIME: Duration = millis(40);

/// Video or a crowd blurs an uplink's samples. Noticing then takes as long as the link needs for this
/// many of their bursts, up to so many seconds.
pub(super) const NOISY_BURSTS: f64 = 40.0;
pub(super) const MAX_NOISY_SECONDS: f64 = 0.6;

/// A late tick counts as no longer than this, so that a stalled daemon makes no leap.
pub(super) const MAX_PROBE_STEP: Duration = millis(50);

/// What a probe has carried is measured over one lag and this long, which evens out bursts.
pub(super) const PROBE_SPAN: Duration = millis(150);

/// Flows that use less than this part of an offer have not tested it.
pub(super) const TAKEN: f64 = 0.7;

/// A link that carries this many times its estimate has shown it to be no measure at all.
pub(super) const REFUTED: f64 = 2.0;

/// An untested offer sinks back over this time, which outlasts a sender's short pause.
pub(super) const UNTESTED_MEMORY: Duration = millis(300);

// After a queue. A change of capacity is the logarithm of its ratio.

/// A change below this is the error of the measurement.
pub(super) const NO_CHANGE: f64 = 0.02;

/// A queue that forms at rest shows an estimate that is a little high. It is cut to this part.
pub(super) const TRIM: f64 = 0.99;

/// Volatility is the mean change from one queue to the next, less this much for coarse
/// measurements. The latest change counts half, since a link may calm down at once.
pub(super) const VOLATILITY_DEADBAND: f64 = 0.05;
pub(super) const VOLATILITY_GAIN: f64 = 0.5;

/// With this volatility a probe grows about as fast as it may anyway.
pub(super) const MAX_VOLATILITY: f64 = 0.5;

/// The first measurement is the coarsest, so the probe after it is a brisk one.
pub(super) const FIRST_VOLATILITY: f64 = 0.1;

/// A link that has changed by less than this is steady. Each probe costs a short queue, so the
/// rest before the next doubles and grows by a step, up to the maximum.
pub(super) const STEADY_CHANGE: f64 = 0.07;
pub(super) const REST_STEP: Duration = millis(200);
pub(super) const MAX_REST: Duration = Duration::from_secs(3);

/// An estimate is certain for two rests after a queue: a loaded link has another by then.
pub(super) const CERTAIN_FOR: Duration = MAX_REST.saturating_mul(2);

// A queue that only one server sees

/// A fall below this part is too large to take on one server's word.
pub(super) const LARGE_FALL: f64 = 0.8;

/// Once the link has carried this part of the old estimate again, the fall no longer matters.
pub(super) const RECOVERED: f64 = 0.85;

// A link that only flows without round trips fill

/// A level rate under this part of the offer is not the gateway's doing.
pub(super) const UNDER_OFFER: f64 = 0.98;

/// Once there is an estimate, a level rate further below it than this is a sender's own.
pub(super) const NEAR_CAPACITY: f64 = 0.97;

/// Their uploads are counted before the link, with what the queue gains or drops. At least this part
/// has crossed it.
pub(super) const CROSSED: f64 = 0.98;

/// Their queue cannot be measured. The first may be a whole buffer, which the test's offer drains
/// by 150 ms in this time. One that a probe has left is far shorter.
pub(super) const FIRST_BLIND_DRAIN: Duration = Duration::from_secs(1);
pub(super) const BLIND_DRAIN: Duration = millis(300);

/// A probe that only they can answer leaves a queue for half a second, so such probes are rare.
pub(super) const BLIND_REST: Duration = Duration::from_secs(60);
