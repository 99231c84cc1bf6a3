//! A video call's upstream: RTP, with each picture sent in one burst.

use std::net::UdpSocket;
use std::sync::Arc;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use anyhow::Result;
use fairlag_test_support::{Host, Mbit, Node};

use super::activity::Tally;

const PICTURE_TIME: Duration = Duration::from_micros(33_333);
const PACKET_BYTES: usize = 1200;
const HEADERS: usize = 42;

/// The receiver looks this often whether the call has ended.
const POLL: Duration = Duration::from_millis(200);

/// Sends until `tally` is stopped. A gap in the sequence numbers counts as loss.
pub(super) fn start(client: &Host, server: &Node, rate: Mbit, tally: &Arc<Tally>) -> Result<()> {
    let far = server.enter(|| UdpSocket::bind("0.0.0.0:0"))?;
    let near = client.enter(|| UdpSocket::bind("0.0.0.0:0"))?;
    near.connect((server.ipv4, far.local_addr()?.port()))?;
    far.set_read_timeout(Some(POLL))?;
    let (sending, receiving) = (tally.clone(), tally.clone());
    thread::spawn(move || {
        let (start, mut number) = (Instant::now(), 0_u16);
        let mut packet = [0; PACKET_BYTES];
        packet[..2].copy_from_slice(&[0x80, 96]);
        for picture in (1..).take_while(|_| sending.is_running()) {
            let due = rate.bytes_in(PICTURE_TIME * picture) as usize / (PACKET_BYTES + HEADERS);
            while number != due as u16 {
                packet[2..4].copy_from_slice(&number.to_be_bytes());
                near.send(&packet).ok();
                number = number.wrapping_add(1);
            }
            sleep((PICTURE_TIME * picture).saturating_sub(start.elapsed()));
        }
    });
    thread::spawn(move || {
        let (mut packet, mut expected) = ([0; PACKET_BYTES], 0_u16);
        while receiving.is_running() {
            if let Ok(length) = far.recv(&mut packet) {
                receiving.note_bytes(length as u64);
                let number = u16::from_be_bytes([packet[2], packet[3]]);
                let skipped = number.wrapping_sub(expected).cast_signed();
                if let Ok(skipped) = u64::try_from(skipped) {
                    receiving.note_lost(skipped);
                    expected = number.wrapping_add(1);
                }
            }
        }
    });
    Ok(())
}
