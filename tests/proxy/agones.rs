//! `--agones` against a real kube-apiserver and etcd, with the rights that our manifest grants.
//! No controller runs, so the test plays Agones's part.

mod cluster;
#[expect(dead_code, reason = "the other proxy tests use the rest")]
mod rig;

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::time::Instant;

use fairlag_test_support::{Daemon, Result, binary};
use serde_json::{Value, json};

use crate::cluster::{API_PORT, Cluster};
use crate::rig::{Rig, at, status, wait_for, wait_for_log};

const MANIFESTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../deploy/kubernetes");
const ACCOUNT: &str = "fairlag-player-proxy";

/// Where a pod finds its credentials.
const SECRETS: &str = "/var/run/secrets/kubernetes.io/serviceaccount";

/// More than the client asks for in one page.
const IDLE_SERVERS: usize = 520;

fn game_server(rig: &Rig, name: &str, state: &str, port: u16, annotations: Value) -> Value {
    json!({
        "apiVersion": "agones.dev/v1",
        "kind": "GameServer",
        "metadata": { "name": name, "annotations": annotations },
        "spec": { "template": { "spec": { "containers": [{ "name": "game", "image": "game" }] } } },
        "status": {
            "state": state,
            "address": rig.venue.proxy.ipv4,
            "ports": [{ "name": "fairlag", "port": port }],
        },
    })
}

/// Gives the player proxy a token that is valid for as long as the Secret `name` exists.
fn issue_token(rig: &Rig, cluster: &Cluster, name: &str) -> Result<()> {
    cluster.kubectl(&format!("create secret generic {name}"))?;
    let bound = format!("--bound-object-kind Secret --bound-object-name {name}");
    let token = cluster.kubectl(&format!("create token {ACCOUNT} {bound}"))?;
    Ok(fs::write(
        rig.edges[0].proxy.scratch("account/token"),
        token.trim(),
    )?)
}

/// Starts a player proxy in the surroundings that a pod has.
fn start_pod(rig: &Rig, cluster: &Cluster) -> Result<Daemon> {
    let host = &rig.edges[0].proxy;
    fs::create_dir(host.scratch("account"))?;
    fs::copy(cluster.certificate(), host.scratch("account/ca.crt"))?;
    fs::write(host.scratch("account/namespace"), "default")?;
    issue_token(rig, cluster, "first")?;
    host.run("mount -t tmpfs tmpfs /run")?;
    host.run(&format!("mkdir -p {SECRETS}"))?;
    host.run(&format!("mount --bind /dev/shm/account {SECRETS}"))?;
    let pod = host.scratch("pod");
    let script = format!(
        "#!/bin/sh\nexec env -i KUBERNETES_SERVICE_HOST={} KUBERNETES_SERVICE_PORT={API_PORT} {} \"$@\"\n",
        rig.venue.game.ipv4,
        binary().display()
    );
    fs::write(&pod, script)?;
    fs::set_permissions(&pod, fs::Permissions::from_mode(0o755))?;
    let flags = format!(
        "--listen {} --key-file {}",
        rig.edge_address(0),
        rig.key.display()
    );
    Daemon::start(
        &pod,
        host,
        &format!("player-proxy --agones default {flags}"),
    )
}

fn wait_for_matches(proxy: &Daemon, expected: &[&str]) {
    wait_for(&format!("the matches are {expected:?}"), || {
        let status = status(proxy)?;
        let matches = status["matches"].as_array().into_iter().flatten();
        Ok(matches.map(|it| &it["name"]).eq(expected.iter()))
    });
}

/// Runs `meanwhile` while the player proxy is cut off from the API server.
fn cut_off(rig: &Rig, meanwhile: impl FnOnce() -> Result<()>) -> Result<()> {
    let host = &rig.edges[0].proxy;
    host.nft(&format!(
        "table inet cut {{ chain input {{ type filter hook input priority 0; \
         tcp sport {API_PORT} reject with tcp reset; }}; \
         chain output {{ type filter hook output priority 0; \
         tcp dport {API_PORT} tcp flags != rst reject with tcp reset; }}; }}"
    ))?;
    meanwhile()?;
    host.nft("delete table inet cut")
}

