//! The gateway's tests that need VLANs, tunnels, flowtables or simulated radios. Not every kernel
//! has those, so scripts/test-kernels runs them on kernels that do.

mod links;
mod routing;
mod vlan;
mod wifi;
