//! Chooses the gateway's kernel object for the processor and compresses it, and fails the build when
//! the committed objects are older than their sources.

use std::io::{self, Write};
use std::path::Path;
use std::{env, fs};

use flate2::Compression;
use flate2::write::GzEncoder;
use sha2::{Digest, Sha256};

fn main() -> io::Result<()> {
    let variable = |name| env::var(name).expect("cargo sets it");
    let arch = variable("CARGO_CFG_TARGET_ARCH");
    // Only these two always compile calls between BPF functions, and read unaligned words.
    let (folder, object) = match (&*arch, &*variable("CARGO_CFG_TARGET_ENDIAN")) {
        ("x86_64" | "aarch64", "little") => ("bpf", "gateway.o"),
        (_, "little") => ("bpf/portable", "gateway-el.o.gz"),
        _ => ("bpf/portable", "gateway-eb.o.gz"),
    };
    let path = format!("{folder}/{object}");
    println!("cargo::rerun-if-changed={path}");
    let mut bytes = fs::read(path)?;
    if !object.ends_with(".gz") {
        let mut packer = GzEncoder::new(Vec::new(), Compression::best());
        packer.write_all(&bytes)?;
        bytes = packer.finish()?;
    }
    fs::write(Path::new(&variable("OUT_DIR")).join("gateway.o.gz"), bytes)?;
    check_sources(&format!("{folder}/sources.sha256"));
    Ok(())
}

fn check_sources(sums: &str) {
    println!("cargo::rerun-if-changed={sums}");
    let root = Path::new("../..");
    // A packaged crate holds the objects without their sources.
    if !root.join("xdp-ebpf").exists() {
        return;
    }
    let sums = fs::read_to_string(sums).expect("the sums are committed beside the objects");
    for (recorded, name) in sums.lines().filter_map(|line| line.split_once("  ")) {
        let path = root.join(name);
        println!("cargo::rerun-if-changed={}", path.display());
        let digest = Sha256::digest(fs::read(path).unwrap_or_default());
        let actual: String = digest.iter().map(|byte| format!("{byte:02x}")).collect();
        if actual != recorded {
            println!(
                "cargo::error={name} changed after the eBPF objects were built: run scripts/build-ebpf"
            );
        }
    }
}
