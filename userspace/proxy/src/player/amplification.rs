//! Limits what is sent to an address that has never answered. Such an address may be forged, by
//! someone who wants the game's updates to flood its true owner.

use fairlag_core::Instant;
use fairlag_core::internal::Bucket;

/// An address that has never answered is always sent this many times what it sent, as in QUIC.
const FREE_AMPLIFICATION: usize = 3;

/// Beyond that each has an allowance, and all together may use this many allowances a second. It
/// lets a full server's players join at once, and keeps a flood of forged addresses cheap.
const ALLOWANCES_PER_SECOND: u32 = 64;

/// Clients that only listen may use this many of them, which leaves the rest to newcomers.
const LISTENERS_ALLOWANCES_PER_SECOND: u32 = 48;

/// What all of a match's addresses that have never answered may be sent together.
#[derive(Default)]
pub(super) struct SharedCap {
    all: Bucket,
    /// Those that are past their own allowance.
    listeners: Bucket,
}

/// The bytes exchanged with an address that has not yet answered an update.
#[derive(Clone, Copy, Default)]
pub(super) struct Unconfirmed {
    received: usize,
    sent: usize,
}

impl Unconfirmed {
    pub(super) fn on_received(&mut self, bytes: usize) {
        self.received = self.received.saturating_add(bytes);
    }

    /// Says whether `bytes` more may be sent, and counts them if so. What is not free must fit the
    /// `shared` cap, and also this address's `allowance` unless it `may_listen`.
    pub(super) fn try_send(
        &mut self,
        bytes: usize,
        allowance: u32,
        may_listen: bool,
        shared: &mut SharedCap,
        now: Instant,
    ) -> bool {
        let total = self.sent.saturating_add(bytes);
        let excess = total.saturating_sub(self.received.saturating_mul(FREE_AMPLIFICATION));
        let take = |bucket: &mut Bucket, allowances: u32| {
            let rate = allowance.saturating_mul(allowances);
            bucket.take(excess.min(bytes) as u32, rate, now)
        };
        let is_entitled = excess <= allowance as usize
            || (may_listen && take(&mut shared.listeners, LISTENERS_ALLOWANCES_PER_SECOND));
        let allowed = is_entitled && take(&mut shared.all, ALLOWANCES_PER_SECOND);
        if allowed {
            self.sent = total;
        }
        allowed
    }
}
