//! `fairlag gateway`, and the commands that look at flows.

mod analyze;
mod capture;
mod device_section;
mod devices;
mod directory;
mod faults;
mod flow_columns;
mod flows;
mod games;
mod holds;
mod housekeeping;
mod journal;
mod leases;
mod link_header;
mod port_log;
mod rate_warnings;
mod rules;
mod run;
mod section;
mod settings;
mod sides;
mod snapshots;
mod state;
mod status;
mod table_size;
mod tuning;
mod uplinks;
mod wan;
mod wifi;

pub(crate) use analyze::{AnalyzeArgs, analyze};
pub(crate) use devices::devices;
pub(crate) use flows::flows;
pub(crate) use games::games;
pub(crate) use run::run;
pub(crate) use section::GatewaySection;
pub(crate) use settings::GatewayArgs;
pub(crate) use status::print_status;

/// The role's name in `status`, and that of its default control socket.
pub(crate) const ROLE: &str = "gateway";
