//! The relay's client as a C library. `include/fairlag.h` is generated from this crate, and
//! `csharp/Fairlag.cs` binds it for C#.
//!
//! A client may be used from any thread. Every pointer is checked for null, and no panic leaves a
//! call, provided that the library is built with `panic = "unwind"`, as `scripts/build-library` does.

mod boundary;
mod types;

use std::ffi::c_char;
use std::mem::MaybeUninit;
use std::time::Duration;

use fairlag_client::{Client, ClientError, Region, Token, UdpClient, random_seed};

use self::boundary::{Failure, guard, text};
pub use self::boundary::{FairlagStatus, fairlag_last_error};
pub use self::types::*;

/// A connection to the nearest of some relays. Any thread may use it.
pub struct FairlagClient(UdpClient);

fn require<T>(pointer: Option<T>, name: &str) -> Result<T, Failure> {
    pointer.ok_or_else(|| Failure::null(name))
}

fn parse_token(text: &str) -> Result<Token, Failure> {
    text.parse().map_err(|why| Failure::argument("token", why))
}

/// Runs the body of a call that changes a client's settings.
fn configure(client: Option<&FairlagClient>, act: impl FnOnce(&mut Client)) -> FairlagStatus {
    guard(|| {
        require(client, "client")?.0.with(act);
        Ok(FairlagStatus::Ok)
    })
}

/// Runs the body of a call that makes a request, and stores the request's number.
fn request(
    client: Option<&FairlagClient>,
    number: Option<&mut MaybeUninit<u64>>,
    act: impl FnOnce(&mut Client) -> Result<u64, Failure>,
) -> FairlagStatus {
    guard(|| {
        let made = require(client, "client")?.0.with(act)?;
        if let Some(number) = number {
            number.write(made);
        }
        Ok(FairlagStatus::Ok)
    })
}

/// Starts to connect, and stores a client in `client`, or null if it fails. `relays` lists
/// `HOST:PORT`, with commas between. `token` is from the game's backend, or is null for an open
/// relay. The call waits only to look the names up. Requests are kept until there is a session.
///
/// # Safety
///
/// `relays` and `token` must each be null or a string that ends with a zero.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn fairlag_connect(
    relays: *const c_char,
    token: *const c_char,
    client: Option<&mut MaybeUninit<*mut FairlagClient>>,
) -> FairlagStatus {
    guard(|| {
        let client = require(client, "client")?.write(std::ptr::null_mut());
        // SAFETY: the caller promises strings.
        let (relays, token) = unsafe { (text(relays, "relays")?, text(token, "token")?) };
        let relays = require(relays, "relays")?.split(',').map(str::trim);
        let core = match token {
            Some(token) => Client::with_token(parse_token(token)?, random_seed()?),
            None => Client::new(random_seed()?),
        };
        *client = Box::into_raw(Box::new(FairlagClient(UdpClient::connect(core, relays)?)));
        Ok(FairlagStatus::Ok)
    })
}

/// Ends a client and its threads, which takes up to 20 ms. It does nothing if `client` is null.
///
/// # Safety
///
/// `client` must be from `fairlag_connect`, and no call may use it at the same time or later.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn fairlag_close(client: *mut FairlagClient) {
    guard(|| {
        if !client.is_null() {
            // SAFETY: `fairlag_connect` made it from a box, and the caller gives it up.
            drop(unsafe { Box::from_raw(client) });
        }
        Ok(FairlagStatus::Ok)
    });
}

/// Replaces the client's token before it expires. The session goes on.
///
/// # Safety
///
/// `token` must be null or a string that ends with a zero.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn fairlag_set_token(
    client: Option<&FairlagClient>,
    token: *const c_char,
) -> FairlagStatus {
    guard(|| {
        // SAFETY: the caller promises a string.
        let token = parse_token(require(unsafe { text(token, "token") }?, "token")?)?;
        Ok(configure(client, |it| it.set_token(token)))
    })
}

/// Says how many microseconds the game needs for an event. The relay leaves that long between two.
#[unsafe(no_mangle)]
pub extern "C" fn fairlag_set_pace(client: Option<&FairlagClient>, micros: u32) -> FairlagStatus {
    configure(client, |it| {
        it.set_pace(Duration::from_micros(micros.into()))
    })
}

/// Asks for a region's events and, unless `with_state` is 0, for each entity's latest state. Unless
/// `number` is null, it gets the number by which a refusal would name this request.
#[unsafe(no_mangle)]
pub extern "C" fn fairlag_subscribe(
    client: Option<&FairlagClient>,
    region: u32,
    with_state: u32,
    number: Option<&mut MaybeUninit<u64>>,
) -> FairlagStatus {
    let subscribe: fn(&mut Client, Region) -> Result<u64, ClientError> = match with_state {
        0 => Client::subscribe,
        _ => Client::subscribe_with_state,
    };
    request(client, number, |it| Ok(subscribe(it, Region(region))?))
}

/// Leaves a region, once every earlier subscription has begun.
#[unsafe(no_mangle)]
pub extern "C" fn fairlag_unsubscribe(
    client: Option<&FairlagClient>,
    region: u32,
) -> FairlagStatus {
    request(client, None, |it| Ok(it.unsubscribe(Region(region))?))
}

/// Sends an event to a region to which the client has subscribed. `number` may be null.
#[unsafe(no_mangle)]
pub extern "C" fn fairlag_publish(
    client: Option<&FairlagClient>,
    event: Option<&FairlagEvent>,
    number: Option<&mut MaybeUninit<u64>>,
) -> FairlagStatus {
    request(client, number, |it| {
        let event = require(event, "event")?.check(it.entity(0).owner)?;
        Ok(it.publish(&event)?)
    })
}

/// Stores the next notice, or returns `FAIRLAG_STATUS_NOTHING` if none comes within `timeout_ms`. In
/// each frame, call it with a timeout of 0 until that happens.
#[unsafe(no_mangle)]
pub extern "C" fn fairlag_poll(
    client: Option<&FairlagClient>,
    timeout_ms: u32,
    notice: Option<&mut MaybeUninit<FairlagNotice>>,
) -> FairlagStatus {
    guard(|| {
        let FairlagClient(client) = require(client, "client")?;
        let notice = require(notice, "notice")?;
        while let Some(next) = client.wait(Duration::from_millis(timeout_ms.into())) {
            if let Some(next) = FairlagNotice::new(next, client.now()) {
                notice.write(next);
                return Ok(FairlagStatus::Ok);
            }
        }
        Ok(FairlagStatus::Nothing)
    })
}

/// Stores the id by which other players know this client.
#[unsafe(no_mangle)]
pub extern "C" fn fairlag_player(
    client: Option<&FairlagClient>,
    player: Option<&mut MaybeUninit<u64>>,
) -> FairlagStatus {
    guard(|| {
        require(player, "player")?.write(require(client, "client")?.0.entity(0).owner.0);
        Ok(FairlagStatus::Ok)
    })
}

/// Stores the mesh's time in microseconds, or returns `FAIRLAG_STATUS_NOTHING` until a relay has
/// told it.
#[unsafe(no_mangle)]
pub extern "C" fn fairlag_time(
    client: Option<&FairlagClient>,
    micros: Option<&mut MaybeUninit<u64>>,
) -> FairlagStatus {
    guard(|| {
        let micros = require(micros, "micros")?;
        let Some(time) = require(client, "client")?.0.time() else {
            return Ok(FairlagStatus::Nothing);
        };
        micros.write(time.as_micros());
        Ok(FairlagStatus::Ok)
    })
}
