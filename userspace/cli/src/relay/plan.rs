//! Checks the relay's options, and turns them into the settings that it runs with.

use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, anyhow};
use fairlag_relay::{Dropping, Ramp, RelaySettings, Revocations, Tree, Vectors};

use super::options::{DropPolicy, Fraction, RelayOptions, TreeKind, VectorPolicy};
use crate::text;
use crate::udp::keys::KeyFiles;
use crate::udp::{IoChoice, Remote};
use crate::usage::{Usage, missing};
use crate::values::Time;

/// No event crosses a network in less time than this.
const SHORTEST_THRESHOLD: Duration = Duration::from_millis(1);

/// The limit on `--threshold` and `--max-backdate`. Correlated events wait 5 s at most, and no game
/// is playable near that.
const LONGEST_DELAY: Duration = Duration::from_secs(2);

/// A client sends twice a second, and a frame or two may be lost.
const SHORTEST_IDLE_TIMEOUT: Duration = Duration::from_secs(2);

/// Leaves a Steiner tree room to share links, while no subscriber's delay grows by more than half.
const DEFAULT_STRETCH: f64 = 1.5;

/// The budget of the dead-reckoning experiment, whose base case sends every third vector.
const DEFAULT_BUDGET: f64 = 1.0 / 3.0;

/// As many as a relay's adverts hold.
const MAX_ADVERTISED: usize = 4;

/// The options that are read only at the start, and that a reload cannot change.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct StartupOptions {
    pub(super) listen: SocketAddr,
    pub(super) io: IoChoice,
    pub(super) clock_skew: Duration,
}

/// What the flags and the config file ask for.
pub(super) struct Plan {
    pub(super) startup: StartupOptions,
    /// The `peers` in these settings are empty until their names have been looked up.
    pub(super) settings: RelaySettings,
    pub(super) peers: Vec<Remote>,
    pub(super) keys: KeyFiles,
}

fn time(given: Option<Time>, default: Duration) -> Duration {
    given.map_or(default, |time| time.0)
}

fn ramp(
    name: &str,
    default: Ramp,
    (from, to, chance): (Option<Time>, Option<Time>, Option<Fraction>),
) -> Result<Ramp, Usage> {
    let from = time(from, default.from);
    let to = time(to, default.to);
    if from >= to {
        return Err(Usage(format!(
            "--{name}-from ({from:?}) must be less than --{name}-to ({to:?})"
        )));
    }
    let chance = chance.map_or(default.chance, |part| part.0);
    Ok(Ramp { from, to, chance })
}

impl RelayOptions {
    /// Checks the options, fills in the defaults, and reads the keys.
    pub(super) fn plan(self) -> anyhow::Result<Plan> {
        let startup = StartupOptions {
            listen: self
                .listen
                .ok_or_else(|| missing("listen", "the address to listen on"))?
                .0,
            io: self.io.unwrap_or_default(),
            clock_skew: time(self.clock_skew, Duration::ZERO),
        };
        let key_file = self
            .key_file
            .as_ref()
            .ok_or_else(|| missing("key-file", "the key"))?;
        let mut keys = KeyFiles::default();
        let mut settings = RelaySettings::new(keys.read(key_file)?);
        let mut read = |path: &Option<PathBuf>| path.as_ref().map(|it| keys.read(it)).transpose();
        settings.server_keys = read(&self.server_key_file)?;
        settings.token_keys = read(&self.token_key_file)?;
        let signing_keys = read(&self.signing_key_file)?.or(settings.signing_keys.take());
        settings.signing_keys = signing_keys.filter(|_| self.unsigned != Some(true));
        self.apply_admission(&mut settings)?;
        self.apply_policies(&mut settings)?;
        settings.advertise = self.advertise.iter().flatten().map(|it| it.0).collect();
        if settings.advertise.len() > MAX_ADVERTISED {
            return Err(Usage(format!(
                "--advertise takes {MAX_ADVERTISED} addresses at most"
            ))
            .into());
        }
        self.apply_limits(&mut settings)?;
        let host = || fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
        settings.name = self.name.unwrap_or_else(host).trim().into();
        let peers = self.peer.unwrap_or_default();
        Ok(Plan {
            startup,
            settings,
            peers,
            keys,
        })
    }