#[test]
fn matches_follow_the_game_servers_through_every_failure_of_the_api() -> Result<()> {
    let rig = Rig::new("socket", &[0])?;
    let mut cluster = Cluster::start(&rig.venue.game)?;
    cluster.kubectl(&format!("apply -f {MANIFESTS}/agones-player-proxy.yaml"))?;
    let flags = format!("--listen 0.0.0.0:7000-7002 --game {}", rig.game_address());
    let _server = rig.start(&rig.venue.proxy, &format!("server-proxy {flags}"))?;
    let (game, player) = (rig.game()?, rig.player(0)?);
    let play = |token: &str| {
        player.send(format!("fire{token}").as_bytes(), rig.edge_address(0));
        let seat = game.expect(b"fire")?;
        game.send(b"hit", seat);
        player.expect(b"hit").map(|_| seat)
    };
    let allocated = |name, port, tokens| {
        game_server(
            &rig,
            name,
            "Allocated",
            port,
            json!({ "quilkin.dev/tokens": tokens }),
        )
    };

    let idle = |number| game_server(&rig, &format!("idle-{number}"), "Ready", 7000, json!({}));
    let servers = (0..IDLE_SERVERS)
        .map(idle)
        .chain([allocated("x", 7000, "YWJj")]);
    cluster
        .create(&json!({ "apiVersion": "v1", "kind": "List", "items": Vec::from_iter(servers) }))?;
    let proxy = start_pod(&rig, &cluster)?;
    wait_for_matches(&proxy, &["x"]);
    assert!(
        cluster.requests(ACCOUNT, "continue=")? > 0,
        "the list had pages"
    );
    let seat = play("abc")?;

    cluster.create(&allocated("y", 7001, "ZGVm"))?;
    let created = Instant::now();
    wait_for_matches(&proxy, &["x", "y"]);
    println!("a match was added within {:?}", created.elapsed());
    play("def")?;
    cluster.create(&allocated("thief", 7002, "YWJj"))?;
    wait_for_log(
        &proxy,
        "GameServer thief: one of its tokens belongs to GameServer x",
        1,
    );
    cluster.kubectl("delete gameserver thief y")?;
    let deleted = Instant::now();
    wait_for_matches(&proxy, &["x"]);
    println!("a match was dropped within {:?}", deleted.elapsed());

    // A lost watch.
    cut_off(&rig, || {
        cluster.create(&game_server(
            &rig,
            "z",
            "Allocated",
            7002,
            json!({ "fairlag/port": "9000" }),
        ))?;
        wait_for("the loss is reported", || {
            Ok(proxy.inspect("status")?.contains("cannot watch"))
        });
        play("abc").map(drop)
    })?;
    wait_for_matches(&proxy, &["x", "z"]);
    player.echo(at(rig.edges[0].proxy.ipv4, 9000), &game, b"no token")?;

    // An API server that restarts has no history, so the watch's resource version has expired.
    let lists = cluster.requests(ACCOUNT, "continue=")?;
    cut_off(&rig, || {
        cluster.kubectl("delete gameserver z")?;
        cluster.restart()
    })?;
    wait_for_matches(&proxy, &["x"]);
    assert!(
        cluster.requests(ACCOUNT, "continue=")? > lists,
        "it listed again"
    );

    // A rotated token. The restart ends the watch, and empties the server's cache of tokens.
    issue_token(&rig, &cluster, "second")?;
    cluster.kubectl("delete secret first")?;
    cluster.restart()?;
    cluster.create(&allocated("y", 7001, "ZGVm"))?;
    wait_for_matches(&proxy, &["x", "y"]);
    assert_eq!(play("abc")?, seat, "the first match has played throughout");
    wait_for("all is well", || {
        Ok(proxy.inspect("status")?.contains("proxy is working."))
    });
    fleets_proxy_restarts_and_has_no_token(&cluster)
}

/// Has the API server admit the pod that Agones would make of the Fleet.
fn fleets_proxy_restarts_and_has_no_token(cluster: &Cluster) -> Result<()> {
    let fleet = cluster.kubectl(&format!("create -f {MANIFESTS}/fleet.yaml -o json"))?;
    let mut spec =
        serde_json::from_str::<Value>(&fleet)?["spec"]["template"]["spec"]["template"]["spec"]
            .take();
    spec["restartPolicy"] = "Never".into();
    spec["serviceAccountName"] = ACCOUNT.into();
    let pod =
        json!({ "apiVersion": "v1", "kind": "Pod", "metadata": { "name": "arena" }, "spec": spec });
    cluster.create(&pod)?;
    let pod: Value = serde_json::from_str(&cluster.kubectl("get pod arena -o json")?)?;
    let has_token = |container: &Value| {
        container["volumeMounts"]
            .to_string()
            .contains("kube-api-access")
    };
    let proxy = &pod["spec"]["initContainers"][0];
    assert_eq!(
        (&proxy["name"], &proxy["restartPolicy"]),
        (&json!("fairlag"), &json!("Always"))
    );
    // Agones hides the token from the game itself, which shows here that one was handed out.
    assert!(
        has_token(&pod["spec"]["containers"][0]) && !has_token(proxy),
        "{pod}"
    );
    Ok(())
}
