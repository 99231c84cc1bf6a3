//! Loads the gateway's programs, and reads and writes their maps.

use std::os::fd::{AsFd, BorrowedFd};

use aya::maps::lpm_trie::{Key, LpmTrie};
use aya::maps::{Array, HashMap, Map, MapData, MapError, PerCpuArray, RingBuf};
use aya::programs::{ProgramError, SchedClassifier, TestRun, TestRunOptions, Xdp};
use aya::{Ebpf, EbpfLoader, Pod};
use aya_log::EbpfLogger;
use fairlag_common::gateway::{Counters, GRANTS_AT_ONCE, Grant, HeldFrame, Report, Settings};
use fairlag_common::ip::{Address, ETHERNET_HEADER, address};
use ipnet::IpNet;
use zerocopy::{FromBytes, IntoBytes};

use super::flow_table::FlowTable;
use super::{GatewayError, failed, replay};

static OBJECT: &[u8] = aya::include_bytes_aligned!("../../bpf/gateway.o");

/// The program that gives flows their allowances.
const ALLOW: &str = "fairlag_allow";

/// Prefixes and addresses that count as the home. A large router has a few hundred.
const MAX_LOCAL_PREFIXES: u32 = 4096;

/// Lets a map layout pass through aya.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub(super) struct Plain<T>(pub(super) T);

// SAFETY: the bounds say that `T` has no padding and that any bytes are a valid `T`.
unsafe impl<T: Copy + FromBytes + IntoBytes + 'static> Pod for Plain<T> {}

/// The loaded programs and their maps. Needs Linux 5.15.
pub struct Datapath {
    ebpf: Ebpf,
    settings: Array<MapData, Plain<Settings>>,
    local: LpmTrie<MapData, Address, u8>,
    counters: PerCpuArray<MapData, Counters>,
    reports: RingBuf<MapData>,
    held: RingBuf<MapData>,
    log: EbpfLogger<KernelLog>,
    flows: FlowTable,
}

/// Passes the programs' diagnostics on under our own name.
struct KernelLog;

impl log::Log for KernelLog {
    fn enabled(&self, _: &log::Metadata) -> bool {
        true
    }

    fn log(&self, record: &log::Record) {
        tracing::debug!("kernel: {}", record.args());
    }

    fn flush(&self) {}
}

fn take<M: TryFrom<Map, Error = MapError>>(ebpf: &mut Ebpf, name: &str) -> Result<M, GatewayError> {
    let map = ebpf.take_map(name).ok_or(MapError::InvalidName {
        name: name.to_owned(),
    });
    map.and_then(M::try_from)
        .map_err(failed(format!("open the map {name}")))
}

/// aya parses the kernel's BTF whether or not it is wanted, which leaves megabytes in the heap.
fn return_freed_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the call has no preconditions.
    unsafe {
        libc::malloc_trim(0);
    }
}

impl Datapath {
    /// Makes the maps, for up to `max_flows` flows. With `verbose` the programs log diagnostics.
    pub fn load(max_flows: u32, verbose: bool) -> Result<Self, GatewayError> {
        let level = if verbose { log::Level::Debug as u8 } else { 0 };
        let mut ebpf = EbpfLoader::new()
            .btf(None)
            .override_global(aya_log::LEVEL, &level, true)
            .map_max_entries("FLOWS", max_flows)
            .map_max_entries("LOCAL", MAX_LOCAL_PREFIXES)
            .load(OBJECT)
            .map_err(failed("load the eBPF programs"))?;
        let flows: HashMap<_, _, _> = take(&mut ebpf, "FLOWS")?;
        let mut datapath = Self {
            settings: take(&mut ebpf, "SETTINGS")?,
            local: take(&mut ebpf, "LOCAL")?,
            counters: take(&mut ebpf, "COUNTERS")?,
            reports: take(&mut ebpf, "REPORTS")?,
            held: take(&mut ebpf, "HELD")?,
            log: EbpfLogger::init_with_logger(&mut ebpf, KernelLog)
                .map_err(failed("open the kernel's log"))?,
            flows: FlowTable::new(flows),
            ebpf,
        };
        datapath.classifier(replay::PROGRAM)?;
        datapath.classifier(ALLOW)?;
        return_freed_memory();
        Ok(datapath)
    }

    /// The tc program of this name. Programs are verified only when they are first needed.
    pub(super) fn classifier(&mut self, name: &str) -> Result<&mut SchedClassifier, GatewayError> {
        self.program(name, SchedClassifier::load)
    }

    pub(super) fn xdp(&mut self) -> Result<&mut Xdp, GatewayError> {
        self.program("fairlag_xdp", Xdp::load)
    }

