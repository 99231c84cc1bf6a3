use super::*;

const PLAYER: PlayerId = PlayerId(0x0102_0304);
const V4: &str = "00000000000000000000ffffc0000201 1f90";
const V6: &str = "20010db8000000000000000000000001 0009";

fn bytes(text: &str) -> Vec<u8> {
    hex::decode(text.replace(' ', "")).unwrap()
}

fn joined((head, payload): (Head, &[u8])) -> Vec<u8> {
    [&head[..], payload].concat()
}

#[test]
fn messages_up_have_these_bytes() {
    let reactions: Reactions = [(9, 1000), (7, 65536)]
        .map(|(round, micros)| (Round(round), Duration::from_micros(micros)))
        .into_iter()
        .collect();
    let (seq, address) = (Seq(5), "192.0.2.1:8080".parse().unwrap());
    let join = |seat| Up::Join { seq, address, seat };
    let action = Up::Action {
        seq,
        reactions: reactions.clone(),
        payload: b"hi",
    };
    let repeat = Up::Repeat {
        seq,
        reactions: reactions.clone(),
        payload: b"hi",
    };
    let tags = "00000005 02 00000009 000003e8 00000007 00010000";
    for (message, text) in [
        (join(None), format!("01 01020304 00000005 {V4}")),
        (
            join("[2001:db8::1]:9".parse().ok()),
            format!("01 01020304 00000005 {V4} {V6}"),
        ),
        (action, format!("02 01020304 {tags} 6869")),
        (repeat, format!("0a 01020304 {tags} 6869")),
        (
            Up::GroupWatermark {
                reactions: reactions.clone(),
                hints: &[0x85, 0, 0xff],
            },
            format!("0b 01020304 {} 8500ff", &tags[9..]),
        ),
        (
            Up::Watermark { seq, reactions },
            format!("03 01020304 {tags}"),
        ),
        (Up::Leave, "04 01020304".into()),
    ] {
        assert_eq!(joined(message.emit(PLAYER)), bytes(&text));
        assert_eq!(Up::parse(&bytes(&text)), Some((PLAYER, message)));
    }
}

#[test]
fn messages_down_have_these_bytes() {
    let update = |round| Down::Update {
        round,
        payload: b"hi",
    };
    for (message, text) in [
        (update(Some(Round(9))), "05 01020304 00000009 6869".into()),
        (update(None), "09 01020304 6869".into()),
        (
            Down::Seat("192.0.2.1:8080".parse().unwrap()),
            format!("06 01020304 {V4}"),
        ),
        (Down::Gone, "07 01020304".into()),
        (
            Down::Pace(LinkTerms {
                pace: Duration::from_millis(2),
                repeat_budget: 65536,
                holds_nothing: true,
                game_fault: Some(GameFault::NotAnswering),
                reads_groups: true,
                is_only_link: true,
            }),
            "08 01020304 000007d0 00010000 1d".into(),
        ),
    ] {
        assert_eq!(joined(message.emit(PLAYER)), bytes(&text));
        assert_eq!(Down::parse(&bytes(&text)), Some((PLAYER, message)));
    }
}

#[test]
fn pace_of_the_first_release_allows_no_repeats() {
    let terms = LinkTerms {
        pace: Duration::from_millis(2),
        ..LinkTerms::default()
    };
    let message = bytes("08 01020304 000007d0");
    assert_eq!(Down::parse(&message), Some((PLAYER, Down::Pace(terms))));
}

#[test]
fn reactions_are_packed_if_they_fit() {
    let check = |pairs: &[(u32, u64)], text: &str| {
        let reaction = |&(round, micros)| (Round(round), Duration::from_micros(micros));
        let message = Up::Watermark {
            seq: Seq(5),
            reactions: pairs.iter().map(reaction).collect(),
        };
        let sent = joined(message.emit_as(Encoding::Packed, PLAYER));
        assert!(sent.starts_with(&bytes(text)), "{sent:02x?}");
        assert_eq!(Up::parse(&sent), Some((PLAYER, message)));
    };
    check(
        &[(9, 1000), (7, 65536)],
        "83 01020304 00000005 00000009 4003e8 010000",
    );
    check(&[(0, 0), (u32::MAX - 6, 2_000_000)], "83");
    check(&[(9, 1000), (1, 2000)], "03");
    check(&[(9, 3_000_000)], "03");
    check(&[], "03");
}

#[test]
fn hint_gives_a_number_that_is_a_little_ahead_and_no_other() {
    for expected in [0, 120, u32::MAX - 3] {
        let resolve = |ahead: i32| {
            let seq = Seq(expected.wrapping_add_signed(ahead));
            SeqHint::of(seq).resolve(Seq(expected)).map(|it| it == seq)
        };
        assert!((0..32).all(|ahead| resolve(ahead) == Some(true)));
        assert!((-96..0).all(|ahead| resolve(ahead).is_none()));
        assert_eq!(SeqHint::ABSENT.resolve(Seq(expected)), None);
    }
}

#[test]
fn window_that_is_too_long_or_cut_off_is_refused() {
    let action = |count: u8, present: usize| {
        bytes(&format!(
            "02 01020304 00000005 {count:02x} {}",
            "00".repeat(8 * present)
        ))
    };
    assert!(Up::parse(&action(4, 4)).is_some());
    assert_eq!(Up::parse(&action(5, 5)), None);
    assert_eq!(Up::parse(&action(2, 1)), None);
}
