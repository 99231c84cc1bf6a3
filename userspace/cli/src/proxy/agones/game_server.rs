//! What a player proxy needs to know of an Agones GameServer.

use std::net::{IpAddr, SocketAddr};

use anyhow::{Context, anyhow};

use crate::proxy::tokens::Token;
use crate::udp::Remote;

/// Tokens are where Quilkin has them, so that a matchmaker that was written for it needs no change.
const TOKENS: &str = "quilkin.dev/tokens";
const PORT: &str = "fairlag/port";

/// Whoever may annotate a GameServer must not be able to take a port of the host's own services.
const LOWEST_PORT: u16 = 1024;

#[derive(Clone, PartialEq)]
pub(super) struct GameServer {
    /// Where its server proxy listens.
    host: String,
    port: u16,
    /// Its annotations, as they stand.
    tokens: Option<String>,
    own_port: Option<String>,
}

/// How players reach a match.
pub(super) enum Route {
    Tokens(Vec<Token>),
    Port(u16),
}

impl GameServer {
    /// Reads a GameServer, if it is allocated and has a port named `fairlag`.
    #[cfg(any(test, feature = "agones"))]
    pub(super) fn parse(
        annotations: &std::collections::BTreeMap<String, String>,
        status: &serde_json::Value,
    ) -> Option<Self> {
        use crate::control::items;
        if status["state"] != "Allocated" {
            return None;
        }
        let mut ports = items(&status["ports"]).iter();
        let port = ports.find(|it| it["name"] == "fairlag")?["port"].as_u64()?;
        // Agones prefers a node's name to its addresses, but an address needs no look-up.
        let address = status["address"].as_str()?;
        let mut addresses = items(&status["addresses"]).iter();
        let external = addresses.find(|it| it["type"] == "ExternalIP");
        let host = match external.and_then(|it| it["address"].as_str()) {
            Some(external) if address.parse::<IpAddr>().is_err() => external,
            _ => address,
        };
        let annotation = |key| annotations.get(key).filter(|it| !it.trim().is_empty());
        Some(Self {
            host: host.to_owned(),
            port: port.try_into().ok()?,
            tokens: annotation(TOKENS).cloned(),
            own_port: annotation(PORT).cloned(),
        })
    }

    pub(super) fn upstream(&self) -> anyhow::Result<Remote> {
        let text = match self.host.parse::<IpAddr>() {
            Ok(ip) => SocketAddr::new(ip, self.port).to_string(),
            Err(_) => format!("{}:{}", self.host, self.port),
        };
        text.parse().map_err(|error| anyhow!("{text}: {error}"))
    }

    pub(super) fn route(&self) -> anyhow::Result<Route> {
        if let Some(text) = &self.tokens {
            let tokens = text.split(',').map(str::parse).collect::<Result<_, _>>();
            let tokens = tokens.map_err(|error| anyhow!("{TOKENS}: {error}"))?;
            return Ok(Route::Tokens(tokens));
        }
        let port = (self.own_port.as_ref()).map_or(Some(self.port), |it| it.trim().parse().ok());
        let port = port.filter(|port| *port >= LOWEST_PORT);
        let explain = || format!("{PORT}: give a port from {LOWEST_PORT} to 65535");
        port.map(Route::Port).with_context(explain)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn parse(state: &str, annotation: (&str, &str)) -> Option<GameServer> {
        let status = json!({
            "state": state,
            "address": "node.example.net",
            "addresses": [{ "type": "ExternalIP", "address": "2001:db8::1" }],
            "ports": [{ "name": "web", "port": 7001 }, { "name": "fairlag", "port": 7002 }],
        });
        GameServer::parse(
            &[(annotation.0.into(), annotation.1.into())].into(),
            &status,
        )
    }

    #[test]
    fn an_allocated_server_is_reached_by_its_tokens_or_else_by_a_port() {
        assert!(parse("Ready", (TOKENS, "NDU2")).is_none());
        let upstream = parse("Allocated", ("", "")).unwrap().upstream().unwrap();
        assert_eq!(upstream.to_string(), "[2001:db8::1]:7002");
        let route = |annotation| parse("Allocated", annotation).unwrap().route();
        assert!(matches!(route((TOKENS, "NDU2, Nzg5")), Ok(Route::Tokens(it)) if it.len() == 2));
        assert!(matches!(route((TOKENS, "")), Ok(Route::Port(7002))));
        assert!(matches!(route((PORT, "9000")), Ok(Route::Port(9000))));
        for wrong in [(TOKENS, "4 5 6"), (PORT, "53"), (PORT, "many")] {
            assert!(route(wrong).is_err());
        }
    }
}
