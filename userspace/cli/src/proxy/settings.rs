//! Turns a proxy's flags and config file into a checked plan for each match.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, SocketAddr};
use std::thread;
use std::time::Duration;

use fairlag_net::io::covers;

use super::agones::Selection;
use super::options::ProcessOptions;
use super::plan::{MatchKey, Plan, Remotes, refuse_loop};
use super::resolve::Answers;
use super::role::Role;
use crate::config::Config;
use crate::udp::Remote;
use crate::udp::keys::KeyFiles;
use crate::usage::Usage;

/// Each worker has AF_XDP sockets on every queue, so workers times queues must stay a modest
/// number.
const MAX_WORKERS: usize = 64;

/// This is shorter than the time between the frames of an idle link, which must not keep a core
/// busy.
const MAX_BUSY_POLL: Duration = Duration::from_millis(100);

/// One match as the user gave it, before its remote end is looked up.
#[derive(Clone)]
pub(super) struct WantedMatch<R> {
    /// What errors call it, if it is one of a list.
    label: Option<String>,
    pub(super) key: MatchKey,
    pub(super) remote: Remote,
    options: R,
}

fn labelled(label: Option<&String>, error: anyhow::Error) -> anyhow::Error {
    match label {
        Some(label) => error.context(label.clone()),
        None => error,
    }
}

impl<R: Role> WantedMatch<R> {
    /// One match for each port at which `options` listen.
    fn for_each_port(label: Option<String>, options: &R) -> anyhow::Result<Vec<Self>> {
        let explain = |problem: Usage| labelled(label.as_ref(), problem.into());
        let remotes = options.remotes().map_err(explain)?;
        let first = options.common().required_listen().map_err(explain)?;
        let count = options.listens().map_or(1, |range| range.len());
        if remotes.len() != 1 && remotes.len() != count {
            return Err(explain(Usage(format!(
                "--listen has {count} of the {} ports that it leads to: give ranges of one length",
                remotes.len()
            ))));
        }
        // Each match gets options with no range in them, which are cheap to copy.
        let plain = options.clone().with_remote(remotes.nth(0)).at(first, None);
        let single = |index: usize| {
            let mut listen = first;
            listen.set_port(first.port() + index as u16);
            let name = options.name().map(|name| match count {
                1 => name.to_owned(),
                _ => format!("{name}:{}", listen.port()),
            });
            Self {
                label: label.clone(),
                key: MatchKey::new(listen, name.as_deref(), options.tokens()),
                remote: remotes.nth(index),
                options: plain.clone().at(listen, name),
            }
        };
        Ok((0..count).map(single).collect())
    }

    pub(super) fn plan(
        &self,
        remote: SocketAddr,
        keys: &mut KeyFiles,
    ) -> anyhow::Result<Plan<R::Settings>> {
        self.options.clone().plan(remote, keys)
    }

    pub(super) fn describe_failure(&self, error: &anyhow::Error) -> String {
        let label = self.label.as_deref().unwrap_or("the match");
        format!("{label}: {error:#}")
    }
}

/// What `--agones` asks for.
pub(super) struct AgonesSettings<R> {
    pub(super) selection: Selection,
    /// The port that the matches with tokens share.
    pub(super) listen: SocketAddr,
    /// The options of each match.
    pub(super) template: R,
}

impl<R: Role> AgonesSettings<R> {
    fn new(selection: Selection, template: R, keys: &mut KeyFiles) -> anyhow::Result<Self> {
        selection.check()?;
        let listen = template.common().required_listen()?;
        let is_range = template.listens().is_some_and(|range| range.len() > 1);
        if is_range
            || listen.port() == 0
            || template.remotes().is_ok()
            || !template.tokens().is_empty()
        {
            let problem =
                "--agones takes one --listen port, and finds --upstream and --tokens itself";
            return Err(Usage(problem.into()).into());
        }
        // A fault in the options is found now, and not when the first GameServer is allocated.
        let any_upstream = SocketAddr::from(([192, 0, 2, 1], 1));
        template.clone().plan(any_upstream, keys)?;
        Ok(Self {
            selection,
            listen,
            template,
        })
    }
}

