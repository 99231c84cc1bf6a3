//! The header of version 2 of HAProxy's PROXY protocol, which tells a server who its client is.

use std::net::{IpAddr, SocketAddr};

use crate::message::mapped;

const SIGNATURE: &[u8; 12] = b"\r\n\r\n\0\r\nQUIT\n";

/// Version 2, and the command PROXY.
const VERSION_AND_COMMAND: u8 = 0x21;

const INET: u8 = 0x10;
const INET6: u8 = 0x20;

/// What the client speaks.
#[derive(Clone, Copy, Debug)]
pub enum Transport {
    /// TCP.
    Stream = 1,
    /// UDP.
    Datagram = 2,
}

/// Appends the header. It has one IP version for both addresses, which is the client's. A server
/// of the other version is given in its mapped form, or as 0.0.0.0.
pub fn emit_proxy_header(
    transport: Transport,
    client: SocketAddr,
    server: SocketAddr,
    out: &mut Vec<u8>,
) {
    let mut emit = |family: u8, from: &[u8], to: &[u8]| {
        let ports = [client.port(), server.port()].map(u16::to_be_bytes);
        let ports = ports.as_flattened();
        out.extend_from_slice(SIGNATURE);
        out.extend([VERSION_AND_COMMAND, family | transport as u8]);
        out.extend(((from.len() + to.len() + ports.len()) as u16).to_be_bytes());
        out.extend(from.iter().chain(to).chain(ports));
    };
    match (client.ip(), server.ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => emit(INET, &from.octets(), &to.octets()),
        (IpAddr::V4(from), IpAddr::V6(_)) => emit(INET, &from.octets(), &[0; 4]),
        (IpAddr::V6(from), to) => emit(INET6, &from.octets(), &mapped(to).octets()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn header_has_these_bytes() {
        let v6 = "20010db8000000000000000000000001 00000000000000000000ffff7f000001";
        for (client, server, rest) in [
            ("192.0.2.1:8080", "127.0.0.1:9", "12 000c c0000201 7f000001"),
            ("192.0.2.1:8080", "[::1]:9", "12 000c c0000201 00000000"),
            (
                "[2001:db8::1]:8080",
                "127.0.0.1:9",
                &format!("22 0024 {v6}"),
            ),
        ] {
            let mut bytes = Vec::new();
            let (client, server) = (client.parse().unwrap(), server.parse().unwrap());
            emit_proxy_header(Transport::Datagram, client, server, &mut bytes);
            let expected = format!("0d0a0d0a000d0a515549540a 21 {rest} 1f90 0009");
            assert_eq!(hex::encode(bytes), expected.replace(' ', ""));
        }
    }
}
