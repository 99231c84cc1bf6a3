//! `fairlag import-sqm`: turns the settings of OpenWrt's sqm-scripts into the gateway's.

use std::path::PathBuf;

use anyhow::{Context, anyhow};

use super::syntax::{Section, boolean, quoted};
use crate::output::{self, LONGEST_QUOTE, shorten};
use crate::text;

#[derive(clap::Args)]
pub(crate) struct ImportSqmArgs {
    /// The settings of sqm
    #[arg(value_name = "FILE", default_value = "/etc/config/sqm")]
    file: PathBuf,
    /// The interface whose queue is meant, if there are several [default: the first that is
    /// enabled]
    #[arg(long, value_name = "IFACE")]
    interface: Option<String>,
}

/// sqm counts its overhead from the IP packet, and the gateway from the Ethernet frame.
const ETHERNET_HEADER: i32 = 14;

/// CAKE's words for kinds of link, from tc-cake(8): the overhead, the least size, and the encoding.
const LINKS: [(&str, i32, Option<u32>, Encoding); 13] = [
    ("conservative", 48, None, Encoding::Atm),
    ("pppoa-vcmux", 10, None, Encoding::Atm),
    ("pppoa-llc", 14, None, Encoding::Atm),
    ("pppoe-vcmux", 32, None, Encoding::Atm),
    ("pppoe-llcsnap", 40, None, Encoding::Atm),
    ("bridged-vcmux", 24, None, Encoding::Atm),
    ("bridged-llcsnap", 32, None, Encoding::Atm),
    ("ipoa-vcmux", 8, None, Encoding::Atm),
    ("ipoa-llcsnap", 16, None, Encoding::Atm),
    ("pppoe-ptm", 30, None, Encoding::Ptm),
    ("bridged-ptm", 22, None, Encoding::Ptm),
    ("docsis", 18, Some(64), Encoding::Plain),
    ("ethernet", 38, Some(84), Encoding::Plain),
];
const VLAN_TAG: i32 = 4;

/// CAKE's words for what the gateway always does: it shares by device, then by flow, behind NAT.
const BUILT_IN: [&str; 5] = [
    "nat",
    "dual-srchost",
    "dual-dsthost",
    "triple-isolate",
    "ingress",
];

/// Options that are read below, or that only arrange sqm's own page, log and tables.
#[rustfmt::skip]
const UNDERSTOOD: [&str; 20] = [
    "enabled", "interface", "download", "upload", "linklayer", "overhead", "tcMPU", "squash_dscp",
    "iqdisc_opts", "eqdisc_opts", "qdisc", "qdisc_advanced", "qdisc_really_really_advanced",
    "linklayer_advanced", "linklayer_adaptation_mechanism", "tcMTU", "tcTSIZE", "debug_logging",
    "verbosity", "use_mq",
];

/// Options with a value that asks for nothing but what the gateway does.
const HARMLESS: [(&str, &str); 7] = [
    ("script", "piece_of_cake.qos"),
    ("script", "simplest.qos"),
    ("ingress_ecn", "ECN"),
    ("egress_ecn", "ECN"),
    ("itarget", "auto"),
    ("etarget", "auto"),
    ("squash_ingress", "1"),
];

#[derive(Clone, Copy, Default, PartialEq)]
enum Encoding {
    #[default]
    Plain,
    Atm,
    Ptm,
}

/// What sqm does in one direction.
#[derive(Clone, Copy, Default)]
struct Shaper {
    /// Counted from the IP packet. Without it, frames count as they are.
    overhead: Option<i32>,
    mpu: u32,
    encoding: Encoding,
    wash: bool,
}

/// The gateway's options, and what could not be made into any.
#[derive(Default)]
struct Import {
    options: Vec<(&'static str, String)>,
    left_out: Vec<String>,
}

pub(crate) fn import_sqm(args: &ImportSqmArgs) -> anyhow::Result<()> {
    let sections = super::sections(&args.file, &text::read(&args.file)?)?;
    let import = convert(&sections, args.interface.as_deref())
        .with_context(|| args.file.display().to_string())?;
    output::line("config gateway 'gateway'")?;
    for (key, value) in &import.options {
        output::line(&format!("    option {key} {}", quoted(value)))?;
    }
    for item in &import.left_out {
        eprintln!("not carried over: {}", output::printable(item));
    }
    eprintln!(
        "note: the rates are sqm's, which people set below the line's. fairlag leaves its own \
         headroom, so raise them to the true rates."
    );
    Ok(())
}

fn is_enabled(queue: &Section) -> bool {
    queue.get("enabled").and_then(boolean) == Some(true)
}

fn convert(sections: &[Section], wanted: Option<&str>) -> anyhow::Result<Import> {
    let queues = || sections.iter().filter(|it| it.kind == "queue");
    let candidates = queues().filter(|it| wanted.is_none() || it.get("interface") == wanted);
    let queue = candidates.min_by_key(|it| !is_enabled(it));
    let queue = queue.ok_or_else(|| match wanted {
        Some(name) => anyhow!("there is no queue on {name}"),
        None => anyhow!("there is no `config queue`: is it sqm's file?"),
    })?;
    let mut import = Import::default();
    import.take(queue)?;
    for other in queues().filter(|it| it.line != queue.line) {
        let name = other.get("interface").unwrap_or("no interface");
        import.left_out.push(match is_enabled(other) {
            true => format!("the queue on {name}: choose it with --interface {name}"),
            false => format!("the queue on {name}, which is disabled"),
        });
    }
    Ok(import)
}

fn number<T: std::str::FromStr>(key: &str, text: &str) -> anyhow::Result<T> {
    let parsed = text.trim().parse().ok();
    parsed.ok_or_else(|| {
        anyhow!(
            "`{key}` is {:?}, not a number",
            shorten(text, LONGEST_QUOTE)
        )
    })
}

impl Import {
    fn set(&mut self, key: &'static str, value: impl ToString) {
        self.options.push((key, value.to_string()));
    }

