//! What one daemon said at one moment.

use std::io;
use std::path::{Path, PathBuf};
use std::time::Instant;

use serde_json::Value;

use super::roles::{self, Rows, View};
use crate::control::{self, Query, items};

pub(super) struct Sample {
    pub(super) path: PathBuf,
    pub(super) view: &'static View,
    pub(super) time: Instant,
    pub(super) status: Value,
    /// Its flows, players or links.
    pub(super) rows: Vec<Value>,
}

impl Sample {
    pub(super) fn take(path: &Path) -> io::Result<Self> {
        let (status, time) = (control::ask::<Value>(path, Query::Status)?, Instant::now());
        let unknown = || io::Error::other("this fairlag does not know its role");
        let view = roles::view(&status).ok_or_else(unknown)?;
        let rows = match view.rows {
            Rows::Asked(query) => control::ask::<Option<_>>(path, query)?.unwrap_or_default(),
            Rows::Listed(key) => items(&status[key]).to_vec(),
        };
        Ok(Self {
            path: path.to_owned(),
            view,
            time,
            status,
            rows,
        })
    }

    /// How much a count of the status has grown since `before`. A restart leaves a gap.
    pub(super) fn growth(&self, before: &Self, count: impl Fn(&Value) -> f64) -> Option<f64> {
        Some(count(&self.status) - count(&before.status)).filter(|growth| *growth >= 0.0)
    }

    /// The same for each second.
    pub(super) fn rate(&self, before: &Self, count: impl Fn(&Value) -> f64) -> Option<f64> {
        Some(self.growth(before, count)? / (self.time - before.time).as_secs_f64())
    }
}
