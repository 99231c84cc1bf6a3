//! The gateway's tests that need VLANs or simulated radios. Not every kernel has those, so
//! scripts/test-kernels runs them on kernels that do.

mod vlan;
mod wifi;
