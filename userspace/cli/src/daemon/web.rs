//! The page behind `--web`, and the JSON that it asks for. Nothing here changes anything.
//!
//! A browser lets a site read only from its own name. A hostile site can point that name at this
//! address (DNS rebinding), but its requests then still carry the name as their `Host`. So only
//! requests for a host that the daemon knows as its own are answered.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;
use std::str::FromStr;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use socket2::Socket;
use tracing::info;

use super::clients;
use super::http::{self, Request, Response};
use super::service::Role;
use crate::control::Query;

const SCRIPT: &str = "text/javascript; charset=utf-8";
const STYLE: &str = "text/css; charset=utf-8";

/// Each file's path, type and text.
#[rustfmt::skip]
const FILES: [(&str, &str, &str); 9] = [
    ("/", "text/html; charset=utf-8", include_str!("../../web/index.html")),
    ("/page.js", SCRIPT, include_str!("../../web/page.js")),
    ("/page.css", STYLE, include_str!("../../web/page.css")),
    ("/views.js", SCRIPT, include_str!("../../web/views.js")),
    ("/views.css", STYLE, include_str!("../../web/views.css")),
    ("/charts.js", SCRIPT, include_str!("../../web/charts.js")),
    ("/uplot.js", SCRIPT, include_str!("../../web/vendor/uPlot.iife.min.js")),
    ("/uplot.css", STYLE, include_str!("../../web/vendor/uPlot.min.css")),
    ("/uplot-licence.txt", http::TEXT, include_str!("../../web/vendor/LICENSE")),
];

/// The page may load only its own files, and no other site may frame it or embed them.
const HEADERS: &str = "Content-Security-Policy: default-src 'self'; img-src data:; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'\r\n\
    Cross-Origin-Resource-Policy: same-origin\r\nCache-Control: no-store\r\n";

/// However many browsers are open, each document is made no more often than this.
const CACHE_LIFETIME: Duration = Duration::from_millis(500);

/// The longest name that DNS allows.
const MAX_HOST_BYTES: usize = 253;

/// A name or an address by which browsers reach the page, without a port.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum WebHost {
    Address(IpAddr),
    Name(String),
}

impl FromStr for WebHost {
    type Err = &'static str;

    /// Reads a host as a `Host` header spells it. Its port does not matter: a tunnel changes that.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        let without_port = match text.rsplit_once(':') {
            Some((host, port)) if port.parse::<u16>().is_ok() => host,
            _ => text,
        };
        let bracketed = (without_port.strip_prefix('[')).and_then(|it| it.strip_suffix(']'));
        let address = text.parse().or(bracketed.unwrap_or(without_port).parse());
        if let Ok(address) = address {
            return Ok(Self::Address(IpAddr::to_canonical(&address)));
        }
        let name = without_port.strip_suffix('.').unwrap_or(without_port);
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
        ((1..=MAX_HOST_BYTES).contains(&name.len()) && name.bytes().all(is_allowed))
            .then(|| Self::Name(name.to_ascii_lowercase()))
            .ok_or("give just a host's name or address, such as router.lan")
    }
}

impl std::fmt::Display for WebHost {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Address(address) => address.fmt(f),
            Self::Name(name) => name.fmt(f),
        }
    }
}

/// Whether `host` is one of `known`, or the address that the client has connected to.
fn is_own(host: Option<&str>, known: &[WebHost], local: IpAddr) -> bool {
    let local = local.to_canonical();
    match host.and_then(|host| host.parse().ok()) {
        Some(host) if known.contains(&host) => true,
        Some(WebHost::Address(address)) => address == local,
        Some(WebHost::Name(name)) => name == "localhost" && local.is_loopback(),
        None => false,
    }
}

pub(super) fn serve(listener: Socket, hosts: Vec<WebHost>, role: Arc<Role>) -> io::Result<()> {
    if let Some(address) = listener.local_addr()?.as_socket() {
        info!("serving the page at http://{address}/");
    }
    let documents = Documents {
        role,
        latest: Mutex::default(),
    };
    clients::serve("web", listener, move |client| {
        let local = client.local_addr()?.as_socket();
        http::answer(client, HEADERS, |request| {
            if local.is_some_and(|local| is_own(request.host.as_deref(), &hosts, local.ip())) {
                route(request, &documents)
            } else {
                let advice = "this page is not served under that name: use the daemon's address, \
                              or give it the name with --web-host";
                Response::text("403 Forbidden", advice)
            }
        })
    })
}

fn route(request: &Request, documents: &Documents) -> Response {
    match FILES.iter().find(|(path, ..)| *path == request.path) {
        Some(&(_, kind, text)) => Response::ok(kind, text),
        None => (documents.get(&request.path))
            .unwrap_or_else(|| Response::text("404 Not Found", "the page is at /")),
    }
}

struct Documents {
    role: Arc<Role>,
    /// Only paths that exist get an entry.
    latest: Mutex<BTreeMap<String, (Instant, Response)>>,
}

impl Documents {
    fn get(&self, path: &str) -> Option<Response> {
        let mut latest = self.latest.lock().unwrap_or_else(PoisonError::into_inner);
        latest.retain(|_, (made, _)| made.elapsed() < CACHE_LIFETIME);
        if let Some((_, response)) = latest.get(path) {
            return Some(response.clone());
        }
        let response = match self.make(path.strip_prefix("/api/")?)? {
            Ok(text) => Response::ok("application/json", &text),
            Err(error) => Response::unavailable(&error.to_string()),
        };
        latest.insert(path.to_owned(), (Instant::now(), response.clone()));
        Some(response)
    }

    fn make(&self, name: &str) -> Option<anyhow::Result<String>> {
        let history = || Some(self.role.recorder.as_ref()?.history());
        let span = match name {
            "history/recent" => history()?.recent.span(),
            "history/day" => history()?.day.span(),
            _ => {
                let shown = [Query::Status, Query::Devices, Query::Games, Query::Players];
                let query = shown.into_iter().find(|query| query.word() == name)?;
                return Some(self.role.answer(query));
            }
        };
        Some(serde_json::to_string(&span).map_err(Into::into))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_address_that_was_called_and_the_given_names_are_own() {
        let known = ["Router.lan", "2001:db8::1"].map(|it| it.parse().unwrap());
        for (host, local, expected) in [
            ("192.168.1.1:8080", "192.168.1.1", true),
            ("192.168.1.1", "::ffff:192.168.1.1", true),
            ("[fd00::1]:8080", "fd00::1", true),
            ("[fd00::1]", "fd00::1", true),
            ("[2001:db8::1]:80", "fd00::1", true),
            ("ROUTER.lan.:8080", "192.168.1.1", true),
            ("localhost:9000", "127.0.0.1", true),
            ("localhost", "192.168.1.1", false),
            ("192.168.1.2", "192.168.1.1", false),
            ("router.lan.example", "192.168.1.1", false),
            ("192.168.1.1.example:8080", "192.168.1.1", false),
            ("router.lan:80@example", "192.168.1.1", false),
            ("", "192.168.1.1", false),
        ] {
            let found = is_own(Some(host), &known, local.parse().unwrap());
            assert_eq!(found, expected, "{host}");
        }
        assert!(!is_own(None, &known, [127, 0, 0, 1].into()));
    }
}
