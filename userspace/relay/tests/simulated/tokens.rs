//! Who may do what at a relay that wants tokens.

use std::time::SystemTime;

use fairlag_core::Event;

use crate::rig::*;

fn token_keys() -> Keyring {
    Key::new([11; 32]).into()
}

fn closed() -> RelaySettings {
    let mut settings = settings();
    settings.token_keys = Some(token_keys());
    settings
}

fn lone() -> World {
    mesh(1, 1, &closed(), |_, _| Wire::CUT)
}

/// A grant for the arena, by the clock of relay 0.
fn grant(world: &World, name: &str, seconds: u64) -> Grant {
    let wall = SystemTime::UNIX_EPOCH + (world.true_time() - MeshTime::ZERO) - ms(4000);
    let mut grant = Grant::new(name, wall + Duration::from_secs(seconds));
    (grant.read, grant.write) = (vec![1..=1], vec![1..=1]);
    grant
}

fn issue(world: &mut World, grant: &Grant) -> Token {
    Token::issue(&token_keys(), grant, world.network.seed()).unwrap()
}

fn enter(world: &mut World, token: &Token) -> usize {
    let mut client = Client::with_token(token.clone(), world.network.seed());
    client.subscribe(ARENA).unwrap();
    let player = world.add_guest(Player::new(client), 0, Wire::ms(5));
    world.run(ms(300));
    player
}

fn admit(world: &mut World, name: &str) -> (usize, Token) {
    let token = issue(world, &grant(world, name, 3600));
    (enter(world, &token), token)
}

fn last_notice(world: &mut World, player: usize) -> Notice {
    world.guest(player).notices.last().unwrap().1.clone()
}

fn reload(world: &mut World, change: impl FnOnce(&mut RelaySettings)) {
    let (mut settings, now) = (closed(), world.now());
    change(&mut settings);
    world.relay(0).reconfigure(settings, now);
    world.run(ms(1));
}

#[test]
fn only_the_holder_of_a_good_token_is_served_and_the_others_are_told_why() {
    let mut world = lone();
    let (ann, _) = admit(&mut world, "ann");
    let foreign = Token::issue(&keys(), &grant(&world, "bob", 60), [0; 32]).unwrap();
    let stale = grant(&world, "cy", 0);
    let stale = issue(&mut world, &stale);
    for (player, notice) in [
        (
            join(&mut world, 0, Wire::ms(5), false, ARENA),
            Notice::WrongKey,
        ),
        (
            join(&mut world, 0, Wire::ms(5), true, ARENA),
            Notice::WrongKey,
        ),
        (
            enter(&mut world, &foreign),
            Notice::TokenRefused(TokenRefusal::UnknownKey),
        ),
        (
            enter(&mut world, &stale),
            Notice::TokenRefused(TokenRefusal::Expired),
        ),
    ] {
        assert_eq!(last_notice(&mut world, player), notice);
    }
    for counter in ["no_token", "unknown_token", "expired_token"] {
        assert!(count(&mut world, 0, counter) > 0, "{counter}");
    }
    publish(&mut world, ann, Kind::Plain, 1);
    world.run(ms(50));
    let (_, event) = world.guest(ann).events().next().unwrap();
    assert_eq!(event.sender(), PlayerId::named("ann"));
    assert_eq!(world.report(0).clients, 1);
}

#[test]
fn open_relay_tells_a_client_that_it_knows_no_tokens() {
    let mut world = mesh(1, 1, &settings(), |_, _| Wire::CUT);
    let (ann, _) = admit(&mut world, "ann");
    assert_eq!(
        last_notice(&mut world, ann),
        Notice::TokenRefused(TokenRefusal::UnknownKey)
    );
}

