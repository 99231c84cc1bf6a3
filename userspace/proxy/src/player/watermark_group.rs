//! Gathers the watermarks of players who had the same updates into one message.

use fairlag_core::{Host, Instant};
use fairlag_tunnel::internal::Dialer;

use crate::message::{Encoding, MAX_GROUP, PlayerId, Reactions, Seq, SeqHint, Up};

/// A longer run of slots that are not spoken for takes more bytes than a new message.
const MAX_GAP: usize = 24;

#[derive(Default)]
pub(super) struct WatermarkGroup {
    first_slot: u16,
    /// The shortest of the members' reactions.
    reactions: Reactions,
    /// One [`SeqHint`] for each slot from the first on.
    hints: Vec<u8>,
}

impl WatermarkGroup {
    pub(super) fn is_empty(&self) -> bool {
        self.hints.is_empty()
    }

    /// Whether a player, whose slot follows those of the members, can be one of them.
    pub(super) fn admits(&self, player: PlayerId, reactions: &Reactions) -> bool {
        let place = usize::from(player.slot().wrapping_sub(self.first_slot));
        let rounds = [reactions, &self.reactions].map(|it| it.iter().map(|(round, _)| *round));
        let [theirs, ours] = rounds;
        place < MAX_GROUP.min(self.hints.len() + MAX_GAP) && theirs.eq(ours)
    }

    /// Adds the first member, or one that the group admits.
    pub(super) fn add(&mut self, player: PlayerId, seq: Seq, reactions: &Reactions) {
        if self.is_empty() {
            self.first_slot = player.slot();
            self.reactions.clone_from(reactions);
        }
        for ((_, least), (_, reaction)) in self.reactions.iter_mut().zip(reactions) {
            *least = (*least).min(*reaction);
        }
        let place = usize::from(player.slot() - self.first_slot);
        self.hints.resize(place, SeqHint::ABSENT.0);
        self.hints.push(SeqHint::of(seq).0);
    }

    /// Sends the group's watermark if it has members, and empties it.
    pub(super) fn send(&mut self, tunnel: &mut Dialer, now: Instant, host: &mut impl Host) {
        if !self.is_empty() {
            let message = Up::GroupWatermark {
                reactions: self.reactions.clone(),
                hints: &self.hints,
            };
            let (head, hints) = message.emit_as(Encoding::Packed, PlayerId(self.first_slot.into()));
            tunnel.send(&head, hints, now, host);
            self.hints.clear();
        }
    }
}
