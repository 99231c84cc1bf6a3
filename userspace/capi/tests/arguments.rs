//! Bad arguments get a status and a message. The games in `tests/mesh` try the good ones.

use std::ffi::CStr;
use std::mem::MaybeUninit;
use std::ptr::null;

use fairlag::*;

fn last_error() -> String {
    // SAFETY: it is a string, and is copied before another call.
    unsafe { CStr::from_ptr(fairlag_last_error()) }
        .to_string_lossy()
        .into()
}

fn connect(relays: Option<&CStr>, token: Option<&CStr>) -> (FairlagStatus, *mut FairlagClient) {
    let [relays, token] = [relays, token].map(|it| it.map_or(null(), CStr::as_ptr));
    let mut client = MaybeUninit::uninit();
    // SAFETY: both are strings or null, and the call always stores a client or null.
    unsafe {
        (
            fairlag_connect(relays, token, Some(&mut client)),
            client.assume_init(),
        )
    }
}

#[test]
fn bad_relays_and_tokens_are_explained() {
    let relay = Some(c"127.0.0.1:9");
    for (relays, token, status, words) in [
        (
            None,
            None,
            FairlagStatus::BadArgument,
            "`relays`: it is null",
        ),
        (Some(c"\xff"), None, FairlagStatus::BadArgument, "not UTF-8"),
        (Some(c""), None, FairlagStatus::System, "HOST:PORT"),
        (
            relay,
            Some(c"hunter2"),
            FairlagStatus::BadArgument,
            "not a whole token",
        ),
    ] {
        assert_eq!(connect(relays, token), (status, std::ptr::null_mut()));
        assert!(last_error().contains(words), "{}", last_error());
    }
}

#[test]
fn null_pointers_and_impossible_events_are_refused() {
    let silent = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let relay = std::ffi::CString::new(silent.local_addr().unwrap().to_string()).unwrap();
    let (_, pointer) = connect(Some(&relay), None);
    // SAFETY: the client lasts until it is closed below, and zeros are a valid event.
    let (client, empty) = unsafe { (pointer.as_ref(), std::mem::zeroed::<FairlagEvent>()) };
    for status in [
        fairlag_subscribe(None, 1, 0, None),
        fairlag_publish(client, None, None),
        fairlag_publish(client, Some(&FairlagEvent { kind: 5, ..empty }), None),
        fairlag_publish(
            client,
            Some(&FairlagEvent {
                length: 801,
                ..empty
            }),
            None,
        ),
        fairlag_poll(client, 0, None),
        fairlag_player(client, None),
    ] {
        assert_eq!(status, FairlagStatus::BadArgument);
    }
    assert_eq!(
        fairlag_poll(client, 1, Some(&mut MaybeUninit::uninit())),
        FairlagStatus::Nothing
    );
    let mut statuses = (0..20_000).map(|_| fairlag_publish(client, Some(&empty), None));
    assert_eq!(
        statuses.find(|it| *it != FairlagStatus::Ok),
        Some(FairlagStatus::Backlog)
    );
    // SAFETY: the client is not used again, and null is allowed.
    unsafe {
        fairlag_close(pointer);
        fairlag_close(std::ptr::null_mut());
    }
}
