//! A daemon's life as others see it: it binds its listeners, and then becomes ready and answers.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use fairlag_core::Instant;
use fairlag_net::clock;
use sd_notify::NotifyState;
use serde_json::{Value, json};
use socket2::Socket;
use tracing::{error, warn};

use super::recorder::Recorder;
use super::socket::SocketFile;
use super::{Settings, WebHost, clients, health, http, probes, web};
use crate::control::{self, Query};
use crate::output::printable;
use crate::{trends, verdict};

/// The control socket and the HTTP ports, which are bound but do not answer yet.
pub(crate) struct Listeners {
    file: SocketFile,
    control: Socket,
    metrics: Option<Socket>,
    web: Option<(Socket, Vec<WebHost>)>,
    recorder: Option<Recorder>,
    drain: Duration,
}

impl Settings {
    /// Binds the listeners. Call this before attaching anything, so that a daemon that could not
    /// answer leaves the host unchanged.
    pub(crate) fn open(&self) -> anyhow::Result<Listeners> {
        let (file, control) = SocketFile::draft(&self.control, self.group)?;
        let bind = |address: Option<super::HttpAddress>, flag| {
            address.map(|it| http::bind(it.0, flag)).transpose()
        };
        // A proxy's or a relay's status is a call to each worker, which nobody should pay for unasked.
        let keeps_history = self.web.is_some() || self.role == "gateway";
        let trends = trends::of(self.role).filter(|_| keeps_history);
        Ok(Listeners {
            file,
            control,
            metrics: bind(self.metrics, "--metrics")?,
            web: bind(self.web, "--web")?.map(|it| (it, self.web_hosts.clone())),
            recorder: trends.map(|trends| Recorder::new(self.role, trends)),
            drain: self.drain,
        })
    }
}

impl Listeners {
    /// Starts to answer, and announces that the daemon is ready. `answer` runs on the clients'
    /// threads.
    pub(crate) fn serve(
        mut self,
        answer: impl Fn(Query) -> anyhow::Result<String> + Send + Sync + 'static,
    ) -> anyhow::Result<Service> {
        let role = Arc::new(Role {
            answer: Box::new(answer),
            started: clock::now(),
            draining: AtomicBool::new(false),
            reloads: Mutex::default(),
            recorder: self.recorder.clone(),
        });
        if let Some(recorder) = self.recorder {
            recorder.start(Arc::downgrade(&role))?;
        }
        if let Some((listener, hosts)) = self.web {
            web::serve(listener, hosts, Arc::clone(&role))?;
        }
        if let Some(listener) = self.metrics {
            let role = Arc::clone(&role);
            probes::serve(listener, move || role.status())?;
        }
        let asked = Arc::clone(&role);
        clients::serve("control", self.control, move |client| {
            control::reply(client, |query| asked.answer(query))
        })?;
        self.file.publish()?;
        if let Err(error) = sd_notify::notify(&[NotifyState::Ready]) {
            warn!("cannot tell systemd that the daemon is ready: {error}");
        }
        Ok(Service {
            role,
            drain: self.drain,
            _file: self.file,
        })
    }
}

/// How the reloads have ended.
#[derive(Default)]
struct Reloads {
    applied: u64,
    refused: u64,
    /// Why the last one was refused, if it was.
    error: Option<String>,
}

pub(super) struct Role {
    answer: Box<dyn Fn(Query) -> anyhow::Result<String> + Send + Sync>,
    started: Instant,
    pub(super) draining: AtomicBool,
    reloads: Mutex<Reloads>,
    pub(super) recorder: Option<Recorder>,
}

impl Role {
    pub(super) fn answer(&self, query: Query) -> anyhow::Result<String> {
        match query {
            Query::Status => Ok(self.status()?.to_string()),
            Query::History => {
                let rows = self.recorder.as_ref().map(|it| [it.history().document()]);
                Ok(serde_json::to_string(&rows)?)
            }
            _ => (self.answer)(query),
        }
    }

    /// The role's own status, plus the fields that all daemons have.
    pub(super) fn status(&self) -> anyhow::Result<Value> {
        let mut status: Value = serde_json::from_str(&(self.answer)(Query::Status)?)?;
        status["version"] = env!("CARGO_PKG_VERSION").into();
        status["uptime_s"] = (clock::now() - self.started).as_secs().into();
        status["evicted_clients"] = clients::evicted().into();
        status["not_ready"] = match self.draining.load(Ordering::Relaxed) {
            true => Some("draining"),
            false => health::not_ready_reason(&status),
        }
        .into();
        let reloads = self.reloads.lock().unwrap_or_else(PoisonError::into_inner);
        status["reloads"] = json!({ "applied": reloads.applied, "refused": reloads.refused });
        status["reload_error"] = reloads.error.clone().into();
        status["advice"] = verdict::problems(&status).into();
        status["verdict"] = verdict::of(&status).into();
        Ok(status)
    }
}

/// A daemon that answers. Dropping it removes the control socket.
#[cfg_attr(
    not(any(has_proxy, has_relay)),
    expect(dead_code, reason = "a gateway never drains")
)]
pub(crate) struct Service {
    pub(super) role: Arc<Role>,
    pub(super) drain: Duration,
    _file: SocketFile,
}

impl Service {
    /// Records how a reload has ended, for `status` and `fairlag reload`, and logs a refusal.
    pub(crate) fn note_reload(&self, outcome: anyhow::Result<()>) {
        let refusal = outcome.err().map(|it| printable(&format!("{it:#}")));
        if let Some(refusal) = &refusal {
            error!("{refusal}");
        }
        let mut reloads = (self.role.reloads.lock()).unwrap_or_else(PoisonError::into_inner);
        match refusal {
            Some(_) => reloads.refused += 1,
            None => reloads.applied += 1,
        }
        reloads.error = refusal;
    }
}
