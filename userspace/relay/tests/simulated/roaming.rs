//! Clients that choose among relays, and relays that find one another behind NATs.

use std::net::SocketAddr;

use fairlag_simulation::public_address;

use crate::rig::*;

struct Roamer {
    client: RoamingClient,
    notices: Vec<Notice>,
}

impl Guest for Roamer {
    fn receive(&mut self, _: &[u8], _: Instant) {
        unreachable!("it is told where each datagram is from");
    }

    fn poll(&mut self, _: Instant, _: &mut dyn FnMut(&[u8])) -> Instant {
        unreachable!("it says where each datagram goes");
    }

    fn receive_from(&mut self, from: SocketAddr, bytes: &[u8], now: Instant) {
        self.client.receive(from, bytes, now);
    }

    fn poll_to(
        &mut self,
        _: SocketAddr,
        now: Instant,
        send: &mut dyn FnMut(SocketAddr, &[u8]),
    ) -> Instant {
        self.notices
            .extend(std::iter::from_fn(|| self.client.next_notice()));
        while let Some((relay, bytes)) = self.client.transmit(now) {
            send(relay, bytes);
        }
        self.client.next_transmit()
    }
}

/// Three relays, and a client that is 60, 10 and 30 ms from them.
fn roaming(change: impl Fn(usize, &mut RelaySettings)) -> (World<Roamer>, usize) {
    let mut world = World::new(1);
    for relay in 0..3 {
        let mut settings = settings();
        change(relay, &mut settings);
        world.add_relay(settings, 0);
        (0..relay).for_each(|other| world.network.set_wire(other, relay, Wire::ms(20)));
    }
    let mut client = RoamingClient::new(Client::new([1; 32]), (0..3).map(address));
    client.subscribe(ARENA).unwrap();
    let notices = Vec::new();
    world.run(ms(3000));
    let roamer = world.add_guest(Roamer { client, notices }, 0, Wire::ms(60));
    world.network.set_wire(roamer, 1, Wire::ms(10));
    world.network.set_wire(roamer, 2, Wire::ms(30));
    world.run(ms(2000));
    (world, roamer)
}

fn sessions(world: &mut World<Roamer>, roamer: usize) -> usize {
    let notices = world.guest(roamer).notices.iter();
    notices
        .filter(|it| matches!(it, Notice::Subscribed(..)))
        .count()
}

#[test]
fn client_takes_the_nearest_relay_and_the_next_when_that_dies() {
    let (mut world, roamer) = roaming(|_, _| ());
    assert_eq!(world.guest(roamer).client.relay(), Some(address(1)));
    for (dead, next, count) in [(1, 2, 2), (2, 0, 3)] {
        world.kill(dead);
        let took = world.run_until(|world| sessions(world, roamer) == count);
        assert!(took < ms(3000), "{took:?}");
        assert_eq!(world.guest(roamer).client.relay(), Some(address(next)));
        assert!(matches!(
            world.guest(roamer).notices.last(),
            Some(Notice::Gap { .. })
        ));
    }
}

#[test]
fn client_keeps_its_session_when_only_its_own_network_changes() {
    let (mut world, roamer) = roaming(|_, _| ());
    world.network.rebind(roamer);
    world.network.set_wire(roamer, 2, Wire::ms(1));
    world.run(ms(15_000));
    assert_eq!(world.guest(roamer).client.relay(), Some(address(1)));
    assert_eq!(
        (sessions(&mut world, roamer), world.report(1).clients),
        (1, 1)
    );
}

#[test]
fn client_passes_over_a_relay_that_is_full() {
    let (mut world, roamer) = roaming(|relay, it| it.limits.max_players = u16::from(relay != 1));
    assert_eq!(world.guest(roamer).client.relay(), Some(address(2)));
    assert_eq!(sessions(&mut world, roamer), 1);
}

/// Relays 0 and 1 are in one cloud, and 2 and 3 in one each. All are told only of the first.
fn clouds(change: impl Fn(usize, &mut RelaySettings)) -> World {
    let mut world = World::new(1);
    for (relay, cloud) in [0, 0, 1, 2].into_iter().enumerate() {
        let mut settings = settings();
        settings.peers = vec![if cloud == 0 {
            address(0)
        } else {
            public_address(0)
        }];
        change(relay, &mut settings);
        world.add_relay(settings, 0);
        world.network.put_behind_nat(relay, cloud);
        (0..relay).for_each(|other| world.network.set_wire(other, relay, Wire::ms(20)));
        world.run(ms(1000));
    }
    world.run(ms(10_000));
    world
}

fn links(world: &mut World, relay: usize) -> Vec<(SocketAddr, bool)> {
    let links = world.report(relay).links.into_iter();
    links.map(|link| (link.address, link.up)).collect()
}

#[test]
fn relays_behind_nats_link_directly_each_by_the_address_that_works() {
    let mut world = clouds(|_, _| ());
    let up = |addresses: [SocketAddr; 3]| addresses.map(|it| (it, true));
    assert_eq!(
        links(&mut world, 1),
        up([address(0), public_address(2), public_address(3)])
    );
    assert_eq!(links(&mut world, 2), up([0, 1, 3].map(public_address)));
    assert_eq!(world.report(1).advertised, [public_address(1), address(1)]);
}

#[test]
fn relay_advertises_just_what_it_is_told_to() {
    let mut world = clouds(|relay, settings| {
        settings.advertise = vec![(public_address(relay).ip(), 0).into()];
    });
    assert_eq!(world.report(2).advertised, [public_address(2)]);
    assert_eq!(
        links(&mut world, 2),
        [0, 1, 3].map(|it| (public_address(it), true))
    );
}