/// What the flags and the config file ask for.
pub(super) struct ProxySettings<R: Role> {
    pub(super) process: ProcessOptions,
    pub(super) agones: Option<AgonesSettings<R>>,
    wanted: Vec<WantedMatch<R>>,
    /// The matches that have an address.
    pub(super) plans: Vec<Plan<R::Settings>>,
    /// Why a name was not found. Its match waits, or plays on at the address that it has.
    pub(super) unresolved: Vec<String>,
    pub(super) keys: KeyFiles,
}

impl<R: Role> ProxySettings<R> {
    /// Flags win over a match's keys, and those over the section's.
    pub(super) fn new(flags: &R, config: Config, running: &Remotes) -> anyhow::Result<Self> {
        let mut section = R::section(config);
        let matches = section.take_matches();
        let whole = flags.clone().or(&section);
        let process = whole.process();
        if process.busy_poll > Some(MAX_BUSY_POLL) {
            return Err(Usage("--busy-poll must be at most 100ms".into()).into());
        }
        let mut wanted = Vec::new();
        let mut keys = KeyFiles::default();
        let mut agones = None;
        if let Some(selection) = whole.agones() {
            agones = Some(AgonesSettings::new(selection, whole, &mut keys)?);
        } else if matches.is_none() {
            wanted = WantedMatch::for_each_port(None, &whole)?;
        }
        for (number, mut own) in (1..).zip(matches.unwrap_or_default()) {
            let label = format!(
                "match {}",
                own.name().map_or(number.to_string(), str::to_owned)
            );
            if own.process() != ProcessOptions::default() || own.take_matches().is_some() {
                let problem = format!(
                    "{label}: `io`, `workers`, `busy-poll` and `match` belong under [{}]",
                    R::NAME
                );
                return Err(Usage(problem).into());
            }
            if own.agones().is_some() {
                return Err(Usage(format!("{label}: `agones` belongs under [{}]", R::NAME)).into());
            }
            let options = flags.clone().or(&own).or(&section);
            wanted.extend(WantedMatch::for_each_port(Some(label), &options)?);
        }
        let ports = distinct_ports(&wanted)?.into_iter();
        check_overlap(ports.chain(agones.as_ref().map(|it| it.listen)))?;
        let mut settings = Self {
            process,
            agones,
            wanted,
            plans: Vec::new(),
            unresolved: Vec::new(),
            keys,
        };
        settings.plan_all(running)?;
        Ok(settings)
    }

    fn plan_all(&mut self, running: &Remotes) -> anyhow::Result<()> {
        let answers = Answers::look_up(self.wanted.iter().map(|it| &it.remote));
        for wanted in &self.wanted {
            let current = running.get(&wanted.key).copied();
            let address = match answers.choose(&wanted.remote, current) {
                Ok(address) => Some(address),
                // A proxy with a single match has nothing else to serve.
                Err(error) if wanted.label.is_none() => return Err(error),
                Err(error) => {
                    self.unresolved.push(wanted.describe_failure(&error));
                    current
                }
            };
            if let Some(address) = address {
                let plan = wanted.plan(address, &mut self.keys);
                (self.plans).push(plan.map_err(|error| labelled(wanted.label.as_ref(), error))?);
            }
        }
        self.refuse_loops()
    }

    /// Refuses a match that leads to another of this proxy's own, as overlapping ranges do.
    fn refuse_loops(&self) -> anyhow::Result<()> {
        let listens: HashMap<_, _> = (self.plans.iter())
            .map(|plan| (plan.listen.port(), plan.listen))
            .collect();
        for plan in &self.plans {
            if let Some(listen) = listens.get(&plan.remote.port()) {
                refuse_loop(*listen, plan.remote)?;
            }
        }
        Ok(())
    }