    fn apply_admission(&self, settings: &mut RelaySettings) -> anyhow::Result<()> {
        if self.token_key_file.is_some() && self.server_key_file.is_some() {
            let problem = "with --token-key-file a game server needs a token too: remove \
                --server-key-file, and use `fairlag token --server`";
            return Err(Usage(problem.into()).into());
        }
        let Some(path) = &self.revoked_file else {
            return Ok(());
        };
        if self.token_key_file.is_none() {
            let problem = "--revoked-file needs --token-key-file: an open relay admits anyone";
            return Err(Usage(problem.into()).into());
        }
        let text =
            text::read(path).context("--revoked-file takes a readable file, which may be empty")?;
        settings.revoked = Revocations::parse(&text)
            .map_err(|error| anyhow!("cannot use {}: {error}", path.display()))?;
        Ok(())
    }

    fn apply_policies(&self, settings: &mut RelaySettings) -> Result<(), Usage> {
        settings.threshold = time(self.threshold, settings.threshold);
        settings.max_backdate = time(self.max_backdate, settings.max_backdate);
        settings.local_lag = self.local_lag.unwrap_or_default();
        if !(SHORTEST_THRESHOLD..=LONGEST_DELAY).contains(&settings.threshold) {
            return Err(Usage(format!(
                "--threshold must be from 1ms to {LONGEST_DELAY:?}"
            )));
        }
        if settings.max_backdate > LONGEST_DELAY {
            return Err(Usage(format!(
                "--max-backdate must be {LONGEST_DELAY:?} at most"
            )));
        }
        let stretch = self.stretch.unwrap_or(DEFAULT_STRETCH);
        if !(1.0..).contains(&stretch) {
            return Err(Usage("--stretch must be 1 or more".into()));
        }
        settings.tree = match self.tree.unwrap_or(TreeKind::ShortestPath) {
            TreeKind::ShortestPath => Tree::ShortestPath,
            TreeKind::Spanning => Tree::Spanning,
            TreeKind::Steiner => Tree::Steiner { stretch },
        };
        let budget = self.budget.map_or(DEFAULT_BUDGET, |part| part.0);
        settings.vectors = match self.vectors.unwrap_or(VectorPolicy::All) {
            VectorPolicy::All => Vectors::All,
            VectorPolicy::Scheduled => Vectors::Scheduled,
            VectorPolicy::Broadcast => Vectors::Broadcast(budget),
            VectorPolicy::Probabilistic => Vectors::Probabilistic(budget),
            VectorPolicy::Deterministic => Vectors::Deterministic(budget),
        };
        settings.dropping = self.dropping(settings.threshold)?;
        Ok(())
    }

    fn dropping(&self, threshold: Duration) -> Result<Dropping, Usage> {
        let given = (self.obsolete_from, self.obsolete_to, self.obsolete_chance);
        // Settings of the ramp ask for the policy that has one.
        let implied = match given {
            (None, None, None) => DropPolicy::Deadline,
            _ => DropPolicy::Red,
        };
        let default = match self.drop.unwrap_or(implied) {
            DropPolicy::Deadline => Dropping::Deadline,
            DropPolicy::Off => Dropping::Off,
            DropPolicy::OnOff => Dropping::OnOff,
            DropPolicy::Red => Dropping::red(threshold),
            DropPolicy::Rio => Dropping::rio(threshold),
        };
        Ok(match default {
            Dropping::Red(obsolete) => Dropping::Red(ramp("obsolete", obsolete, given)?),
            Dropping::Rio { obsolete, valid } => {
                let obsolete = ramp("obsolete", obsolete, given)?;
                let valid = ramp(
                    "valid",
                    valid,
                    (self.valid_from, self.valid_to, self.valid_chance),
                )?;
                if valid.from < obsolete.to {
                    let problem = "--valid-from must not be less than --obsolete-to: obsolete events go first";
                    return Err(Usage(problem.into()));
                }
                Dropping::Rio { obsolete, valid }
            }
            plain => plain,
        })
    }

    fn apply_limits(&self, settings: &mut RelaySettings) -> Result<(), Usage> {
        let limits = &mut settings.limits;
        for (limit, given) in [
            (&mut limits.max_players, self.max_players),
            (
                &mut limits.max_players_per_address,
                self.max_players_per_address,
            ),
            (&mut settings.max_subscriptions, self.max_subscriptions),
        ] {
            *limit = given.map_or(*limit, Into::into);
        }
        settings.max_rate = self.max_rate.map_or(settings.max_rate, Into::into);
        settings.min_rate = self.min_rate.map_or(settings.min_rate, Into::into);
        limits.idle_timeout = time(self.idle_timeout, limits.idle_timeout);
        if limits.idle_timeout < SHORTEST_IDLE_TIMEOUT {
            return Err(Usage(format!(
                "--idle-timeout must be at least {SHORTEST_IDLE_TIMEOUT:?}"
            )));
        }
        Ok(())
    }
}
