//! The server proxy of one match. It stands next to the game, gives each player a source port of
//! their own, numbers the game's updates, and runs the players' actions through the queue.
//!
//! [`proxy`] holds the state. [`service`] takes the host's calls, and hands the game's datagrams to
//! [`updates`], the player proxies' to [`messages`], and the periodic work to [`sweep`].

mod activity;
mod clock;
mod conversation;
mod copies;
mod delivery;
mod enet;
mod game_header;
mod game_watch;
mod hold_times;
mod messages;
mod min_wait;
mod observer;
mod pace;
mod player;
mod proxy;
mod service;
mod settings;
mod sources;
mod sweep;
mod table;
mod updates;

pub use self::proxy::ServerProxy;
pub use self::settings::{LatePolicy, ServerSettings};
pub use self::sources::{can_be_transparent, preferred_source};
