//! A TCP transfer, as much of it as the gateway can see. Acknowledgements count bytes and
//! ignore holes: recovery from loss is tested on the real kernel.

use fairlag_common::frame::Frame;

use crate::bbr::Bbr;

pub(crate) const MSS: u64 = 1448;
pub(crate) const MS: u64 = 1_000_000;
pub(crate) const SECOND: u64 = 1000 * MS;

const SCALE: u8 = 10;
/// Near the wrap, so that every transfer crosses it.
const FIRST_SEQ: u32 = u32::MAX - 100_000;

#[derive(Clone, Copy)]
pub(crate) struct Transfer {
    pub upload: bool,
    pub rtt_ms: u64,
    pub start_ms: u64,
    pub stop_ms: u64,
    /// It starts when the transfer with this index has ended, whose connection is then reset.
    pub after: Option<usize>,
    pub bytes: u64,
    pub device: u8,
    pub server: u8,
    pub stamps: bool,
    pub bbr: bool,
    /// The application's own limit.
    pub mbit: f64,
    /// It writes in chunks, this far apart.
    pub chunk_ms: u64,
    /// A bottleneck of its own, near the server.
    pub distant_mbit: f64,
    /// From this time on, the round trip is this long.
    pub reroute_ms: (u64, u64),
    /// Its server is in the home.
    pub local: bool,
}

impl Transfer {
    pub(crate) fn at(rtt_ms: u64) -> Self {
        Self {
            upload: false,
            rtt_ms,
            start_ms: 100,
            stop_ms: u64::MAX / MS,
            after: None,
            bytes: u64::MAX / 2,
            device: 1,
            server: rtt_ms as u8,
            stamps: true,
            bbr: false,
            mbit: f64::INFINITY,
            chunk_ms: 0,
            distant_mbit: f64::INFINITY,
            reroute_ms: (u64::MAX / MS, 0),
            local: false,
        }
    }
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Segment {
    pub flow: usize,
    pub from_client: bool,
    pub syn: bool,
    pub resets: bool,
    pub acks: bool,
    pub seq: u64,
    pub ack: u64,
    pub payload: u64,
    pub window: u16,
    pub stamp: u32,
    pub echo: u32,
    /// It was dropped, and travels on only to tell its sender so in due time.
    pub lost: bool,
}

/// A segment's headers, as the gateway reads them.
pub(crate) struct Headers {
    bytes: [u8; 80],
    length: u32,
}

impl Frame for Headers {
    fn words<const N: usize>(&self, at: u32) -> Option<[u32; N]> {
        self.bytes[..].words(at)
    }

    fn byte(&self, at: u32) -> Option<u8> {
        self.bytes[..].byte(at)
    }

    fn length(&self) -> u32 {
        self.length
    }
}

impl Segment {
    pub(crate) fn size(&self) -> u64 {
        66 + self.payload
    }

    pub(crate) fn is_bare_ack(&self) -> bool {
        self.payload == 0 && !self.syn && !self.resets
    }

    /// The packet from its IP header on.
    pub(crate) fn headers(&self, transfer: &Transfer) -> Headers {
        let mut bytes = [1; 80];
        let header = if self.syn { 40 } else { 32 };
        let length = 20 + header + self.payload as u16;
        let client = ([192, 168, 1, transfer.device], 10_000 + self.flow as u16);
        let server = ([203, 0, 113, transfer.server], 443_u16);
        let (from, to) = if self.from_client {
            (client, server)
        } else {
            (server, client)
        };
        let mut at = 0;
        let mut put = |part: &[u8]| {
            bytes[at..at + part.len()].copy_from_slice(part);
            at += part.len();
        };
        put(&[0x45, 0]);
        put(&length.to_be_bytes());
        put(&[0, 0, 0x40, 0, 64, 6, 0, 0]);
        put(&from.0);
        put(&to.0);
        put(&from.1.to_be_bytes());
        put(&to.1.to_be_bytes());
        put(&(FIRST_SEQ
            .wrapping_add(self.seq as u32)
            .wrapping_sub(self.syn.into()))
        .to_be_bytes());
        put(&FIRST_SEQ.wrapping_add(self.ack as u32).to_be_bytes());
        put(&[
            (header as u8 / 4) << 4,
            u8::from(self.syn) << 1 | u8::from(self.resets) << 2 | u8::from(self.acks) << 4,
        ]);
        put(&self.window.to_be_bytes());
        put(&[0; 4]);
        // An experimental option of the same size stands in for the time stamps.
        put(&[1, 1, if transfer.stamps { 8 } else { 253 }, 10]);
        put(&self.stamp.to_be_bytes());
        put(&self.echo.to_be_bytes());
        put(&[2, 4, 5, 180, 3, 3, SCALE, 1]);
        Headers {
            bytes,
            length: length.into(),
        }
    }
}

/// Both ends of a transfer.
#[derive(Default)]
pub(crate) struct Connection {
    established: bool,
    bbr: Option<Bbr>,
    /// When the sender wants to go on, if its own pace has stopped it.
    pub resume: Option<u64>,
    sent: u64,
    acked: u64,
    edge: u64,
    cwnd: f64,
    threshold: f64,
    recovered_at: u64,
    pub received: u64,
    reported: u64,
    /// The time stamp that each end will echo, by whether it is the client.
    recent: [u32; 2],
    pub finished: Option<u64>,
}

impl Connection {
    fn segment(&self, flow: usize, from_client: bool, now: u64) -> Segment {
        Segment {
            flow,
            from_client,
            acks: true,
            window: u16::MAX,
            stamp: (now / MS) as u32 + 77_000,
            echo: self.recent[usize::from(from_client)],
            ..Segment::default()
        }
    }

