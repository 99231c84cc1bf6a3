//! Fails the build when the committed kernel objects are older than their sources.

use std::fs;
use std::path::Path;

use sha2::{Digest, Sha256};

const SUMS: &str = "bpf/sources.sha256";

fn main() {
    println!("cargo::rerun-if-changed={SUMS}");
    let root = Path::new("../..");
    // A packaged crate holds the objects without their sources.
    if !root.join("xdp-ebpf").exists() {
        return;
    }
    let sums = fs::read_to_string(SUMS).expect("the sums are committed beside the objects");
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