#[test]
fn token_limits_reading_writing_and_serving() {
    let mut world = lone();
    let mut holder = |name, change: fn(&mut Grant)| {
        let mut grant = grant(&world, name, 60);
        change(&mut grant);
        let token = issue(&mut world, &grant);
        enter(&mut world, &token)
    };
    let watcher = holder("watcher", |it| it.write.clear());
    let blind = holder("blind", |it| it.read.clear());
    let server = holder("server", |it| it.server = true);
    world.guest(server).client.take_over(ARENA).unwrap();
    world.run(ms(50));
    publish(&mut world, watcher, Kind::Plain, 1);
    publish(&mut world, blind, Kind::Superseding, 2);
    publish(&mut world, blind, Kind::Action, 3);
    world.guest(watcher).client.subscribe(Region(2)).unwrap();
    world.guest(blind).client.take_over(ARENA).unwrap();
    world
        .guest(blind)
        .client
        .subscribe_with_state(ARENA)
        .unwrap();
    world.run(ms(200));
    assert_eq!(
        [watcher, blind, server].map(|it| numbers(&mut world, it)),
        [vec![2], vec![], vec![2, 3]]
    );
    assert_eq!(states(&mut world, blind), []);
    assert_eq!(
        refusals(&mut world, watcher),
        [(1, Refusal::Forbidden), (2, Refusal::Forbidden)]
    );
    assert_eq!(refusals(&mut world, blind), [(3, Refusal::NotYours)]);
}

#[test]
fn reload_ends_just_the_sessions_that_it_revokes() {
    let mut world = lone();
    let [(ann, by_id), (bob, whole), (cy, _), (dee, _)] =
        ["ann", "bob", "cy #2", "dee"].map(|name| admit(&mut world, name));
    let list = format!("{} # ann\r\n{whole}\n player cy #2\n", by_id.id());
    reload(&mut world, |it| {
        it.revoked = Revocations::parse(&list).unwrap()
    });
    assert_eq!(world.report(0).clients, 1);
    publish(&mut world, dee, Kind::Plain, 1);
    world.run(ms(3000));
    for player in [ann, bob, cy] {
        assert_eq!(numbers(&mut world, player), []);
        assert_eq!(
            last_notice(&mut world, player),
            Notice::TokenRefused(TokenRefusal::Revoked)
        );
    }
    assert_eq!(numbers(&mut world, dee), [1]);

    reload(&mut world, |it| it.token_keys = Some(keys()));
    assert_eq!(world.report(0).clients, 0);
}

#[test]
fn closing_an_open_relay_ends_the_sessions_without_a_token() {
    let mut world = mesh(1, 1, &settings(), |_, _| Wire::CUT);
    seat(&mut world, [(0, Wire::ms(1))]);
    reload(&mut world, |_| ());
    assert_eq!(world.report(0).clients, 0);
}

#[test]
fn session_ends_with_its_token_unless_that_is_renewed_which_loses_nothing() {
    let mut world = lone();
    let [ann, bob] = ["ann", "bob"].map(|name| {
        let grant = grant(&world, name, 4);
        let token = issue(&mut world, &grant);
        enter(&mut world, &token)
    });
    for number in 0..400 {
        publish(&mut world, ann, Kind::Correlated, number);
        if number == 50 {
            let longer = grant(&world, "ann", 60);
            let token = issue(&mut world, &longer);
            world.guest(ann).client.set_token(token);
        }
        world.run(ms(20));
    }
    world.run(ms(100));
    assert_eq!(numbers(&mut world, ann), Vec::from_iter(0..400));
    assert_eq!(gaps(&mut world, ann), 0);
    assert!(numbers(&mut world, bob).len() < 220);
    assert_eq!(
        last_notice(&mut world, bob),
        Notice::TokenRefused(TokenRefusal::Expired)
    );
}

#[test]
fn renewed_token_that_allows_less_takes_the_region_away() {
    let mut world = lone();
    let [(ann, _), (bob, _)] = ["ann", "bob"].map(|name| admit(&mut world, name));
    let mut narrow = grant(&world, "ann", 60);
    (narrow.read, narrow.write) = (vec![2..=2], vec![]);
    let token = issue(&mut world, &narrow);
    world.guest(ann).client.set_token(token);
    world.run(ms(300));
    publish(&mut world, bob, Kind::Plain, 1);
    world.run(ms(300));
    assert_eq!(numbers(&mut world, ann), []);
    assert_eq!(refusals(&mut world, ann), [(0, Refusal::Forbidden)]);
}

