//! Players see one another, and each waves once all are there.
//! Usage: hello RELAYS NAME PLAYERS, with any token in FAIRLAG_TOKEN.

use std::collections::HashSet;
use std::env;
use std::time::Duration;

use fairlag_client::{Client, GameEvent, Kind, Notice, Region, UdpClient, random_seed};

const LOBBY: Region = Region(1);

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, relays, name, players] = &Vec::from_iter(env::args())[..] else {
        return Err("usage: hello RELAYS NAME PLAYERS".into());
    };
    let players: usize = players.parse()?;
    let client = match env::var("FAIRLAG_TOKEN") {
        Ok(token) => Client::with_token(token.parse()?, random_seed()?),
        Err(_) => Client::new(random_seed()?),
    };
    let client = UdpClient::connect(client, relays.split(','))?;
    let say = |kind| {
        client.publish(&GameEvent {
            kind,
            region: LOBBY,
            entity: client.entity(0),
            vector: None,
            payload: name.as_bytes(),
        })
    };
    // The state brings the players who came before us.
    client.subscribe_with_state(LOBBY)?;
    say(Kind::Superseding)?;

    let mut seen = HashSet::new();
    let mut waves = 0;
    while waves < players {
        let stamped = match client.wait(Duration::from_secs(60)).ok_or("nobody came")? {
            Notice::Event { event, .. } | Notice::State(event) => event,
            Notice::TokenRefused(why) => return Err(why.to_string().into()),
            Notice::WrongKey => return Err("the relay wants a token".into()),
            _ => continue,
        };
        let who = String::from_utf8_lossy(stamped.event().payload);
        if stamped.event().kind == Kind::Correlated {
            println!("{who} waves");
            waves += 1;
        } else if seen.insert(stamped.sender()) {
            println!("{who} is here");
            if seen.len() == players {
                say(Kind::Correlated)?;
            }
        }
    }
    Ok(())
}
