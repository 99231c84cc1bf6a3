//! Clients on real sockets, driven from the test's thread.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::net::{SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicU8, Ordering};
use std::time::Duration;

use anyhow::ensure;
pub(crate) use fairlag_client::*;
use fairlag_net::clock::now;
pub(crate) use fairlag_test_support::mesh::{Leg, Mesh};
pub(crate) use fairlag_test_support::*;
use fairlag_tunnel::Keyring;
use serde_json::Value;

pub(crate) const ARENA: Region = Region(1);

pub(crate) fn mesh(legs: &[u64]) -> Result<Mesh> {
    Mesh::new(
        &binary(),
        &Vec::from_iter(legs.iter().map(|delay| Leg::ms(*delay, 0))),
    )
}

pub(crate) fn status(relay: &Daemon) -> Result<Value> {
    Ok(relay.json("status")?["daemons"][0].take())
}

pub(crate) fn keys(mesh: &Mesh) -> Result<Keyring> {
    Ok(Keyring::parse(&std::fs::read_to_string(&mesh.key)?)?)
}

/// The flag that makes relays want the tokens of [`token`].
pub(crate) fn wants_tokens(mesh: &Mesh) -> String {
    format!("--token-key-file {}", mesh.key.display())
}

/// A token from `fairlag token`, given the player's name and further flags.
pub(crate) fn token(mesh: &Mesh, player_and_flags: &str) -> Result<String> {
    let line = format!("token {} --player {player_and_flags}", wants_tokens(mesh));
    mesh.hub.spawn(fairlag(&line))?.finish(PATIENCE)
}

pub(crate) struct Player {
    pub(crate) client: RefCell<Client>,
    pub(crate) notices: RefCell<Vec<Notice>>,
    pub(crate) host: Node,
    socket: UdpSocket,
    skew: Duration,
}

impl Player {
    /// A client of `address` at a relay's site, which has asked for the arena.
    pub(crate) fn at(
        mesh: &Mesh,
        relay: usize,
        address: SocketAddr,
        keys: Option<&Keyring>,
    ) -> Result<Self> {
        static MADE: AtomicU8 = AtomicU8::new(0);
        let (number, host) = (
            MADE.fetch_add(1, Ordering::Relaxed),
            mesh.attach(relay, Leg::default())?,
        );
        let own = host.addresses()[usize::from(address.is_ipv6())];
        let socket = host.enter(|| UdpSocket::bind((own, 0)))?;
        socket.connect(address)?;
        socket.set_nonblocking(true)?;
        let mut client = keys.map_or(Client::new([number; 32]), |keys| {
            Client::server([number; 32], keys)
        });
        client.subscribe(ARENA)?;
        Ok(Self {
            client: client.into(),
            notices: RefCell::default(),
            host,
            socket,
            skew: mesh::skew(number.into()),
        })
    }

    pub(crate) fn new(mesh: &Mesh, relay: usize) -> Result<Self> {
        Self::at(mesh, relay, mesh.address(relay), None)
    }

    /// Sends and receives, but reads nothing.
    pub(crate) fn exchange(&self) {
        let (mut client, mut buffer) = (self.client.borrow_mut(), [0; 2048]);
        while let Ok(length) = self.socket.recv(&mut buffer) {
            client.receive(&buffer[..length], now() + self.skew);
        }
        while let Some(bytes) = client.transmit(now() + self.skew) {
            let _ = self.socket.send(bytes);
        }
    }

    pub(crate) fn time(&self) -> Option<MeshTime> {
        self.client.borrow().time(now() + self.skew)
    }

    pub(crate) fn publish(&self, kind: Kind, text: impl ToString) {
        let (mut client, text) = (self.client.borrow_mut(), text.to_string());
        let (entity, payload) = (client.entity(0), text.as_bytes());
        let event = GameEvent {
            kind,
            region: ARENA,
            entity,
            vector: None,
            payload,
        };
        client.publish(&event).unwrap();
    }

    pub(crate) fn subscriptions(&self) -> usize {
        let notices = self.notices.borrow();
        notices
            .iter()
            .filter(|it| matches!(it, Notice::Subscribed(..)))
            .count()
    }

    fn all_events(&self) -> Vec<Stamped> {
        let event = |notice: &Notice| match notice {
            Notice::Event { event, .. } => Some(event.clone()),
            _ => None,
        };
        self.notices.borrow().iter().filter_map(event).collect()
    }

    /// The events that have a payload.
    pub(crate) fn events(&self) -> Vec<Stamped> {
        let mut events = self.all_events();
        events.retain(|it| !it.event().payload.is_empty());
        events
    }

    pub(crate) fn texts(&self) -> Vec<String> {
        let text = |it: &Stamped| String::from_utf8_lossy(it.event().payload).into();
        self.events().iter().map(text).collect()
    }
}

/// Lets the players talk to their relays until `done`.
pub(crate) fn play_until(
    players: &[&Player],
    what: &str,
    mut done: impl FnMut() -> Result<bool>,
) -> Result<()> {
    let give_up = now() + PATIENCE;
    loop {
        for player in players {
            player.exchange();
            let mut client = player.client.borrow_mut();
            player
                .notices
                .borrow_mut()
                .extend(std::iter::from_fn(|| client.next_notice()));
        }
        if done()? {
            return Ok(());
        }
        let texts = || Vec::from_iter(players.iter().map(|it| it.texts()));
        ensure!(
            now() < give_up,
            "waited in vain until {what}; the players got {:?}",
            texts()
        );
        std::thread::sleep(Duration::from_millis(2));
    }
}

pub(crate) fn play_for(players: &[&Player], millis: u64) -> Result<()> {
    let end = now() + Duration::from_millis(millis);
    play_until(players, "time is up", || Ok(now() >= end))
}

/// Waits until each player gets what every other sends.
pub(crate) fn gather(players: &[&Player]) -> Result<()> {
    play_until(players, "all have subscribed", || {
        Ok(players.iter().all(|it| it.subscriptions() > 0))
    })?;
    play_until(players, "all hear one another", || {
        players
            .iter()
            .for_each(|it| it.publish(Kind::Correlated, ""));
        play_for(players, 100)?;
        let senders =
            |it: &Player| BTreeSet::from_iter(it.all_events().iter().map(Stamped::sender));
        Ok(players.iter().all(|it| senders(it).len() == players.len()))
    })
}

pub(crate) fn all_get(players: &[&Player], count: usize) -> Result<()> {
    play_until(players, &format!("all have {count} events"), || {
        Ok(players.iter().all(|it| it.events().len() >= count))
    })
}

pub(crate) fn numbers(range: std::ops::Range<usize>) -> Vec<String> {
    range.map(|number| number.to_string()).collect()
}
