//! Options for bpf-linker.

fn main() {
    // Otherwise each small copy or clearing of memory is a call to a loop over its bytes.
    println!("cargo::rustc-link-arg=--disable-expand-memcpy-in-order");
}
