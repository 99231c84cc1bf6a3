//! `--web`, as curl sees it. page.rs looks at it with a browser.

use fairlag_test_support::*;
use serde_json::Value;

use crate::scene::*;

/// The head and the body of the answer to a request with these flags of curl's.
fn ask(host: &Host, flags: &str, path: &str) -> Result<String> {
    host.run(&format!(
        "curl -sS --noproxy * -i {flags} 127.0.0.1:8080{path}"
    ))
}

fn document(host: &Host, name: &str) -> Result<Value> {
    Ok(serde_json::from_str(
        &get(host, 8080, &format!("/api/{name}"))?.1,
    )?)
}

#[test]
fn the_page_is_served_only_under_its_own_names_and_only_for_reading() -> Result<()> {
    let host = lone_host()?;
    let flags = "--web [::]:8080 --web-host router.lan";
    let _proxy = start(&host, &format!("{SERVER_PROXY} {flags}"))?;
    for path in [
        "/",
        "/page.js",
        "/api/status",
        "/api/players",
        "/api/history/day",
    ] {
        for (flags, code) in [
            ("", 200),
            ("-H Host:Router.lan:8080", 200),
            ("-H Host:localhost", 200),
            ("-H Host:rebound.example:8080", 403),
            ("-H Host:router.lan.example", 403),
            ("-H Host:", 403),
            ("-X POST", 405),
        ] {
            let answer = ask(&host, flags, path)?;
            assert!(
                answer.starts_with(&format!("HTTP/1.1 {code}")),
                "{flags} {path}: {answer}"
            );
            assert!(answer.contains("default-src 'self'") && !answer.contains("Access-Control"));
        }
    }
    assert!(ask(&host, "-H Host:other", "/")?.contains("--web-host"));
    assert_eq!(get(&host, 8080, "/api/flows")?.0, 404);
    let second = fairlag(&format!("{PLAYER_PROXY} --web 127.0.0.1:8080"));
    assert!(refusal(&host, second, 1)?.contains("give --web another"));
    Ok(())
}

#[test]
fn a_daemon_with_a_page_keeps_a_history_and_another_says_how_to_get_one() -> Result<()> {
    let host = lone_host()?;
    let server = start(&host, &format!("{SERVER_PROXY} --web 127.0.0.1:8080"))?;
    let edge = start(&host, PLAYER_PROXY)?;
    let _match = play(&host)?;
    assert_eq!(
        document(&host, "status")?["verdict"],
        "The server proxy is working."
    );
    wait_until("the history has the actions", PATIENCE, || {
        let history = document(&host, "history/recent")?;
        Ok(history["trends"][0]["values"][599].as_f64() > Some(0.0))
    })?;
    let day = server.json("history")?["daemons"][0]["day"].take();
    assert_eq!(day["step_s"], 60);
    assert_eq!(
        day["trends"][0]["values"].as_array().map(Vec::len),
        Some(1440)
    );
    let error = edge.inspect("history").unwrap_err();
    assert!(format!("{error:#}").contains("--web"), "{error:#}");
    Ok(())
}