    fn take(&mut self, queue: &Section) -> anyhow::Result<()> {
        self.set("enabled", u8::from(is_enabled(queue)));
        let interface = queue.get("interface").unwrap_or_default();
        // On an interface that faces the home, sqm's directions are the wrong way round.
        let inward = ["br-lan", "br-guest", "lan", "wlan"].iter();
        let faces_home = inward.into_iter().any(|it| interface.starts_with(it));
        if !interface.is_empty() {
            self.set(if faces_home { "lan" } else { "wan" }, interface);
        }
        let keys = match faces_home {
            true => [("down", "upload"), ("up", "download")],
            false => [("down", "download"), ("up", "upload")],
        };
        for (ours, theirs) in keys {
            match queue.get(theirs).map(|it| number::<u64>(theirs, it)) {
                None => self.set(ours, "auto"),
                Some(Ok(0)) => self.set(ours, "off"),
                Some(kilobits) => self.set(ours, format!("{}kbit", kilobits?)),
            }
        }
        let ingress = self.shaper(queue, "iqdisc_opts")?;
        let egress = self.shaper(queue, "eqdisc_opts")?;
        self.take_framing(ingress, egress);
        self.set("wash", u8::from(ingress.wash && !faces_home));
        for setting in &queue.options {
            let (key, value) = (setting.key.as_str(), setting.values.join(" "));
            if !UNDERSTOOD.contains(&key) && !HARMLESS.contains(&(key, &value)) {
                let reason = match key {
                    "script" | "squash_ingress" => "rules choose classes, and can match a DSCP",
                    _ => "fairlag has no such setting",
                };
                self.left_out.push(format!("{key} '{value}': {reason}"));
            }
        }
        Ok(())
    }

    /// The queue's link layer, as CAKE's own words in the option `key` amend it.
    fn shaper(&mut self, queue: &Section, key: &str) -> anyhow::Result<Shaper> {
        let mut shaper = Shaper {
            wash: queue.get("squash_dscp").and_then(boolean) != Some(false),
            ..Shaper::default()
        };
        // Without a link layer, sqm ignores the overhead.
        if let Some(layer) = queue.get("linklayer").filter(|it| *it != "none") {
            shaper.overhead = Some(number("overhead", queue.get("overhead").unwrap_or("0"))?);
            shaper.mpu = number("tcMPU", queue.get("tcMPU").unwrap_or("0"))?;
            if matches!(layer, "atm" | "adsl") {
                shaper.encoding = Encoding::Atm;
            }
        }
        let mut unknown = Vec::new();
        let mut words = queue.get(key).unwrap_or_default().split_whitespace();
        while let Some(word) = words.next() {
            match word {
                "overhead" => shaper.overhead = Some(number(word, words.next().unwrap_or(""))?),
                "mpu" => shaper.mpu = number(word, words.next().unwrap_or(""))?,
                "ether-vlan" => {
                    shaper.overhead = Some(shaper.overhead.unwrap_or(0).saturating_add(VLAN_TAG));
                }
                "raw" => shaper.overhead = None,
                "atm" => shaper.encoding = Encoding::Atm,
                "ptm" => shaper.encoding = Encoding::Ptm,
                "noatm" => shaper.encoding = Encoding::Plain,
                "wash" | "nowash" if key == "iqdisc_opts" => shaper.wash = word == "wash",
                _ if BUILT_IN.contains(&word) => {}
                _ => match LINKS.iter().find(|(name, ..)| *name == word) {
                    Some(&(_, overhead, mpu, encoding)) => {
                        (shaper.overhead, shaper.encoding) = (Some(overhead), encoding);
                        shaper.mpu = mpu.unwrap_or(shaper.mpu);
                    }
                    None => unknown.push(word),
                },
            }
        }
        if !unknown.is_empty() {
            let words = unknown.join(" ");
            (self.left_out).push(format!("'{words}' in {key}: fairlag has no such setting"));
        }
        Ok(shaper)
    }

    /// The gateway has one framing for both directions, so it takes the costlier.
    fn take_framing(&mut self, ingress: Shaper, egress: Shaper) {
        let framing = |it: Shaper| (it.overhead, it.mpu, it.encoding);
        if framing(ingress) != framing(egress) {
            let text = "a framing for each direction: both get the costlier one";
            self.left_out.push(text.into());
        }
        let overhead = ingress.overhead.max(egress.overhead);
        let overhead = overhead.map_or(0, |it| it.saturating_sub(ETHERNET_HEADER));
        self.set("overhead", overhead);
        self.set("mpu", ingress.mpu.max(egress.mpu));
        let has = |encoding| ingress.encoding == encoding || egress.encoding == encoding;
        self.set("atm", u8::from(has(Encoding::Atm)));
        self.set("ptm", u8::from(has(Encoding::Ptm) && !has(Encoding::Atm)));
    }
}
