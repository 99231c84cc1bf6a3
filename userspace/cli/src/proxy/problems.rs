//! A list of what keeps matches from being served, which the main thread keeps for `status`.

use std::collections::HashSet;
use std::sync::{Arc, Mutex, PoisonError};

use tracing::warn;

use crate::output::printable;

#[derive(Clone, Default)]
pub(super) struct Problems(Arc<Mutex<Vec<String>>>);

impl Problems {
    pub(super) fn list(&self) -> Vec<String> {
        (self.0.lock().unwrap_or_else(PoisonError::into_inner)).clone()
    }

    /// Replaces the list, and logs what is new in it.
    pub(super) fn set(&self, problems: Vec<String>) {
        let known = HashSet::<_>::from_iter(self.list());
        for problem in problems.iter().filter(|it| !known.contains(*it)) {
            warn!("{}", printable(problem));
        }
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = problems;
    }
}
