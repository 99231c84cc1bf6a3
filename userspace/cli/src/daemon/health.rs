//! What a role's status says of its readiness.

use serde_json::Value;

use crate::control::{items, total};

/// Says why the daemon cannot do its job just now. One missing interface or one dead game does not
/// count, because that would take the working ones out of service too.
pub(super) fn not_ready_reason(status: &Value) -> Option<&'static str> {
    match status["role"].as_str()? {
        "gateway" => {
            let mut interfaces = items(&status["interfaces"]).iter();
            (!interfaces.any(|it| it["state"] == "attached")).then_some("no interface is attached")
        }
        // A fleet may have no match allocated, and its edges must be there for the first.
        "player-proxy" if !status["agones_listed"].is_null() => {
            (status["agones_listed"] != true).then_some("the GameServers are not listed yet")
        }
        "player-proxy" => {
            (total(&status["matches"], "/links") == 0.0).then_some("no server proxy answers")
        }
        // A relay with no peer still serves its own players.
        "relay" => (status["ready"] != true).then_some("looking for the mesh"),
        _ => None,
    }
}
