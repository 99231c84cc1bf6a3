//! A throw-away machine: a network, a mount and a PID namespace.
//!
//! Nothing here has a name in the file system, so nothing can be left behind. The first process
//! of the PID namespace only reads a pipe from us. However we end, the pipe closes, that process
//! exits, and the kernel kills the others and removes the interfaces and files.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, mpsc};
use std::time::Duration;
use std::{io, panic, thread};

use anyhow::{Context, Result, anyhow};
use nix::errno::Errno;
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sched::{CloneFlags, setns, unshare};

use crate::Process;

/// Where each host has a file system of its own.
const SCRATCH: &str = "dev/shm";
/// How long a set-up command may take; generous, since it may run under emulation.
const COMMAND_TIMEOUT: Duration = Duration::from_secs(60);

type Request = (Command, mpsc::Sender<io::Result<Child>>);

/// A handle to a throw-away machine, which lasts as long as its handles and processes.
#[derive(Clone)]
pub struct Host(Arc<Namespaces>);

struct Namespaces {
    name: String,
    init: Child,
    spawner: mpsc::Sender<Request>,
    spawned: AtomicU32,
}

/// A command from a line of words. No shell is involved; add a word with spaces by `arg`.
pub fn command(line: &str) -> Command {
    let mut words = line.split_whitespace();
    let mut command = Command::new(words.next().unwrap_or_default());
    command.args(words);
    command
}

impl Host {
    /// Makes a host that has only a loopback interface. The name appears in errors.
    pub fn new(name: &str) -> Result<Self> {
        let (spawner, requests) = mpsc::channel::<Request>();
        let (ready, outcome) = mpsc::channel();
        // Children inherit the namespaces of the thread that spawns them.
        thread::spawn(move || {
            ready.send(leave_the_machine()).ok();
            for (mut command, reply) in requests {
                reply.send(command.spawn()).ok();
            }
        });
        let host = Self(Arc::new(Namespaces {
            name: name.to_owned(),
            init: outcome.recv()??,
            spawner,
            spawned: AtomicU32::new(0),
        }));
        // Addresses are usable at once, and TCP learns nothing from one run for the next.
        host.sysctl("net.ipv6.conf.default.accept_dad", "0")?;
        host.sysctl("net.ipv4.tcp_no_metrics_save", "1")?;
        // A namespace inherits these from the machine.
        host.sysctl("net.ipv4.conf.all.rp_filter", "0")?;
        host.sysctl("net.ipv4.conf.default.rp_filter", "0")?;
        host.run("ip link set lo up")?;
        Ok(host)
    }

    /// The path, valid inside and outside the host, of a file that vanishes with it.
    pub fn scratch(&self, name: &str) -> PathBuf {
        self.proc("root").join(SCRATCH).join(name)
    }

    /// The path of its network namespace, as `ip` and `iw` take it.
    pub fn network(&self) -> PathBuf {
        self.proc("ns/net")
    }

