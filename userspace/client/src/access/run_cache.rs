//! Encodes a run once for all the subscribers who get the same events.

use std::collections::VecDeque;

use arrayvec::ArrayVec;

use super::channel::Packer;
use super::message::Reply;
use super::run::{self, Member};

/// The most events that are put in one record. A frame has room for so many of 20 bytes.
const MAX_RUN: usize = 48;

/// The runs that are remembered: 32 frames for one subscriber. Older ones are encoded again.
const MAX_RUNS: usize = 32;

struct Run {
    replies: Vec<Reply>,
    bytes: Vec<u8>,
    /// The room that there was for it, and whether that is what ended it.
    room: usize,
    is_full: bool,
}

impl Run {
    /// Whether encoding `replies` in `room` would give these bytes, or others that are no better.
    fn serves<'a>(&self, mut replies: impl Iterator<Item = &'a Reply>, room: usize) -> bool {
        let is_next = |ours: &Reply| replies.next().is_some_and(|it| it.is_copy_of(ours));
        self.room == room
            && self.replies.iter().all(is_next)
            && (self.is_full || replies.next().is_none())
    }
}

/// Packs events into runs. It keeps those events alive until it is cleared.
#[derive(Default)]
pub struct RunCache(VecDeque<Run>);

impl RunCache {
    /// Forgets every run.
    pub fn clear(&mut self) {
        self.0.clear();
    }
}

impl Packer<Reply> for RunCache {
    fn pack<'a>(
        &mut self,
        replies: impl Iterator<Item = &'a Reply> + Clone,
        out: &mut Vec<u8>,
        limit: usize,
    ) -> usize {
        let events = replies.take_while(|it| matches!(it, Reply::Event { .. }));
        if events.clone().nth(1).is_none() {
            return 0;
        }
        let (start, room) = (out.len(), limit.saturating_sub(out.len()));
        if let Some(run) = self.0.iter().find(|it| it.serves(events.clone(), room)) {
            out.extend_from_slice(&run.bytes);
            return run.replies.len();
        }
        let members = events.clone().filter_map(Member::of).take(MAX_RUN);
        let members: ArrayVec<_, MAX_RUN> = members.collect();
        let count = run::emit(&members, out, limit);
        if count > 0 {
            self.0.truncate(MAX_RUNS - 1);
            self.0.push_front(Run {
                replies: events.take(count).cloned().collect(),
                bytes: out[start..].to_vec(),
                room,
                is_full: count < members.len() || count == MAX_RUN,
            });
        }
        count
    }
}
