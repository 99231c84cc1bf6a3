//! Relays on the public internet: tokens, floods, gaps, failover and NATs.

use std::cell::RefCell;
use std::fs;
use std::time::Duration;

use fairlag_net::clock::now;

use crate::rig::*;

/// A client on the library's own sockets, and what it has been told.
struct Game {
    client: UdpClient,
    notices: RefCell<Vec<Notice>>,
    _host: Node,
}

impl Game {
    /// A client at the site of the first of its `relays`, which has asked for the arena's state.
    fn new(mesh: &Mesh, relays: &[usize], client: Client) -> Result<Self> {
        let host = mesh.attach(relays[0], Leg::default())?;
        let addresses = relays.iter().map(|it| mesh.address(*it));
        let addresses = Vec::from_iter(addresses);
        let client = host.enter(|| UdpClient::connect(client, addresses))?;
        client.subscribe_with_state(ARENA)?;
        Ok(Self {
            client,
            notices: RefCell::default(),
            _host: host,
        })
    }

    fn with_token(mesh: &Mesh, relays: &[usize], token: &str) -> Result<Self> {
        Self::new(
            mesh,
            relays,
            Client::with_token(token.parse()?, random_seed()?),
        )
    }

    fn publish(&self, kind: Kind, text: &str) -> Result<u64, ClientError> {
        self.client.publish(&GameEvent {
            kind,
            region: ARENA,
            entity: self.client.entity(0),
            vector: None,
            payload: text.as_bytes(),
        })
    }

    fn count(&self, wanted: impl Fn(&Notice) -> bool) -> usize {
        let mut notices = self.notices.borrow_mut();
        notices.extend(std::iter::from_fn(|| self.client.next_notice()));
        notices.iter().filter(|it| wanted(it)).count()
    }

    fn expect(&self, what: &str, wanted: impl Fn(&Notice) -> bool) -> Result<()> {
        wait_until(what, PATIENCE, || Ok(self.count(&wanted) > 0))
    }

    fn join(&self) -> Result<()> {
        self.expect("it has joined", |it| matches!(it, Notice::StateEnd { .. }))
    }
}

fn says(text: &str) -> impl Fn(&Notice) -> bool {
    move |notice| match notice {
        Notice::Event { event, .. } | Notice::State(event) => {
            event.event().payload == text.as_bytes()
        }
        _ => false,
    }
}

fn is_gap(notice: &Notice) -> bool {
    matches!(notice, Notice::Gap { .. })
}

fn counted(relay: &Daemon, name: &str) -> Result<u64> {
    Ok(status(relay)?["counts"][name].as_u64().unwrap_or(0))
}

#[test]
fn token_admits_within_its_regions_until_a_reload_revokes_it() -> Result<()> {
    let mesh = mesh(&[0])?;
    let revoked = mesh.hub.scratch("revoked");
    fs::write(&revoked, "")?;
    let flags = format!(
        "{} --revoked-file {}",
        wants_tokens(&mesh),
        revoked.display()
    );
    let mut relay = mesh.start_all(&flags)?.remove(0);
    let stranger = Game::new(&mesh, &[0], Client::new([1; 32]))?;
    let ann = Game::with_token(&mesh, &[0], &token(&mesh, "ann --read 0-9 --write 1")?)?;
    let bob = Game::with_token(&mesh, &[0], &token(&mesh, "bob --read all")?)?;
    stranger.expect("it is turned away", |it| *it == Notice::WrongKey)?;
    bob.join()?;
    let number = bob.publish(Kind::Plain, "no")?;
    bob.expect("it may not write", |it| {
        *it == Notice::Refused(number, Refusal::Forbidden)
    })?;
    ann.publish(Kind::Plain, "yes")?;
    bob.expect("it hears ann", says("yes"))?;
    assert!(!relay.stderr().contains("is open"));

    let players = relay.json("players")?;
    let mut rows = players["players"].as_array().into_iter().flatten();
    let id = rows
        .find(|it| it["name"] == "ann")
        .and_then(|it| it["token_id"].as_str());
    fs::write(&revoked, id.unwrap_or_else(|| panic!("{players}")))?;
    relay.signal(Signal::SIGHUP)?;
    ann.expect("it is revoked", |it| {
        *it == Notice::TokenRefused(TokenRefusal::Revoked)
    })?;
    assert_eq!(status(&relay)?["clients"], 1);
    Ok(())
}

