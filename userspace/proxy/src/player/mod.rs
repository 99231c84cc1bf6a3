//! The player proxy of one match. It stands near the players, passes them the game's updates, and
//! tags what they send with their reaction times.

mod amplification;
mod client;
mod proxy;
mod reaction_timer;
mod rebuild;
mod repeats;
mod settings;
mod watermark_group;
mod watermark_timer;

pub use self::proxy::PlayerProxy;
pub use self::settings::PlayerSettings;