    /// The matches whose remote end is given by name.
    pub(super) fn named(&self) -> impl Iterator<Item = &WantedMatch<R>> {
        self.wanted.iter().filter(|it| it.remote.is_a_name())
    }

    pub(super) fn workers(&self) -> Result<usize, Usage> {
        let cores = thread::available_parallelism().map_or(1, usize::from);
        match self.process.workers.map(usize::from) {
            None if self.agones.is_some() => Ok(cores.min(MAX_WORKERS)),
            None => Ok(self.wanted.len().min(cores).clamp(1, MAX_WORKERS)),
            Some(workers @ 1..=MAX_WORKERS) => Ok(workers),
            Some(_) => Err(Usage(format!("--workers must be from 1 to {MAX_WORKERS}"))),
        }
    }

    /// The local addresses and the remote ones, by which interfaces are chosen.
    pub(super) fn addresses(&self) -> (Vec<IpAddr>, Vec<IpAddr>) {
        let pairs = self.plans.iter().map(|it| (it.listen.ip(), it.remote.ip()));
        let (mut local, remote): (Vec<_>, _) = pairs.unzip();
        local.extend(self.agones.as_ref().map(|it| it.listen.ip()));
        (local, remote)
    }
}

/// The addresses to listen on. Matches with tokens may share one, if they can be told apart.
fn distinct_ports<R: Role>(wanted: &[WantedMatch<R>]) -> Result<Vec<SocketAddr>, Usage> {
    let mut ports = Vec::new();
    let mut shared = HashMap::new();
    let mut keys = HashSet::new();
    let mut holders = HashMap::new();
    for WantedMatch { key, options, .. } in wanted {
        let listen = key.listen;
        if options.tokens().is_empty() {
            ports.push(listen);
            continue;
        }
        let port_options = shared.entry(listen).or_insert_with(|| {
            ports.push(listen);
            options.port_options()
        });
        let is_taken = |token| *holders.entry((listen, token)).or_insert(key) != key;
        let advice = if !keys.insert(key) {
            "give each a `name` of its own"
        } else if options.tokens().iter().any(is_taken) {
            "give each `tokens` of its own"
        } else if *port_options != options.port_options() {
            "give them the same `allow`, `deny`, `ping` and `keep-token`"
        } else {
            continue;
        };
        let name = options.name().unwrap_or("with no name");
        return Err(Usage(format!(
            "match {name} shares {listen} with others: {advice}"
        )));
    }
    Ok(ports)
}

fn check_overlap(listens: impl Iterator<Item = SocketAddr>) -> Result<(), Usage> {
    let mut by_port: HashMap<u16, Vec<IpAddr>> = HashMap::new();
    for listen in listens {
        let ip = listen.ip();
        let earlier = by_port.entry(listen.port()).or_default();
        let shared = earlier.iter().find_map(|&other| {
            (covers(other, ip).then_some(ip)).or(covers(ip, other).then_some(other))
        });
        if let Some(ip) = shared {
            let shared = SocketAddr::new(ip, listen.port());
            return Err(Usage(format!(
                "two matches listen on {shared}: give each its own `listen`"
            )));
        }
        earlier.push(ip);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wildcard_overlaps_what_it_covers() {
        let overlap =
            |pair: [&str; 2]| check_overlap(pair.map(|it| it.parse().unwrap()).into_iter());
        assert!(overlap(["0.0.0.0:7", "[::]:7"]).is_err());
        assert!(overlap(["0.0.0.0:7", "192.0.2.1:7"]).is_err());
        assert!(overlap(["0.0.0.0:7", "[2001:db8::1]:7"]).is_ok());
        assert!(overlap(["0.0.0.0:7", "0.0.0.0:8"]).is_ok());
    }
}
