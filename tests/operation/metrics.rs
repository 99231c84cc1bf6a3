//! Metrics and probes, judged by promtool, Prometheus and curl.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;

use anyhow::Context;
use fairlag_test_support::*;
use serde_json::{Value, json};

use crate::scene::*;

/// Whether Prometheus has any series for `query`.
fn has_series(host: &Host, query: &str) -> Result<bool> {
    let mut curl = command("curl -sS --noproxy * 127.0.0.1:9090/api/v1/query --data-urlencode");
    curl.arg(format!("query={query}"));
    // Until it is ready, it answers in plain text.
    let answer = serde_json::from_str::<Value>(&host.spawn(curl)?.finish(PATIENCE)?);
    Ok(answer.is_ok_and(|answer| answer["data"]["result"][0].is_object()))
}

fn dashboard_queries() -> Result<Vec<String>> {
    let dashboard: Value = serde_json::from_slice(&fs::read(deployed("grafana.json"))?)?;
    let panels = dashboard["panels"].as_array().context("no panels")?.iter();
    let targets = panels
        .filter_map(|panel| panel["targets"].as_array())
        .flatten();
    let queries = targets.filter_map(|target| target["expr"].as_str());
    Ok(queries
        .map(|it| {
            it.replace("$instance", ".*")
                .replace("$__rate_interval", "1m")
        })
        .collect())
}

#[test]
fn promtool_passes_each_role_and_prometheus_fills_the_dashboard() -> Result<()> {
    let scene = Scene::new()?;
    let router = &scene.rig.home.router;
    let targets = ROLES.map(|(_, port)| format!("127.0.0.1:{port}"));
    let job = json!({ "job_name": "fairlag", "static_configs": [{ "targets": targets }] });
    let config = json!({ "global": { "scrape_interval": "1s" }, "scrape_configs": [job] });
    fs::write(router.scratch("prometheus.yml"), config.to_string())?;
    let mut prometheus = router.spawn(command(
        "prometheus --config.file /dev/shm/prometheus.yml --storage.tsdb.path /dev/shm/series \
         --web.listen-address 127.0.0.1:9090",
    ))?;
    wait_for_port(&mut prometheus, 9090)?;

    let mut queries = dashboard_queries()?;
    assert!(queries.len() > 10);
    queries.extend([
        format!("sum(fairlag_ready) == {}", ROLES.len()),
        r#"fairlag_gateway_capacity_bytes_per_second{link="down"} == 1250000"#.into(),
        r#"fairlag_gateway_events_total{event="windows_rewritten"} > 0"#.into(),
        "sum(fairlag_match_players) == 4".into(),
        "fairlag_match_held_seconds_total > 0".into(),
    ]);
    for query in queries {
        wait_until(&format!("{query} has data"), PATIENCE, || {
            has_series(router, &query)
        })?;
    }
    for (role, port) in ROLES {
        let (code, text) = get(router, port, "/metrics")?;
        assert!(
            code == 200 && text.contains(&format!("role=\"{role}\"")),
            "{text}"
        );
        assert!(!text.contains(&scene.rig.laptop.ipv4.to_string()), "{text}");
        fs::write(router.scratch("metrics"), text)?;
        let mut promtool = command("sh -c");
        promtool.arg("promtool check metrics </dev/shm/metrics");
        router.spawn(promtool)?.finish(PATIENCE)?;
    }
    Ok(())
}

fn wait_for_readiness(host: &Host, code: u16, body: &str) -> Result<()> {
    wait_until(&format!("/readyz says {body}"), PATIENCE, || {
        Ok(get(host, 9464, "/readyz")? == (code, format!("{body}\n")))
    })?;
    assert_eq!(get(host, 9464, "/healthz")?.0, 200);
    Ok(())
}

#[test]
fn a_gateway_is_ready_once_its_interface_exists() -> Result<()> {
    let host = Host::new("router")?;
    let _gateway = start(&host, "gateway --lan lan --metrics 127.0.0.1:9464")?;
    wait_for_readiness(&host, 503, "no interface is attached")?;
    host.ip("link add lan up type bridge")?;
    wait_for_readiness(&host, 200, "ready")
}

#[test]
fn a_draining_proxy_is_unready_and_serves_its_players_until_they_stop() -> Result<()> {
    let host = lone_host()?;
    let mut edge = start(
        &host,
        &format!("{PLAYER_PROXY} --metrics 127.0.0.1:9464 --drain 1h"),
    )?;
    wait_for_readiness(&host, 503, "no server proxy answers")?;
    let mut server = start(&host, &format!("{SERVER_PROXY} --drain 1h"))?;
    wait_for_readiness(&host, 200, "ready")?;
    let playing = play(&host)?;

    edge.signal(Signal::SIGTERM)?;
    server.signal(Signal::SIGTERM)?;
    wait_for_readiness(&host, 503, "draining")?;
    let actions = || {
        Ok::<_, anyhow::Error>(
            server.json("status")?["daemons"][0]["matches"][0]["actions"].as_u64(),
        )
    };
    let enough = actions()?.map(|count| count + 20);
    wait_until("play has gone on", PATIENCE, || Ok(actions()? > enough))?;

    // A second signal ends one at once, and silence the other.
    edge.stop(Signal::SIGTERM)?;
    drop(playing);
    assert!(server.wait(PATIENCE)?.success());
    Ok(())
}

#[test]
fn bad_requests_and_idle_clients_do_not_keep_a_probe_out() -> Result<()> {
    let host = lone_host()?;
    let _proxy = start(&host, &format!("{SERVER_PROXY} --metrics 127.0.0.1:9464"))?;
    let connect = || host.enter(|| TcpStream::connect("127.0.0.1:9464"));
    let long = format!("GET /{} HTTP/1.1\r\n\r\n", "a".repeat(10_000));
    for (request, code) in [
        ("GET /healthz?verbose HTTP/1.0\r\n\r\n", 200),
        ("\u{16}\u{3}\u{1}", 400),
        (&long, 400),
        ("GET / HTTP/1.1\r\n\r\n", 404),
        ("POST /metrics HTTP/1.1\r\nContent-Length: 2\r\n\r\nhi", 405),
    ] {
        let (mut client, mut answer) = (connect()?, String::new());
        client.write_all(request.as_bytes())?;
        client.read_to_string(&mut answer)?;
        assert!(answer.starts_with(&format!("HTTP/1.1 {code} ")), "{answer}");
    }
    let _idle = (0..60).map(|_| connect()).collect::<Result<Vec<_>>>()?;
    assert_eq!(get(&host, 9464, "/readyz")?.0, 200);

    let second = fairlag(&format!("{PLAYER_PROXY} --metrics 127.0.0.1:9464"));
    assert!(refusal(&host, second, 1)?.contains("--metrics"));
    assert_eq!(host.run("ls /run/fairlag")?, "");
    Ok(())
}
