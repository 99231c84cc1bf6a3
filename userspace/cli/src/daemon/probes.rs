//! The routes behind `--metrics`.

use std::io;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use serde_json::Value;
use socket2::Socket;

use super::http::{self, Response};
use super::{clients, metrics};

/// However many clients come, the role is asked for its status no more often than this.
const CACHE_LIFETIME: Duration = Duration::from_millis(100);

/// Prometheus's text format, which is plain text to anyone else.
const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

pub(super) fn serve(
    listener: Socket,
    status: impl Fn() -> anyhow::Result<Value> + Send + Sync + 'static,
) -> io::Result<()> {
    let latest = Mutex::new(None::<(Instant, Pages)>);
    clients::serve("http", listener, move |client| {
        let pages = || {
            let mut latest = latest.lock().unwrap_or_else(PoisonError::into_inner);
            latest.take_if(|(made, _)| made.elapsed() > CACHE_LIFETIME);
            let make = || {
                let pages = Pages::new(status());
                (Instant::now(), pages)
            };
            latest.get_or_insert_with(make).1.clone()
        };
        http::answer(client, "", |request| match request.path.as_str() {
            "/metrics" => pages().metrics,
            "/healthz" => pages().health,
            "/readyz" => pages().readiness,
            _ => Response::text("404 Not Found", "try /metrics, /healthz or /readyz"),
        })
    })
}

#[derive(Clone)]
struct Pages {
    metrics: Response,
    health: Response,
    readiness: Response,
}

impl Pages {
    fn new(status: anyhow::Result<Value>) -> Self {
        let ok = |body: &str| Response::ok(CONTENT_TYPE, body);
        match status.and_then(|status| Ok((metrics::encode(&status)?, status))) {
            Ok((metrics, status)) => Self {
                metrics: ok(&metrics),
                health: ok("ok\n"),
                readiness: status["not_ready"]
                    .as_str()
                    .map_or(ok("ready\n"), Response::unavailable),
            },
            Err(error) => {
                let failure = Response::unavailable(&error.to_string());
                Self {
                    metrics: failure.clone(),
                    health: failure.clone(),
                    readiness: failure,
                }
            }
        }
    }
}
