//! `fairlag gateway`, and the commands that look at flows.

mod analyze;
mod capture;
mod flows;
mod rules;
mod run;
mod settings;
mod status;
mod sweep;
mod tuning;
mod wifi;

pub(crate) use analyze::{AnalyzeArgs, analyze};
pub(crate) use flows::flows;
pub(crate) use run::run;
pub(crate) use settings::{GatewayArgs, GatewaySection};
pub(crate) use status::print_status;

/// The role's name in `status`, and that of its default control socket.
pub(crate) const ROLE: &str = "gateway";
