//! Tokens, their grants and tickets, lists of revoked ones, and what an encrypted frame may hold.

#![no_main]

use fairlag_client::internal::{Frame, Reply, Request, Ticket};
use fairlag_client::{Grant, Key, Keyring, Token};
use fairlag_relay::Revocations;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let keys = Keyring::from(Key::new([1; 32]));
    let as_token = format!("fairlag1_{}", hex::encode(bytes));
    for text in [&String::from_utf8_lossy(bytes), as_token.as_str()] {
        if let Ok(token) = text.parse::<Token>() {
            assert_eq!(token.to_string().parse(), Ok(token.clone()));
            assert!(Revocations::parse(&format!("{token}\n{}", token.id())).is_ok());
        }
        drop(Revocations::parse(text));
    }
    assert!(Ticket::open(bytes, &keys).is_none());
    if let Ok(grant) = Grant::parse(bytes) {
        let token = Token::issue(&keys, &grant, [2; 32]).expect("what is read can be issued");
        assert_eq!(token.expires(), grant.expires);
    }

    if let Ok(frame) = Frame::parse(bytes) {
        let mut again = Vec::new();
        frame.emit(&mut again);
        assert_eq!(Frame::parse(&again), Ok(frame));
    }
    let _ = Request::parse(bytes);
    let _ = Reply::parse_record(bytes, &mut Vec::new());
});