#[test]
fn flooding_player_is_slowed_and_a_slow_subscriber_hears_the_others() -> Result<()> {
    let mesh = mesh(&[0, 10])?;
    let relays = mesh.start_all("--unsigned")?;
    assert!(relays[0].stderr().contains("this relay is open"));
    let slow = Game::new(&mesh, &[1], Client::new([1; 32]))?;
    let heavy = Game::new(&mesh, &[0], Client::new([2; 32]))?;
    let light = Game::new(&mesh, &[0], Client::new([3; 32]))?;
    [&slow, &heavy, &light]
        .into_iter()
        .try_for_each(Game::join)?;

    let mut latest = Duration::ZERO;
    let mut heard = 0;
    let start = now();
    let mut busy_until = start;
    let mut read = || {
        heavy.count(|_| false);
        light.count(|_| false);
        // It takes 500 events a second, even if this thread is late.
        while busy_until <= now() {
            busy_until += Duration::from_millis(2);
            let Some(notice) = slow.client.next_notice() else {
                continue;
            };
            assert!(!is_gap(&notice));
            if let Notice::Event { event, .. } = notice
                && event.event().payload == b"light"
            {
                latest = latest.max(slow.client.time().unwrap_or_default() - event.time());
                heard += 1;
            }
        }
        heard
    };
    for tick in 0..85 * 5 {
        std::thread::sleep(start + Duration::from_millis(tick * 10) - now());
        (0..18).try_for_each(|_| heavy.publish(Kind::Correlated, "heavy").map(drop))?;
        if tick % 5 == 0 {
            light.publish(Kind::Correlated, "light")?;
        }
        read();
    }
    wait_until("all 85 are heard", PATIENCE, || Ok(read() == 85))?;
    println!("the latest came after {latest:?}");
    heavy.expect("it is slowed", |it| matches!(it, Notice::Slowed { .. }))?;
    assert_eq!(counted(&relays[1], "too_slow")?, 0);
    Ok(())
}

#[test]
fn server_moves_when_its_relay_dies_catches_up_and_gets_its_region_back() -> Result<()> {
    let mesh = mesh(&[0, 100])?;
    let mut relays = mesh.start_all(&wants_tokens(&mesh))?;
    let player = Game::with_token(&mesh, &[1], &token(&mesh, "ann --read 1 --write 1")?)?;
    player.join()?;
    player.publish(Kind::Superseding, "here")?;
    player.publish(Kind::Action, "to nobody")?;
    wait_until("it is counted", PATIENCE, || {
        Ok(counted(&relays[1], "no_server")? == 1)
    })?;

    let server_token = token(&mesh, "server --server --read all --write all")?;
    let server = Game::with_token(&mesh, &[0, 1], &server_token)?;
    server.client.with(|it| it.take_over(ARENA))?;
    server.expect("it has the state", says("here"))?;
    let is_takeover = |notice: &Notice| matches!(notice, Notice::Event { event, .. } if event.event().kind == Kind::Takeover);
    player.expect("it has taken over", is_takeover)?;
    assert_eq!(server.client.relay(), Some(mesh.address(0)));

    drop(relays.remove(0));
    server.expect("it is told of the gap", is_gap)?;
    assert_eq!(server.client.relay(), Some(mesh.address(1)));
    wait_until("it has taken over again", PATIENCE, || {
        Ok(player.count(is_takeover) >= 2)
    })?;
    player.publish(Kind::Action, "fire")?;
    server.expect("it gets the action", says("fire"))?;
    player.expect("the dead relay's last events are given up", is_gap)
}

#[test]
fn relays_behind_one_to_one_nats_link_directly() -> Result<()> {
    let mesh = mesh(&[0, 0, 0])?;
    let private = [0, 1, 2].map(|relay| mesh.hosts[relay].ipv4);
    let public = [1, 2, 3].map(|number| format!("203.0.113.{number}"));
    let pairs = |arrow: fn(&str, &str) -> String| {
        let pairs = private.iter().zip(&public);
        Vec::from_iter(pairs.map(|(private, public)| arrow(&private.to_string(), public)))
            .join(", ")
    };
    mesh.hub.nft(&format!(
        "table ip clouds {{
            chain inbound {{
                type nat hook prerouting priority -100
                dnat to ip daddr map {{ {} }}
            }}
            chain forward {{
                type filter hook forward priority 0; policy drop
                ct status dnat accept
            }}
            chain outbound {{
                type nat hook postrouting priority 100
                snat to ip saddr map {{ {} }}
            }}
        }}",
        pairs(|private, public| format!("{public} : {private}")),
        pairs(|private, public| format!("{private} : {public}")),
    ))?;
    let start = |relay: usize, more: &str| {
        let (listen, key) = (mesh.address(relay), mesh.key.display());
        let line = format!("relay --listen {listen} --key-file {key} --io socket {more}");
        start(&mesh.hosts[relay], &line)
    };
    let peer = "--peer 203.0.113.1:7100";
    let relays = [
        start(0, "--advertise 203.0.113.1")?,
        start(1, peer)?,
        start(2, peer)?,
    ];
    for relay in &relays {
        wait_until("both links are up, at public addresses", PATIENCE, || {
            let status = status(relay)?;
            let links = status["links"].as_array().into_iter().flatten();
            let is_public = |address: &str| address.starts_with("203.0.113.");
            let direct = links
                .filter(|it| it["up"] == true && it["address"].as_str().is_some_and(is_public));
            Ok(direct.count() == 2)
        })?;
    }
    assert_eq!(
        status(&relays[0])?["advertised"],
        serde_json::json!(["203.0.113.1:7100"])
    );
    Ok(())
}
