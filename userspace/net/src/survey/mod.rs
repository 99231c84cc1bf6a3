//! Facts about this host, for `fairlag doctor`. Nothing here attaches or sets anything.

mod kernel;
mod links;
mod neighbours;
mod offload;

pub(crate) use kernel::is_loaded;
pub use kernel::{
    Module, has_af_xdp, lacked_capabilities, missing_module, module, module_package, release,
};
pub use links::{Link, links};
pub use neighbours::neighbours;
pub use offload::{Flowtable, flowtables};
pub(crate) use offload::{NFTABLES, nftables_flowtables};
