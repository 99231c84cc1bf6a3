//! Loads the gateway's kernel programs, or stand-ins that do only a part of their work.

use anyhow::{Context, Result};
use aya::programs::{SchedClassifier, Xdp};
use aya::{Ebpf, EbpfLoader, include_bytes_aligned};

use super::frames::MAX_FLOWS;

pub(super) static GATEWAY: &[u8] =
    include_bytes_aligned!("../../../../userspace/net/bpf/gateway.o");
static FLOOR: &[u8] = include_bytes_aligned!("../../../../userspace/net/bpf/floor.o");

/// A loaded object with a program for each hook.
pub(super) struct Programs {
    pub(super) ebpf: Ebpf,
    /// For XDP, tc ingress and tc egress.
    names: [&'static str; 3],
}

impl Programs {
    pub(super) fn gateway(object: &[u8]) -> Result<Self> {
        let ebpf = EbpfLoader::new()
            .map_max_entries("FLOWS", MAX_FLOWS)
            .override_global("AYA_LOG_LEVEL", &0_u8, true)
            .load(object)?;
        Self::verify(ebpf, ["fairlag_xdp", "fairlag_up", "fairlag_down"])
    }

    pub(super) fn floor(reads_clock: bool, finds_flow: bool) -> Result<Self> {
        let ebpf = EbpfLoader::new()
            .map_max_entries("FLOWS", MAX_FLOWS)
            .override_global("READS_CLOCK", &u8::from(reads_clock), true)
            .override_global("FINDS_FLOW", &u8::from(finds_flow), true)
            .load(FLOOR)?;
        Self::verify(ebpf, ["floor_xdp", "floor_tc", "floor_tc"])
    }

    fn verify(ebpf: Ebpf, names: [&'static str; 3]) -> Result<Self> {
        let mut programs = Self { ebpf, names };
        programs.xdp()?.load()?;
        for egress in [false, true] {
            let program = programs.tc(egress)?;
            if program.fd().is_err() {
                program.load()?;
            }
        }
        Ok(programs)
    }

    pub(super) fn xdp(&mut self) -> Result<&mut Xdp> {
        let program = self.ebpf.program_mut(self.names[0]);
        Ok(program.context("no XDP program")?.try_into()?)
    }

    pub(super) fn tc(&mut self, egress: bool) -> Result<&mut SchedClassifier> {
        let program = self.ebpf.program_mut(self.names[1 + usize::from(egress)]);
        Ok(program.context("no tc program")?.try_into()?)
    }
}
