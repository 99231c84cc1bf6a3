//! `fairlag token`, with which a game's backend admits a player.

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::{Duration, SystemTime};

use fairlag_client::{Grant, Token};
use fairlag_net::io::random_seed;
use serde_json::json;

use crate::output;
use crate::udp::keys::KeyFiles;
use crate::usage::Usage;

/// No token needs to last longer, and every time up to then can be written.
const LONGEST_LIFETIME: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

/// One region's number, a range of them, or all.
#[derive(Clone)]
struct Regions(RangeInclusive<u32>);

impl FromStr for Regions {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if text.trim() == "all" {
            return Ok(Self(0..=u32::MAX));
        }
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        match (first.trim().parse(), last.trim().parse()) {
            (Ok(first), Ok(last)) if first <= last => Ok(Self(first..=last)),
            _ => Err("give a region such as 7, a rising range such as 100-199, or all"),
        }
    }
}

/// A time to come, given as a date or as a time from now.
#[derive(Clone, Copy)]
struct Expiry(SystemTime);

impl FromStr for Expiry {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let now = SystemTime::now();
        let from_date = || {
            let date = humantime::parse_rfc3339_weak(text).ok()?;
            Some(date.duration_since(now).unwrap_or_default())
        };
        match humantime::parse_duration(text).ok().or_else(from_date) {
            None => Err("give a time from now such as 2h, or a date such as 2030-01-31T18:00:00Z"),
            Some(Duration::ZERO) => Err("give a time that is still to come"),
            Some(lifetime) if lifetime > LONGEST_LIFETIME => Err("give a time within 100 years"),
            Some(lifetime) => Ok(Self(now + lifetime)),
        }
    }
}

/// The arguments of `fairlag token`.
#[derive(clap::Args)]
pub(crate) struct TokenArgs {
    /// The relays' --token-key-file; its first key makes the token
    #[arg(long, value_name = "FILE", alias = "key-file")]
    token_key_file: PathBuf,
    /// The player's name or account, of up to 64 bytes
    #[arg(long, value_name = "NAME")]
    player: String,
    /// When the token expires: a time from now, or a date in UTC
    #[arg(long, value_name = "TIME", default_value = "1h")]
    expires: Expiry,
    /// Regions whose events the player gets, such as 7,100-199 or all
    #[arg(long, value_name = "REGIONS", value_delimiter = ',')]
    read: Vec<Regions>,
    /// Regions in which the player may publish
    #[arg(long, value_name = "REGIONS", value_delimiter = ',')]
    write: Vec<Regions>,
    /// Make the holder a game server, which may take regions over and speak for any entity
    #[arg(long)]
    server: bool,
    /// Print the token in a JSON object, with its id, its player's id and its expiry
    #[arg(long)]
    json: bool,
}

/// `fairlag token`.
pub(crate) fn run(args: TokenArgs) -> anyhow::Result<()> {
    if args.read.is_empty() && args.write.is_empty() {
        let problem = "this token would allow nothing: give --read, --write or both";
        return Err(Usage(problem.into()).into());
    }
    let mut grant = Grant::new(args.player, args.expires.0);
    grant.read = args.read.into_iter().map(|it| it.0).collect();
    grant.write = args.write.into_iter().map(|it| it.0).collect();
    grant.server = args.server;
    let keys = KeyFiles::default().read(&args.token_key_file)?;
    let token = Token::issue(&keys, &grant, random_seed()?).map_err(|it| Usage(it.to_string()))?;
    if !args.json {
        return Ok(output::line(&token.to_string())?);
    }
    let facts = json!({
        "token": token.to_string(),
        "token_id": token.id().to_string(),
        "name": grant.player,
        "player": token.player().to_string(),
        "expires": humantime::format_rfc3339_seconds(token.expires()).to_string(),
    });
    Ok(output::line(&facts.to_string())?)
}