#[test]
fn one_token_has_one_session_and_it_survives_a_change_of_address() {
    let mut world = lone();
    let (first, token) = admit(&mut world, "ann");
    world.kill(first);
    let second = enter(&mut world, &token);
    assert_eq!(world.report(0).clients, 1);
    world.network.rebind(second);
    publish(&mut world, second, Kind::Correlated, 1);
    world.run(ms(3000));
    assert_eq!(
        (numbers(&mut world, second), gaps(&mut world, second)),
        (vec![1], 0)
    );
}

#[test]
fn wire_shows_no_secret_name_or_payload_and_the_largest_event_fits() {
    let mut settings = closed();
    settings.signing_keys = Some(keys());
    let mut world = mesh(1, 1, &settings, |_, _| Wire::CUT);
    let tape = record(&mut world, |_| true, true);
    let (ann, token) = admit(&mut world, "ann-the-player");
    let client = &mut world.guest(ann).client;
    let event = GameEvent {
        kind: Kind::Plain,
        region: ARENA,
        entity: client.entity(0),
        vector: None,
        payload: &[b'x'; MAX_PAYLOAD],
    };
    for _ in 0..16 {
        client.publish(&event).unwrap();
    }
    world.run(ms(100));
    assert_eq!(world.guest(ann).events().count(), 16);

    let wire: String = tape
        .take()
        .concat()
        .iter()
        .map(|it| format!("{it:02x}"))
        .collect();
    let secret = &token.to_string()["fairlag1_".len()..][..32];
    for hidden in [
        secret,
        "7878787878787878",
        "616e6e2d746865",
        &token.player().to_string(),
    ] {
        assert!(!wire.contains(hidden), "{hidden}");
    }
}

#[test]
fn replayed_or_altered_datagrams_change_nothing_at_either_end() {
    let mut world = lone();
    let (bob, _) = admit(&mut world, "bob");
    let ann = bob + 1;
    let tape = record(&mut world, move |from| from == ann || from == 0, true);
    admit(&mut world, "ann");
    publish(&mut world, ann, Kind::Plain, 1);
    world.run(ms(100));
    world.network.filter = None;

    // A second handshake, after which the first one's Join is no longer a mere repeat.
    let longer = grant(&world, "ann", 60);
    for renewed in [None, Some(issue(&mut world, &longer))] {
        if let Some(token) = renewed {
            world.guest(ann).client.set_token(token);
        }
        world.run(ms(100));
        for original in tape.borrow().iter() {
            for index in 0..=original.len() {
                let (mut bytes, now) = (original.clone(), world.now());
                if let Some(byte) = bytes.get_mut(index) {
                    *byte ^= 0x10;
                }
                world.network.forge(ann, 0, &bytes);
                world.guest(ann).receive(&bytes, now);
            }
        }
        world.run(ms(100));
    }
    publish(&mut world, ann, Kind::Plain, 2);
    world.run(ms(100));
    assert_eq!(
        [ann, bob].map(|it| numbers(&mut world, it)),
        [[1, 2], [1, 2]]
    );
    assert_eq!(gaps(&mut world, ann), 0);
    assert!(world.network.noted(Event::Replayed) > 0 && world.network.noted(Event::Forged) > 0);
}

#[test]
fn ticket_seen_on_the_wire_is_useless_without_the_secret() {
    let mut world = lone();
    let (ann, token) = admit(&mut world, "ann");
    let text = token.to_string();
    let stolen = format!(
        "fairlag1_{}{}",
        "0".repeat(64),
        &text["fairlag1_".len() + 64..]
    );
    let thief = enter(&mut world, &stolen.parse().unwrap());
    publish(&mut world, ann, Kind::Plain, 1);
    world.run(ms(100));
    assert_eq!(numbers(&mut world, ann), [1]);
    assert!(world.guest(thief).notices.is_empty());
}