    /// Runs `work` on a thread in this host's network. Sockets that it opens stay there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> io::Result<T> + Send) -> Result<T> {
        let network = File::open(self.network())?;
        let entered = || {
            setns(network, CloneFlags::CLONE_NEWNET)?;
            work()
        };
        thread::scope(|scope| scope.spawn(entered).join())
            .unwrap_or_else(|cause| panic::resume_unwind(cause))
            .with_context(|| format!("on {}", self.0.name))
    }

    /// Sets a network sysctl, such as `net.ipv4.tcp_sack`.
    pub fn sysctl(&self, key: &str, value: &str) -> Result<()> {
        self.enter(|| fs::write(format!("/proc/sys/{}", key.replace('.', "/")), value))
            .with_context(|| format!("cannot set {key} to {value}"))
    }

    /// Starts a program, with no input and with its output kept in scratch files.
    pub fn spawn(&self, mut command: Command) -> Result<Process> {
        let number = self.0.spawned.fetch_add(1, Ordering::Relaxed);
        let log = self.scratch(&format!("process-{number}"));
        let program = command.get_program().to_owned();
        let title = format!("{command:?} on {}", self.0.name).replace('"', "");
        command
            .stdin(Stdio::null())
            .stdout(File::create(log.with_extension("out"))?)
            .stderr(File::create(log.with_extension("err"))?);
        let (reply, child) = mpsc::channel();
        self.0.spawner.send((command, reply)).ok();
        let child = child.recv()?.map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => anyhow!("{program:?} is not on the PATH: install it"),
            _ => anyhow!("cannot start {title}: {error}"),
        })?;
        Ok(Process::new(self.clone(), title, child, log))
    }

    /// Runs a [`command`] line to its end and returns what it printed. A failure is an error.
    pub fn run(&self, line: &str) -> Result<String> {
        self.spawn(command(line))?.finish(COMMAND_TIMEOUT)
    }

    /// Runs several `ip` commands, one to a line and without the leading `ip`.
    pub fn ip(&self, lines: &str) -> Result<()> {
        self.run_script("ip -batch", lines)
    }

    /// Loads nftables rules.
    pub fn nft(&self, rules: &str) -> Result<()> {
        self.run_script("nft -f", rules)
    }

    /// Joins this host to another by a veth pair, and brings both ends up.
    pub fn cable(&self, interface: &str, peer: &Self, peer_interface: &str) -> Result<()> {
        // The kernel reports carrier up to a second late if both ends have the same index.
        static INDEX: AtomicU32 = AtomicU32::new(1000);
        let index = INDEX.fetch_add(100, Ordering::Relaxed);
        self.ip(&format!(
            "link add {interface} index {index} up type veth \
             peer name {peer_interface} index {} netns {}",
            index + 50,
            peer.network().display()
        ))?;
        peer.ip(&format!("link set {peer_interface} up"))?;
        let is_up = |host: &Self, interface: &str| {
            let state = host.proc(&format!("root/sys/class/net/{interface}/operstate"));
            fs::read_to_string(state).is_ok_and(|state| state.trim() == "up")
        };
        crate::wait_until("a veth pair has carrier", COMMAND_TIMEOUT, || {
            Ok(is_up(self, interface) && is_up(peer, peer_interface))
        })
    }

    /// Makes this host forward IPv4 and IPv6.
    pub fn forward(&self) -> Result<()> {
        self.sysctl("net.ipv4.ip_forward", "1")?;
        self.sysctl("net.ipv6.conf.all.forwarding", "1")
    }

    /// Hides the IPv4 senders of whatever leaves by `interface` behind its address.
    pub fn masquerade(&self, interface: &str) -> Result<()> {
        self.nft(&format!(
            "table ip nat {{
                chain out {{
                    type nat hook postrouting priority srcnat; oifname {interface} masquerade
                }}
            }}"
        ))
    }

    fn run_script(&self, interpreter: &str, text: &str) -> Result<()> {
        let number = self.0.spawned.fetch_add(1, Ordering::Relaxed);
        let script = self.scratch(&format!("script-{number}"));
        fs::write(&script, format!("{text}\n"))?;
        self.run(&format!("{interpreter} {}", script.display()))
            .with_context(|| format!("cannot apply `{}`", text.replace('\n', "; ")))?;
        Ok(())
    }

    fn proc(&self, entry: &str) -> PathBuf {
        format!("/proc/{}/{entry}", self.0.init.id()).into()
    }
}

/// Moves the calling thread to new namespaces, and starts their first process.
fn leave_the_machine() -> Result<Child> {
    let kinds = CloneFlags::CLONE_NEWNET | CloneFlags::CLONE_NEWNS | CloneFlags::CLONE_NEWPID;
    unshare(kinds).map_err(|error| match error {
        Errno::EPERM => anyhow!("making network namespaces needs root: run this with sudo"),
        _ => anyhow!("cannot make namespaces: {error}"),
    })?;
    let none = None::<&str>;
    mount(none, "/", none, MsFlags::MS_REC | MsFlags::MS_PRIVATE, none)?;
    let mount_new = |kind: &str, place: &str| {
        mount(Some(kind), place, Some(kind), MsFlags::empty(), none)
            .with_context(|| format!("cannot mount {kind} on {place}"))
    };
    // sysfs shows the interfaces of the namespace that mounted it.
    umount2("/sys", MntFlags::MNT_DETACH).ok();
    mount_new("sysfs", "/sys")?;
    mount_new("tmpfs", &format!("/{SCRATCH}"))?;
    Command::new("cat")
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .context("cannot start cat")
}

impl Drop for Namespaces {
    fn drop(&mut self) {
        self.init.kill().ok();
        self.init.wait().ok();
    }
}
