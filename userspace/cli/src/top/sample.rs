//! Asks one daemon for all that its role's view shows.

use std::io;
use std::path::{Path, PathBuf};
use std::time::Instant;

use serde_json::Value;

use super::roles::{self, Listing, Rows, View};
use crate::control::{self, Query, items};
use crate::trends::Snapshot;

pub(super) struct Sample {
    pub(super) path: PathBuf,
    pub(super) view: &'static View,
    /// It has the rows of the first listing.
    pub(super) snapshot: Snapshot,
    /// The rows of the further listings.
    pub(super) more_rows: Vec<Vec<Value>>,
}

impl Sample {
    pub(super) fn take(path: &Path) -> io::Result<Self> {
        let status = control::ask::<Value>(path, Query::Status)?;
        let time = Instant::now();
        let unknown = || io::Error::other("this fairlag does not know its role");
        let view = roles::view(&status).ok_or_else(unknown)?;
        let read = |listing: &Listing| match listing.rows {
            Rows::Asked(query) => Ok(control::ask::<Option<_>>(path, query)?.unwrap_or_default()),
            Rows::Listed(key) => io::Result::Ok(items(&status[key]).to_vec()),
        };
        let rows = read(&view.listings[0])?;
        // A daemon that has not been restarted since an upgrade may not know the further ones.
        let more_rows = view.listings[1..]
            .iter()
            .map(|it| read(it).unwrap_or_default());
        let more_rows = more_rows.collect();
        Ok(Self {
            path: path.to_owned(),
            view,
            snapshot: Snapshot { time, status, rows },
            more_rows,
        })
    }

    pub(super) fn rows(&mut self, listing: usize) -> &mut Vec<Value> {
        match listing.checked_sub(1) {
            None => &mut self.snapshot.rows,
            Some(index) => &mut self.more_rows[index],
        }
    }
}
