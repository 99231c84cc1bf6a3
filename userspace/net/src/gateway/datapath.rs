//! Loads the gateway's programs, and reads and writes their maps.

use std::collections::BTreeMap;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Mutex, PoisonError};

use aya::maps::lpm_trie::{Key, LpmTrie};
use aya::maps::{Array, HashMap, Map, MapData, MapError, PerCpuArray};
use aya::programs::{ProgramError, ProgramType, SchedClassifier, TestRun, TestRunOptions, Xdp};
use aya::sys::{BpfHelper, is_helper_supported};
use aya::{Ebpf, EbpfLoader};
use aya_log::EbpfLogger;
use fairlag_common::gateway::internal::{InterfaceRole, RoutedReport, Totals};
use fairlag_common::gateway::{
    Counters, GRANTS_AT_ONCE, Grant, HeldFrame, HeldPacket, LinkLayer, Report, Settings,
    SettingsEntry,
};
use fairlag_common::ip::{Address, ETHERNET_HEADER, address};
use ipnet::IpNet;
use zerocopy::IntoBytes;

use super::flow_table::FlowTable;
use super::home::Home;
use super::object::{OBJECT, unpack};
use super::plain::Plain;
use super::replay::{self, Replayer};
use super::ring::Ring;
use super::{GatewayError, failed};

/// The program that gives flows their allowances.
const ALLOW: &str = "fairlag_allow";

/// Prefixes and addresses that count as the home. A large router has a few hundred.
const MAX_LOCAL_PREFIXES: u32 = 4096;
/// Interfaces that face the home, a container or the internet. Most have a prefix too.
const MAX_ROLES: u32 = MAX_LOCAL_PREFIXES;

/// Room for 7,200 reports between two ticks.
const REPORT_RING_BYTES: u32 = 1 << 20;
/// Room for 1,200 frames before the daemon wakes up.
const HELD_RING_BYTES: u32 = 1 << 18;

/// The loaded programs and their maps. Needs Linux 5.15.
pub struct Datapath {
    ebpf: Ebpf,
    settings: Array<MapData, Plain<SettingsEntry>>,
    link: LinkLayer,
    local: LpmTrie<MapData, Address, u8>,
    roles: HashMap<MapData, u32, Plain<InterfaceRole>>,
    low_roles: Array<MapData, Plain<InterfaceRole>>,
    holder: Array<MapData, u32>,
    counters: PerCpuArray<MapData, Plain<Totals>>,
    /// Stands in for a reading that fails.
    last_totals: Mutex<Totals>,
    reports: Ring,
    held: Ring,
    replayer: Replayer,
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
        // The programs pad their texts, and have every address in IPv6's form.
        let text = record.args().to_string().replace(" ::ffff:", " ");
        tracing::debug!("kernel: {}", text.trim_end());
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

fn loaded<'a>(ebpf: &'a Ebpf, name: &str) -> Result<&'a SchedClassifier, ProgramError> {
    let program = ebpf.program(name);
    program.ok_or(ProgramError::NotLoaded)?.try_into()
}

