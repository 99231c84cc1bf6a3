//! The start of a TCP connection between the proxies. The server proxy sends a challenge, and the
//! player proxy answers with the player's address and a tag under each of its keys.

use std::io;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use constant_time_eq::constant_time_eq_n;
use fairlag_net::io::random_seed;
use fairlag_tunnel::{Key, Keyring};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

const MAGIC: &[u8; 3] = b"FT\x01";

type Nonce = [u8; 32];
type Tag = [u8; 16];

fn tag(key: &Key, nonce: &Nonce, player: SocketAddr) -> Tag {
    let inputs = [&nonce[..], &address_bytes(player)];
    key.derive("fairlag 1 tcp", &inputs).prefix()
}

fn address_bytes(address: SocketAddr) -> Vec<u8> {
    let ip = match address.ip() {
        IpAddr::V4(ip) => ip.to_ipv6_mapped(),
        IpAddr::V6(ip) => ip,
    };
    [&ip.octets()[..], &address.port().to_be_bytes()].concat()
}

async fn read<const N: usize>(stream: &mut TcpStream) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    stream.read_exact(&mut bytes).await?;
    Ok(bytes)
}

/// The player proxy's part.
pub(super) async fn introduce(
    stream: &mut TcpStream,
    player: SocketAddr,
    keys: &Keyring,
) -> io::Result<()> {
    if read(stream).await? != *MAGIC {
        return Err(io::Error::other("what answers is not a server proxy"));
    }
    let nonce = read(stream).await?;
    let tags = Vec::from_iter(keys.secrets().map(|key| tag(key, &nonce, player)));
    let count = [tags.len() as u8];
    let answer = [&address_bytes(player), &count[..], tags.as_flattened()].concat();
    stream.write_all(&answer).await
}

/// The server proxy's part. Returns the player's address.
pub(super) async fn challenge(stream: &mut TcpStream, keys: &Keyring) -> io::Result<SocketAddr> {
    let nonce = random_seed()?;
    stream.write_all(&[&MAGIC[..], &nonce].concat()).await?;
    let ip = Ipv6Addr::from(read::<16>(stream).await?).to_canonical();
    let player = SocketAddr::new(ip, stream.read_u16().await?);
    let ours = Vec::from_iter(keys.secrets().map(|key| tag(key, &nonce, player)));
    let mut is_authentic = false;
    for _ in 0..stream.read_u8().await? {
        let theirs = read(stream).await?;
        is_authentic |= ours.iter().any(|it| constant_time_eq_n(it, &theirs));
    }
    match is_authentic {
        true => Ok(player),
        false => Err(io::ErrorKind::PermissionDenied.into()),
    }
}
