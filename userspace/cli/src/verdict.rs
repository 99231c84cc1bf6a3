//! The first line of a daemon's `status`: whether it is working, and if not, what to do.

use serde_json::Value;

use crate::control::items;

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

pub(crate) fn of(status: &Value) -> String {
    let name = text(&status["role"]).replace('-', " ");
    if status["not_ready"] == "draining" {
        return format!("The {name} is stopping, and serves on until its players have left.");
    }
    let state = match status["not_ready"].is_null() {
        true => "needs attention",
        false => "is not working",
    };
    let mut problems = problems(status);
    if problems.is_empty() {
        problems.extend(status["not_ready"].as_str().map(str::to_owned));
    }
    match &problems[..] {
        [] => format!("The {name} is working."),
        [only] => format!("The {name} {state}: {only}."),
        [first, rest @ ..] => format!("The {name} {state}: {first} (and {} more).", rest.len()),
    }
}

/// Each problem with its fix, the gravest first.
pub(crate) fn problems(status: &Value) -> Vec<String> {
    let mut problems = Vec::new();
    for interface in items(&status["interfaces"]) {
        let name = text(&interface["name"]);
        match text(&interface["state"]) {
            "missing" => problems.push(format!("there is no interface {name}; check --lan")),
            "failed" => problems.push(format!("{name} is {}", text(&interface["detail"]))),
            _ => {}
        }
    }
    problems.extend(items(&status["problems"]).iter().map(|it| text(it).into()));
    if status["role"] == "player-proxy" {
        let unanswered = items(&status["matches"]).iter();
        problems.extend(unanswered.filter(|it| it["links"] == 0).map(|it| {
            let remote = text(&it["remote"]);
            format!("no server proxy answers at {remote}; check that it runs, with the same key")
        }));
    }
    if let Some(error) = status["reload_error"].as_str() {
        problems.push(format!("mend the file and reload it again ({error})"));
    }
    problems
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_verdict_names_the_gravest_problem() {
        for (status, verdict) in [
            (json!({ "role": "relay" }), "The relay is working."),
            (
                json!({ "role": "relay", "not_ready": "looking for the mesh" }),
                "The relay is not working: looking for the mesh.",
            ),
            (
                json!({ "role": "gateway", "problems": ["a", "b"], "reload_error": "c" }),
                "The gateway needs attention: a (and 2 more).",
            ),
            (
                json!({
                    "role": "gateway",
                    "not_ready": "no interface is attached",
                    "interfaces": [{ "name": "lna", "state": "missing" }],
                }),
                "The gateway is not working: there is no interface lna; check --lan.",
            ),
        ] {
            assert_eq!(of(&status), verdict);
        }
    }
}