/// Puts a ring in the place of the object's map of this name, which must stay open.
fn ring(ebpf: &Ebpf, name: &'static str, bytes: u32) -> Result<Ring, GatewayError> {
    let action = || format!("make the ring {name}");
    let placeholder = ebpf.map(name).ok_or(MapError::InvalidName {
        name: name.to_owned(),
    });
    let placeholder = placeholder.and_then(Array::try_from);
    Ring::new(name, bytes, &placeholder.map_err(failed(action()))?).map_err(failed(action()))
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
        Self::load_object(OBJECT, max_flows, verbose)
    }

    /// The same from another build of the programs, for benchmarks. Not a supported interface.
    #[doc(hidden)]
    pub fn load_object(object: &[u8], max_flows: u32, verbose: bool) -> Result<Self, GatewayError> {
        let level = if verbose { log::Level::Debug as u8 } else { 0 };
        let object = unpack(object).map_err(failed("unpack the eBPF programs"))?;
        let has_metadata =
            is_helper_supported(ProgramType::Xdp, BpfHelper::BPF_FUNC_xdp_adjust_meta);
        let has_metadata = u8::from(has_metadata.unwrap_or(false));
        let mut ebpf = EbpfLoader::new()
            .btf(None)
            .override_global(aya_log::LEVEL, &level, true)
            .override_global("XDP_HAS_METADATA", &has_metadata, true)
            .map_max_entries("FLOWS", max_flows)
            .map_max_entries("LOCAL", MAX_LOCAL_PREFIXES)
            .map_max_entries("ROLES", MAX_ROLES)
            .load(&object)
            .map_err(failed("load the eBPF programs"))?;
        let flows: HashMap<_, _, _> = take(&mut ebpf, "FLOWS")?;
        let mut datapath = Self {
            settings: take(&mut ebpf, "SETTINGS")?,
            link: LinkLayer::default(),
            local: take(&mut ebpf, "LOCAL")?,
            roles: take(&mut ebpf, "ROLES")?,
            low_roles: take(&mut ebpf, "LOW_ROLES")?,
            holder: take(&mut ebpf, "HOLDER")?,
            counters: take(&mut ebpf, "COUNTERS")?,
            last_totals: Mutex::default(),
            reports: ring(&ebpf, "REPORTS", REPORT_RING_BYTES)?,
            held: ring(&ebpf, "HELD", HELD_RING_BYTES)?,
            replayer: Replayer::default(),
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

    /// A descriptor of the tc program of this name.
    pub(super) fn descriptor(&mut self, name: &str) -> Result<OwnedFd, GatewayError> {
        let action = "identify an eBPF program";
        let fd = self.classifier(name)?.fd().map_err(failed(action))?;
        fd.as_fd().try_clone_to_owned().map_err(failed(action))
    }

    /// Whether the kernel has compiled every program that is loaded. It interprets one that its JIT
    /// compiler cannot take, and tells nobody.
    pub fn is_compiled(&self) -> bool {
        let mut loaded = self.ebpf.programs().filter_map(|(_, it)| it.info().ok());
        loaded.all(|info| info.size_jitted() > 0)
    }

    /// Says how the internet link frames its packets. It holds from the next [`Self::apply`].
    pub fn set_link_layer(&mut self, link: LinkLayer) {
        self.link = link;
    }

    /// Gives flows their allowances, and then puts the settings in force. The rings from the
    /// programs are kept in repair by this too. After a failure, call it again with the same grants.
    pub fn apply(&mut self, grants: &[Grant], settings: Settings) -> Result<(), GatewayError> {
        for grants in grants.chunks(GRANTS_AT_ONCE) {
            let frame = [&[0; ETHERNET_HEADER as usize], grants.as_bytes()].concat();
            let options = TestRunOptions {
                data_in: Some(&frame),
                ..TestRunOptions::new()
            };
            loaded(&self.ebpf, ALLOW)
                .and_then(|program| program.test_run(options))
                .map_err(failed("set the flows' paces"))?;
        }
        let mut entry = SettingsEntry::default();
        (entry.settings, entry.link) = (settings, self.link);
        self.settings
            .set(0, Plain(entry), 0)
            .map_err(failed("renew the lease"))?;
        let renewed = self.reports.renew().and(self.held.renew());
        renewed.map_err(failed("replace a ring buffer"))
    }

    /// Puts the settings of the lines after the first in force.
    #[doc(hidden)]
    pub fn apply_further_lines(&mut self, entries: &[SettingsEntry]) -> Result<(), GatewayError> {
        (1..).zip(entries).try_for_each(|(line, entry)| {
            (self.settings.set(line, Plain(*entry), 0)).map_err(failed("renew the lease"))
        })
    }

    /// Says which addresses are in the home. A flow learns of it by its next report.
    pub fn set_local(&mut self, prefixes: &[IpNet]) -> Result<(), GatewayError> {
        self.set_home(&Home {
            prefixes: prefixes.iter().map(|prefix| (*prefix, true)).collect(),
            ..Home::default()
        })
    }

    pub(super) fn set_home(&mut self, home: &Home) -> Result<(), GatewayError> {
        let entry = |(net, local): (&IpNet, &bool)| {
            let length = u32::from(128 - net.max_prefix_len() + net.prefix_len());
            ((length, address(net.network())), u8::from(*local))
        };
        let wanted: BTreeMap<(u32, Address), u8> = home.prefixes.iter().map(entry).collect();
        let stale = Vec::from_iter(
            (self.local.keys().flatten())
                .filter(|key| !wanted.contains_key(&(key.prefix_len(), key.data()))),
        );
        for key in stale {
            self.local
                .remove(&key)
                .map_err(failed("forget a local prefix"))?;
        }
        for ((length, address), local) in wanted {
            let action = || format!("add a local prefix, of at most {MAX_LOCAL_PREFIXES}");
            self.local
                .insert(&Key::new(length, address), local, 0)
                .map_err(|error| failed(action())(error))?;
        }
        Ok(())
    }

    pub(super) fn set_roles(
        &mut self,
        roles: &BTreeMap<u32, InterfaceRole>,
    ) -> Result<(), GatewayError> {
        let known = self.roles.keys().flatten();
        for index in Vec::from_iter(known.filter(|it| !roles.contains_key(it))) {
            (self.set_low_role(index, InterfaceRole::default()))
                .and_then(|()| self.roles.remove(&index))
                .map_err(failed("forget an interface"))?;
        }
        for (index, role) in roles {
            let action = || format!("add an interface, of at most {MAX_ROLES}");
            let role = InterfaceRole { listed: 1, ..*role };
            (self.roles.insert(index, Plain(role), 0))
                .and_then(|()| self.set_low_role(*index, role))
                .map_err(|error| failed(action())(error))?;
        }
        Ok(())
    }

    fn set_low_role(&mut self, index: u32, role: InterfaceRole) -> Result<(), aya::maps::MapError> {
        match index < self.low_roles.len() {
            true => self.low_roles.set(index, Plain(role), 0),
            false => Ok(()),
        }
    }

    /// Says which ifb holds frames.
    pub(super) fn set_holder(&mut self, index: u32) -> Result<(), GatewayError> {
        (self.holder.set(0, index, 0)).map_err(failed("name the ifb that holds frames"))
    }

    /// The next report that waits.
    pub fn next_report(&mut self) -> Option<Report> {
        self.next_routed_report().map(|it| it.report)
    }

    /// The same with its flow's route.
    #[doc(hidden)]
    pub fn next_routed_report(&mut self) -> Option<RoutedReport> {
        self.reports.read()
    }

    /// The next packet that the programs have handed over.
    pub fn next_held_packet(&mut self) -> Option<HeldPacket> {
        self.held.read()
    }

    /// The same without its metadata.
    pub fn next_held(&mut self) -> Option<HeldFrame> {
        self.next_held_packet().map(|packet| packet.frame)
    }

    /// Puts a held packet back where it was taken, and tells whether its interface took it: that
    /// may be full or gone. After an error it is worth another try.
    pub fn release_packet(&mut self, packet: &HeldPacket) -> Result<bool, GatewayError> {
        loaded(&self.ebpf, replay::PROGRAM)
            .map_err(std::io::Error::other)
            .and_then(|program| self.replayer.run(program, packet))
            .map_err(|error| failed("release a held frame")(error))
    }

    /// Puts back a frame without metadata. Fails if its interface has gone.
    pub fn release(&mut self, frame: &HeldFrame) -> Result<(), GatewayError> {
        let down = std::io::Error::from(std::io::ErrorKind::NetworkDown);
        match self.release_packet(&(*frame).into())? {
            true => Ok(()),
            false => Err(failed("release a held frame")(down)),
        }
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
        self.totals().counters
    }

    /// The same with each line's totals.
    #[doc(hidden)]
    pub fn totals(&self) -> Totals {
        type Words = [u64; size_of::<Totals>() / size_of::<u64>()];
        let mut totals = (self.last_totals.lock()).unwrap_or_else(PoisonError::into_inner);
        if let Ok(per_cpu) = self.counters.get(&0, 0) {
            let mut sums: Words = [0; _];
            for Plain(one) in per_cpu.iter() {
                let words: &Words = zerocopy::transmute_ref!(one);
                sums.iter_mut()
                    .zip(words)
                    .for_each(|(sum, word)| *sum += word);
            }
            *totals = zerocopy::transmute!(sums);
        }
        *totals
    }

    /// A handle on the flow table, for use on any thread.
    pub fn flows(&self) -> FlowTable {
        self.flows.clone()
    }
}