    pub(crate) fn open(&mut self, flow: usize, now: u64) -> Segment {
        (self.cwnd, self.threshold) = (10.0, f64::INFINITY);
        Segment {
            syn: true,
            acks: false,
            ..self.segment(flow, true, now)
        }
    }

    pub(crate) fn reset(&self, flow: usize, now: u64) -> Segment {
        Segment {
            resets: true,
            ack: self.received,
            ..self.segment(flow, true, now)
        }
    }

    /// Takes a segment at the end that it was sent to.
    pub(crate) fn receive(
        &mut self,
        transfer: &Transfer,
        got: Segment,
        now: u64,
        out: &mut Vec<Segment>,
    ) {
        let at_client = !got.from_client;
        if got.payload == 0 || self.reported == self.received {
            self.recent[usize::from(at_client)] = got.stamp;
        }
        if got.syn {
            out.push(Segment {
                syn: !at_client,
                ..self.segment(got.flow, at_client, now)
            });
        }
        if got.payload > 0 {
            self.received += got.payload;
            if self.received >= transfer.bytes {
                self.finished.get_or_insert(now);
            }
            // Receivers acknowledge every segment at first, and then every other.
            if self.received - self.reported > MSS || self.received < 16 * MSS {
                self.acknowledge(transfer, got.flow, now, out);
            }
        } else if at_client == transfer.upload && got.acks {
            self.established = true;
            self.on_ack(&got);
            if transfer.bbr {
                let new = || Bbr::new(transfer.rtt_ms * MS, now);
                self.bbr.get_or_insert_with(new).on_ack(self.acked, now);
            }
            self.send(transfer, got.flow, now, out);
        }
    }

    /// Sends the acknowledgement that the receiver owes, if any.
    pub(crate) fn acknowledge(
        &mut self,
        transfer: &Transfer,
        flow: usize,
        now: u64,
        out: &mut Vec<Segment>,
    ) {
        if self.reported < self.received {
            self.reported = self.received;
            out.push(Segment {
                ack: self.received,
                ..self.segment(flow, !transfer.upload, now)
            });
        }
    }

    /// Slows down, once for each window, and sends a lost segment again.
    pub(crate) fn repair(&mut self, lost: Segment, now: u64) -> Segment {
        if lost.seq >= self.recovered_at {
            self.cwnd = (self.cwnd * 0.7).max(2.0);
            (self.threshold, self.recovered_at) = (self.cwnd, self.sent);
        }
        Segment {
            seq: lost.seq,
            payload: MSS,
            ..self.segment(lost.flow, lost.from_client, now)
        }
    }

    fn on_ack(&mut self, got: &Segment) {
        if got.ack < self.acked {
            return;
        }
        let flight = ((self.sent - self.acked) / MSS) as f64;
        let newly = (got.ack - self.acked) as f64 / MSS as f64;
        self.acked = got.ack;
        self.edge = got.ack + (u64::from(got.window) << if got.syn { 0 } else { SCALE });
        if self.cwnd < self.threshold && self.cwnd < 2.0 * flight {
            self.cwnd += newly;
        } else if self.cwnd <= flight + 1.0 {
            self.cwnd += newly * (1.0 / self.cwnd).max(0.03);
        }
    }

    /// Sends what the windows and the application allow.
    pub(crate) fn send(
        &mut self,
        transfer: &Transfer,
        flow: usize,
        now: u64,
        out: &mut Vec<Segment>,
    ) {
        if !self.established || now > transfer.stop_ms * MS {
            return;
        }
        let (elapsed, chunk) = (
            now - transfer.start_ms * MS,
            (transfer.chunk_ms * MS).max(1),
        );
        let written = (elapsed + chunk - elapsed % chunk) as f64 * transfer.mbit / 8e3;
        let mut limit = self
            .edge
            .min(self.acked + self.cwnd as u64 * MSS)
            .min(written as u64);
        if let Some(bbr) = &self.bbr {
            let burst = if now < bbr.next_send { 0 } else { bbr.burst() };
            limit = (limit.min(self.acked + bbr.most_flight())).min(self.sent + burst * MSS);
        }
        while self.sent + MSS <= limit && self.sent < transfer.bytes {
            out.push(Segment {
                seq: self.sent,
                payload: MSS,
                ..self.segment(flow, transfer.upload, now)
            });
            self.sent += MSS;
            if let Some(bbr) = &mut self.bbr {
                bbr.on_send(self.sent, self.acked, now);
                self.resume = Some(bbr.next_send);
            }
        }
    }
}