    fn program<'a, P>(
        &'a mut self,
        name: &str,
        load: fn(&mut P) -> Result<(), ProgramError>,
    ) -> Result<&'a mut P, GatewayError>
    where
        &'a mut P: TryFrom<&'a mut aya::programs::Program, Error = ProgramError>,
    {
        let program = self
            .ebpf
            .program_mut(name)
            .ok_or(ProgramError::UnexpectedProgramType);
        let loaded = program
            .and_then(<&mut P>::try_from)
            .and_then(|program| match load(program) {
                Ok(()) | Err(ProgramError::AlreadyLoaded) => Ok(program),
                Err(error) => Err(error),
            });
        loaded.map_err(failed(format!(
            "load the eBPF program {name}, which needs Linux 5.15"
        )))
    }

    /// The kernel's id of the program of this name, for tools that run or inspect it.
    pub fn program_id(&mut self, name: &str) -> Result<u32, GatewayError> {
        let info = if name == "fairlag_xdp" {
            self.xdp()?.info()
        } else {
            self.classifier(name)?.info()
        };
        info.map(|info| info.id())
            .map_err(failed("identify an eBPF program"))
    }

    /// Gives flows their allowances, and then puts the settings in force.
    pub fn apply(&mut self, grants: &[Grant], settings: Settings) -> Result<(), GatewayError> {
        for grants in grants.chunks(GRANTS_AT_ONCE) {
            let frame = [&[0; ETHERNET_HEADER as usize], grants.as_bytes()].concat();
            let options = TestRunOptions {
                data_in: Some(&frame),
                ..TestRunOptions::new()
            };
            self.loaded(ALLOW)
                .and_then(|program| program.test_run(options))
                .map_err(failed("set the flows' paces"))?;
        }
        self.settings
            .set(0, Plain(settings), 0)
            .map_err(failed("renew the lease"))
    }

    fn loaded(&self, name: &str) -> Result<&SchedClassifier, ProgramError> {
        let program = self.ebpf.program(name);
        program.ok_or(ProgramError::NotLoaded)?.try_into()
    }

    /// Says which addresses are in the home. It holds for flows that start from now on.
    pub fn set_local(&mut self, prefixes: &[IpNet]) -> Result<(), GatewayError> {
        let entry = |net: &IpNet| {
            (
                u32::from(128 - net.max_prefix_len() + net.prefix_len()),
                address(net.network()),
            )
        };
        let mut wanted: Vec<(u32, Address)> = prefixes.iter().map(entry).collect();
        wanted.sort_unstable();
        let stale: Vec<Key<Address>> = (self.local.keys().flatten())
            .filter(|key| {
                wanted
                    .binary_search(&(key.prefix_len(), key.data()))
                    .is_err()
            })
            .collect();
        for key in stale {
            self.local
                .remove(&key)
                .map_err(failed("forget a local prefix"))?;
        }
        for (length, address) in wanted {
            let action = || format!("keep more than {MAX_LOCAL_PREFIXES} local prefixes");
            self.local
                .insert(&Key::new(length, address), 1, 0)
                .map_err(|error| failed(action())(error))?;
        }
        Ok(())
    }

    /// The next report that waits.
    pub fn next_report(&mut self) -> Option<Report> {
        Report::read_from_bytes(&self.reports.next()?).ok()
    }

    /// The next frame that the programs have handed over.
    pub fn next_held(&mut self) -> Option<HeldFrame> {
        HeldFrame::read_from_bytes(&self.held.next()?).ok()
    }

    /// Puts a held frame back where it was taken. Fails if its interface has gone.
    pub fn release(&mut self, frame: &HeldFrame) -> Result<(), GatewayError> {
        self.loaded(replay::PROGRAM)
            .map_err(std::io::Error::other)
            .and_then(|program| replay::run(program, frame))
            .map_err(failed("release a held frame"))
    }

    /// Logs the programs' diagnostics.
    pub fn flush_log(&mut self) {
        self.log.flush();
    }

    /// Readable when a report waits, while the settings ask to be woken.
    pub fn reports_fd(&self) -> BorrowedFd<'_> {
        self.reports.as_fd()
    }

    /// Readable when a held frame waits.
    pub fn held_fd(&self) -> BorrowedFd<'_> {
        self.held.as_fd()
    }

    /// The programs' counters, summed over the CPUs.
    pub fn counters(&self) -> Counters {
        let mut sums = Counters::default();
        for counters in self
            .counters
            .get(&0, 0)
            .iter()
            .flat_map(|per_cpu| per_cpu.iter())
        {
            sums.iter_mut()
                .zip(counters)
                .for_each(|(sum, count)| *sum += count);
        }
        sums
    }

    /// A handle on the flow table, for use on any thread.
    pub fn flows(&self) -> FlowTable {
        self.flows.clone()
    }
}
