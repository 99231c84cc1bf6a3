//! Finds the time stamps in a client's datagram of ENet 1.3.
//!
//! A datagram is a peer id with flags (2), the time of sending if a flag says so (2), a checksum if
//! the game has turned that on (4), and commands. Acknowledgements come before all other commands.

const FLAG_SENT_TIME: u8 = 0x80;
const FLAG_COMPRESSED: u8 = 0x40;
const PEER_ID_LEN: usize = 2;
const STAMP_LEN: usize = 2;
const CHECKSUM_LEN: usize = 4;

/// An acknowledgement starts with this byte, and ends with the stamp that it echoes.
const ACKNOWLEDGE: u8 = 1;
const ACKNOWLEDGE_LEN: usize = 8;

/// A client that has no peer id yet, and gives the time.
const CONNECTING_PEER: [u8; 2] = [0x8f, 0xff];

/// The command Connect, to be acknowledged, on no channel, with the first sequence number.
const CONNECT_HEAD: [u8; 4] = [0x82, 0xff, 0, 1];
const CONNECT_LEN: usize = 48;
const CONNECT_MTU_AT: usize = 8;
const CONNECT_ID_AT: usize = 40;
const MTUS: std::ops::RangeInclusive<u32> = 576..=4096;

/// The end that will compute a round trip from a stamp.
#[derive(Clone, Copy)]
pub(super) enum Sampler {
    Client,
    Server,
}

/// How one connection lays its datagrams out.
#[derive(Clone, Copy)]
pub(super) struct Format {
    /// If there is a checksum, the connection's id, which stands in its place while it is computed.
    checksum_seed: Option<[u8; CHECKSUM_LEN]>,
}

impl Format {
    /// The format of the connection that `datagram` asks for, if it does.
    pub(super) fn of_connect(datagram: &[u8]) -> Option<Self> {
        let rest = datagram.strip_prefix(&CONNECTING_PEER)?.get(STAMP_LEN..)?;
        let (checksum, connect) = rest.split_last_chunk::<CONNECT_LEN>()?;
        let mtu = u32::from_be_bytes(*connect[CONNECT_MTU_AT..].first_chunk()?);
        if !connect.starts_with(&CONNECT_HEAD) || !MTUS.contains(&mtu) {
            return None;
        }
        let checksum_seed = match checksum.len() {
            0 => None,
            CHECKSUM_LEN => Some(*connect[CONNECT_ID_AT..].first_chunk()?),
            _ => return None,
        };
        Some(Self { checksum_seed })
    }

    /// Makes each stamp later by the milliseconds that `shift` gives, and says whether any changed.
    /// A datagram whose checksum is not ENet's own CRC-32 is left as it is.
    pub(super) fn shift_stamps(
        self,
        datagram: &mut [u8],
        mut shift: impl FnMut(Sampler) -> i16,
    ) -> bool {
        let flags = datagram.first().copied().unwrap_or(0);
        let has_time = flags & FLAG_SENT_TIME != 0;
        let checksum_at = PEER_ID_LEN + if has_time { STAMP_LEN } else { 0 };
        let commands_at = checksum_at + self.checksum_seed.map_or(0, |seed| seed.len());
        if datagram.len() <= commands_at {
            return false;
        }
        let checksum_field = checksum_at..commands_at;
        if let Some(seed) = self.checksum_seed
            && checksum(datagram, checksum_at, seed) != datagram[checksum_field.clone()]
        {
            return false;
        }

        let mut changed = false;
        let mut apply = |stamp: Option<&mut [u8; STAMP_LEN]>, sampler| {
            if let Some(stamp) = stamp {
                let millis = shift(sampler);
                let time = u16::from_be_bytes(*stamp).wrapping_add_signed(millis);
                *stamp = time.to_be_bytes();
                changed |= millis != 0;
            }
        };
        if has_time {
            apply(datagram[PEER_ID_LEN..].first_chunk_mut(), Sampler::Client);
        }
        if flags & FLAG_COMPRESSED == 0 {
            let (commands, _) = datagram[commands_at..].as_chunks_mut::<ACKNOWLEDGE_LEN>();
            for ack in commands.iter_mut().take_while(|it| it[0] == ACKNOWLEDGE) {
                apply(ack.last_chunk_mut(), Sampler::Server);
            }
        }
        if let Some(seed) = self.checksum_seed.filter(|_| changed) {
            let sum = checksum(datagram, checksum_at, seed);
            datagram[checksum_field].copy_from_slice(&sum);
        }
        changed
    }
}

fn checksum(datagram: &[u8], at: usize, seed: [u8; CHECKSUM_LEN]) -> [u8; CHECKSUM_LEN] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&datagram[..at]);
    hasher.update(&seed);
    hasher.update(&datagram[at + CHECKSUM_LEN..]);
    hasher.finalize().to_be_bytes()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn only_the_header_and_the_leading_acknowledgements_change() {
        let shifted = |text: &str| {
            let mut bytes = hex::decode(text.replace(' ', "")).unwrap();
            let format = Format {
                checksum_seed: None,
            };
            format.shift_stamps(&mut bytes, |sampler| match sampler {
                Sampler::Client => 2,
                Sampler::Server => -1,
            });
            hex::encode(bytes)
        };
        for (before, after) in [
            (
                "8000 ffff 01ff000100010000 0700000000010008 01ff000100010005",
                "8000 0001 01ff00010001ffff 0700000000010008 01ff000100010005",
            ),
            ("0000 01ff000100010005", "0000 01ff000100010004"),
            ("c000 0001 01ff000100010005", "c000 0003 01ff000100010005"),
        ] {
            assert_eq!(shifted(before), after.replace(' ', ""));
        }
    }

    proptest! {
        #![proptest_config(fairlag_property::seeded(1000))]

        #[test]
        fn other_bytes_are_no_connection_and_fail_the_checksum(
            mut bytes in prop::collection::vec(any::<u8>(), 0..60),
        ) {
            prop_assert!(Format::of_connect(&[&CONNECTING_PEER, &bytes[..]].concat()).is_none());
            let checked = Format { checksum_seed: Some([7; 4]) };
            prop_assert!(!checked.shift_stamps(&mut bytes, |_| 1));
        }
    }
}
