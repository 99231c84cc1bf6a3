//! The doctor's look at the kernel, and at this process's privileges.

use std::fs;

use fairlag_net::gateway::Datapath;
use fairlag_net::survey::{self, Module};

use super::findings::Findings;

const OLDEST: (u32, u32) = (5, 15);
const FIRST_WITH_MULTI_BUFFER_XDP: (u32, u32) = (5, 18);
const FIRST_WITH_TCX: (u32, u32) = (6, 6);

/// The gateway needs these capabilities. The others that are checked are needed only for AF_XDP.
const GATEWAY_NEEDS: [&str; 3] = ["CAP_BPF", "CAP_NET_ADMIN", "CAP_PERFMON"];

pub(super) struct Kernel {
    release: String,
    version: (u32, u32),
    pub(super) has_af_xdp: bool,
}

impl Kernel {
    pub(super) fn detect() -> Self {
        let release = survey::release();
        let mut numbers = release.split(|c: char| !c.is_ascii_digit());
        let mut next = || numbers.next().and_then(|it| it.parse().ok()).unwrap_or(0);
        Self {
            version: (next(), next()),
            has_af_xdp: survey::has_af_xdp(),
            release,
        }
    }

    pub(super) fn has_tcx(&self) -> bool {
        self.version >= FIRST_WITH_TCX
    }

    pub(super) fn has_multi_buffer_xdp(&self) -> bool {
        self.version >= FIRST_WITH_MULTI_BUFFER_XDP
    }

    pub(super) fn check(&self, findings: &mut Findings) {
        let linux = format!("Linux {}", self.release);
        if self.version < OLDEST {
            findings.fail(
                "kernel",
                &format!("{linux} is too old"),
                "use Linux 5.15 or later",
            );
        } else if !cfg!(has_gateway) {
            findings.ok("kernel", &linux);
        } else if self.has_tcx() {
            findings.ok("kernel", &format!("{linux}, with TCX"));
        } else {
            findings.ok(
                "kernel",
                &format!("{linux}, so tc programs attach by clsact"),
            );
            for module in ["sch_ingress", "cls_bpf"] {
                if survey::module(module) == Module::Unseen {
                    let package = survey::module_package(module);
                    findings.warn(
                        "kernel",
                        &format!("the module {module} was not found, and clsact needs it"),
                        &format!("unless it is built in, install it (OpenWrt: {package})"),
                    );
                }
            }
        }
        if check_privileges(findings) && cfg!(has_gateway) {
            check_programs(findings);
        }
        if cfg!(any(has_proxy, has_relay)) {
            self.check_af_xdp(findings);
        }
    }

    fn check_af_xdp(&self, findings: &mut Findings) {
        match self.has_af_xdp {
            true => findings.ok("AF_XDP", "the kernel has it"),
            false => findings.warn(
                "AF_XDP",
                "the kernel lacks it, so proxies and relays would use sockets",
                "none for a gateway; otherwise use a kernel with CONFIG_XDP_SOCKETS",
            ),
        }
    }
}

/// Returns whether the privileges are enough for the gateway.
fn check_privileges(findings: &mut Findings) -> bool {
    let lacked = survey::lacked_capabilities();
    let enough = !lacked.iter().any(|name| GATEWAY_NEEDS.contains(name));
    let lacks = format!("this process lacks {}", lacked.join(", "));
    if lacked.is_empty() {
        findings.ok("privileges", "enough for every role");
    } else if enough && !cfg!(any(has_proxy, has_relay)) {
        findings.ok("privileges", "enough for the gateway");
    } else if enough || !cfg!(has_gateway) {
        let finding = format!("{lacks}, which AF_XDP needs");
        findings.warn(
            "privileges",
            &finding,
            "none for a gateway; otherwise run with sudo",
        );
    } else {
        let fix = "run with sudo; proxies and relays work without, on sockets";
        findings.fail("privileges", &lacks, fix);
    }
    enough
}

fn check_programs(findings: &mut Findings) {
    let verified = Datapath::load(1, false).and_then(|mut datapath| {
        let mut names = ["fairlag_up", "fairlag_down", "fairlag_xdp"].into_iter();
        names.try_for_each(|name| datapath.program_id(name).map(drop))?;
        Ok(datapath.is_compiled())
    });
    match verified {
        Ok(true) => findings.ok(
            "eBPF",
            "the kernel accepts the gateway's programs, and has compiled them to machine code",
        ),
        Ok(false) => {
            let (finding, fix) = interpreted();
            findings.warn("eBPF", finding, fix);
        }
        Err(error) => findings.fail(
            "eBPF",
            &error.to_string(),
            "use a kernel with CONFIG_BPF_SYSCALL, outside any container that forbids eBPF",
        ),
    }
}

/// What to say of programs that the kernel has not compiled, and the fix.
pub(crate) fn interpreted() -> (&'static str, &'static str) {
    let setting = fs::read_to_string("/proc/sys/net/core/bpf_jit_enable");
    let fix = match setting.as_deref().map(str::trim) {
        Ok("0") => "run `sysctl net.core.bpf_jit_enable=1`, and restart the gateway",
        Ok(_) => "restart the gateway, and if that does not help, see `dmesg` for the JIT's reason",
        Err(_) => "use a kernel with CONFIG_BPF_JIT, and set net.core.bpf_jit_enable=1",
    };
    let finding = "the kernel interprets the programs, so each packet costs several times more";
    (finding, fix)
}

#[cfg(test)]
impl Kernel {
    pub(super) fn with_version(version: (u32, u32)) -> Self {
        Self {
            release: String::new(),
            version,
            has_af_xdp: true,
        }
    }
}
