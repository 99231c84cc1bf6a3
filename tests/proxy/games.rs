//! What real games make of the proxies. These measure, so they need a machine that keeps time.

mod enet;
mod race;
#[expect(dead_code, reason = "the other proxy tests use the rest")]
mod rig;
