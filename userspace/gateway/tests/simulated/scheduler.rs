//! The scheduler in front of the uplink: a shaper with a queue for each flow, in which a flow that
//! had nothing waiting goes first, and which thins out the acknowledgements that wait, as in CAKE.

use std::collections::{BTreeMap, VecDeque};

use crate::tcp::Segment;

const KEPT_ACKS: usize = 2;

#[derive(Default)]
pub(crate) struct Scheduler {
    queues: BTreeMap<usize, VecDeque<Segment>>,
    sparse: VecDeque<usize>,
    bulk: VecDeque<usize>,
    /// Whether a segment is being sent.
    pub is_busy: bool,
    /// The bytes of the acknowledgements that it has dropped.
    pub thinned: u64,
}

impl Scheduler {
    pub(crate) fn push(&mut self, segment: Segment) {
        if !self.queues.contains_key(&segment.flow) {
            self.sparse.push_back(segment.flow);
        }
        let queue = self.queues.entry(segment.flow).or_default();
        queue.push_back(segment);
        if queue.len() > KEPT_ACKS && queue.iter().all(Segment::is_bare_ack) {
            self.thinned += queue.pop_front().map_or(0, |it| it.size());
        }
    }

    pub(crate) fn pop(&mut self) -> Option<Segment> {
        loop {
            let flow = self.sparse.pop_front().or_else(|| self.bulk.pop_front())?;
            if let Some(segment) = self.queues.get_mut(&flow)?.pop_front() {
                self.bulk.push_back(flow);
                return Some(segment);
            }
            self.queues.remove(&flow);
        }
    }
}
