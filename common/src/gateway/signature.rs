//! Recognises protocols by the first twelve bytes of their UDP payloads. A weak pattern counts
//! only when two datagrams agree, so random bytes do not match.

/// The first twelve bytes of a payload, as big-endian words.
pub(super) type Head = [u32; 3];

/// STUN or DTLS: the start of a call, but also of a data channel or a VPN.
pub(super) const SESSION: u8 = 1 << 0;
pub(super) const RTP: u8 = 1 << 1;
/// A QUIC handshake.
pub(super) const QUIC: u8 = 1 << 2;
pub(super) const UTP: u8 = 1 << 3;
/// WireGuard, or QUIC joined after its handshake: may carry anything.
pub(super) const CARRIER: u8 = 1 << 4;

/// RFC 9000 has clients pad their first datagram to this size.
const QUIC_INITIAL: u32 = 1200;

/// The signatures in `head`, given the previous heads in the `same` and the `other` direction.
#[inline(never)]
pub(super) fn recognise(head: &Head, size: u32, same: &Head, other: &Head) -> u8 {
    let bit = |found: bool, signature: u8| u8::from(found) * signature;
    bit(is_stun(head, size) | is_dtls(head), SESSION)
        | bit(is_rtp(head, same), RTP)
        | bit(is_quic_handshake(head) & (size >= QUIC_INITIAL), QUIC)
        | bit(is_utp(head, other), UTP)
        | bit(is_wireguard(head, same) | is_quic_data(head, same), CARRIER)
}

/// Bytes 1 to 4: QUIC's version, or the start of its connection ID.
#[inline(always)]
fn behind_first_byte(head: &Head) -> u32 {
    head[0] << 8 | head[1] >> 24
}

/// RFC 8489: a length that fits, and the magic cookie.
#[inline(always)]
fn is_stun(head: &Head, size: u32) -> bool {
    head[1] == 0x2112_a442 && (head[0] & 0xffff) + 20 == size
}

/// RFC 6347: a content type from 20 to 25, and version 1.0 or 1.2.
#[inline(always)]
fn is_dtls(head: &Head) -> bool {
    (20..=25).contains(&(head[0] >> 24)) && (head[0] >> 8) & 0xfffd == 0xfefd
}

/// RFC 3550: version 2, the same source, and a sequence number just ahead.
#[inline(always)]
fn is_rtp(head: &Head, same: &Head) -> bool {
    let step = (head[0] as u16).wrapping_sub(same[0] as u16);
    head[0] >> 30 == 2 && same[0] >> 30 == 2 && head[2] == same[2] && (1..=8).contains(&step)
}

/// A long header of version 1 or 2, of a draft, or of Meta's or Google's dialects.
#[inline(always)]
fn is_quic_handshake(head: &Head) -> bool {
    const GOOGLE: u32 = u32::from_be_bytes(*b"\0\0Q0");
    let version = behind_first_byte(head);
    if head[0] >> 31 == 0 {
        // Google's older header: flags for a version and a connection ID, then those two.
        return (head[0] >> 24) & 0x09 == 0x09 && (head[2] >> 8) & 0xffff == GOOGLE;
    }
    matches!(version, 1 | 0x6b33_43cf)
        || matches!(version >> 8, 0xff_0000 | 0xfa_ceb0)
        || version >> 16 == GOOGLE
}

/// A short header: the same connection ID behind a first byte whose low bits are encrypted.
#[inline(always)]
fn is_quic_data(head: &Head, same: &Head) -> bool {
    let id = behind_first_byte(head);
    (head[0] | same[0]) >> 31 == 0
        && id == behind_first_byte(same)
        && id != 0
        && (head[0] ^ same[0]) >> 24 & 0x18 != 0
}

/// BEP 29: version 1 in both directions, with connection IDs one apart.
#[inline(always)]
fn is_utp(head: &Head, other: &Head) -> bool {
    let header = |head: &Head| head[0] >> 16 & 0x8ffc == 0x0100;
    let apart = (head[0] as u16).wrapping_sub(other[0] as u16);
    // One of the two is an acknowledgement, which is type 2.
    let acknowledges = head[0] >> 28 == 2 || other[0] >> 28 == 2;
    header(head) && header(other) && acknowledges && matches!(apart, 1 | 0xffff)
}

/// WireGuard data: type 4 and the same receiver.
#[inline(always)]
fn is_wireguard(head: &Head, same: &Head) -> bool {
    head[0] == 0x0400_0000 && same[0] == head[0] && same[1] == head[1]
}
