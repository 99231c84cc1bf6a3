//! What a build says about the roles that were left out of it.

/// The feature that this build lacks for a subcommand, or for a daemon's role of the same name.
fn missing_feature(command: &str) -> Option<&'static str> {
    match command {
        "gateway" | "flows" | "devices" | "games" | "analyze" | "import-sqm"
            if !cfg!(has_gateway) =>
        {
            Some("gateway")
        }
        "server-proxy" | "player-proxy" if !cfg!(has_proxy) => Some("proxy"),
        "relay" | "token" | "public-key" | "verify" if !cfg!(has_relay) => Some("relay"),
        _ => None,
    }
}

/// Why `command` is unknown, if the reason is that this build lacks its role.
pub(crate) fn explain_missing_command(command: &str) -> Option<String> {
    if matches!(command, "keygen" | "players") && !cfg!(any(has_proxy, has_relay)) {
        return Some(format!(
            "this build lacks the proxy and relay roles, and `{command}` needs one of them: \
             build fairlag with `--features proxy` or `--features relay`"
        ));
    }
    let role = missing_feature(command)?;
    Some(format!(
        "this build lacks the {role} role, which `{command}` needs: \
         build fairlag with `--features {role}`"
    ))
}

/// The line that stands in for the tables of a running daemon whose role this build lacks.
pub(crate) fn explain_missing_tables(daemon: &str) -> Option<String> {
    let role = missing_feature(daemon)?;
    Some(format!(
        "a {daemon} is running, but this build lacks the {role} role: \
         use --json, or build fairlag with `--features {role}`"
    ))
}
