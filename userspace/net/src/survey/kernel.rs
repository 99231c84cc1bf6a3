//! The kernel's version and modules, and this process's privileges.

use std::fs;
use std::path::Path;

use socket2::{Domain, Socket, Type};

/// The capabilities that any role uses, with their bits from linux/capability.h.
const CAPABILITIES: [(&str, u32); 5] = [
    ("CAP_BPF", 39),
    ("CAP_NET_ADMIN", 12),
    ("CAP_PERFMON", 38),
    ("CAP_NET_RAW", 13),
    ("CAP_IPC_LOCK", 14),
];

/// What `uname -r` prints.
pub fn release() -> String {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease");
    release.unwrap_or_default().trim().to_owned()
}

/// The capabilities that some role uses, and that this process lacks.
pub fn lacked_capabilities() -> Vec<&'static str> {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let field = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
    let held = field.and_then(|hex| u64::from_str_radix(hex.trim(), 16).ok());
    let lacked = CAPABILITIES
        .iter()
        .filter(|(_, bit)| held.unwrap_or(0) >> bit & 1 == 0);
    lacked.map(|(name, _)| *name).collect()
}

/// Whether the kernel has AF_XDP. Without `CAP_NET_RAW` it refuses in other words if it does.
pub fn has_af_xdp() -> bool {
    let opened = Socket::new(Domain::from(libc::AF_XDP), Type::RAW, None);
    opened.err().and_then(|error| error.raw_os_error()) != Some(libc::EAFNOSUPPORT)
}

/// How a kernel module stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Module {
    /// Loaded, or built in.
    Running,
    /// On disk, to be loaded when it is first used.
    Installed,
    /// Neither, or built in with nothing to show for it.
    Unseen,
}

/// Whether a module is loaded. One that is built in may not show.
pub(crate) fn is_loaded(name: &str) -> bool {
    Path::new("/sys/module").join(name).exists()
}

/// Looks for a module without loading it.
pub fn module(name: &str) -> Module {
    let directory = Path::new("/lib/modules").join(release());
    let file = format!("{name}.ko");
    let lists = |list: &str| {
        let text = fs::read_to_string(directory.join(list));
        text.is_ok_and(|text| text.contains(&format!("/{file}")))
    };
    if is_loaded(name) || lists("modules.builtin") {
        Module::Running
    // OpenWrt keeps its modules in one directory, with no list.
    } else if lists("modules.dep") || directory.join(&file).exists() {
        Module::Installed
    } else {
        Module::Unseen
    }
}

/// The OpenWrt package that has a module of traffic control.
pub fn module_package(name: &str) -> &'static str {
    match name {
        "cls_bpf" | "act_bpf" => "kmod-sched-bpf",
        "sch_cake" => "kmod-sched-cake",
        "sch_fq" => "kmod-sched",
        "ifb" => "kmod-ifb",
        _ => "kmod-sched-core",
    }
}

/// The line that says that a module is missing, and what to install.
pub fn missing_module(name: &str) -> String {
    let package = module_package(name);
    format!("the kernel lacks the module {name}: install it (on OpenWrt, the package {package})")
}
