//! `fairlag gateway`, and the commands that look at flows.

mod analyze;
mod capture;
mod faults;
mod flow_columns;
mod flows;
mod holds;
mod housekeeping;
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
mod wifi;

pub(crate) use analyze::{AnalyzeArgs, analyze};
pub(crate) use flows::flows;
pub(crate) use run::run;
pub(crate) use section::GatewaySection;
pub(crate) use settings::GatewayArgs;
pub(crate) use status::print_status;

/// The role's name in `status`, and that of its default control socket.
pub(crate) const ROLE: &str = "gateway";
