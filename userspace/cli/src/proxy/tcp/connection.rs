//! One TCP connection: who may have it, where it leads, and the copying of its bytes.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use fairlag_core::Limits;
use fairlag_core::internal::Census;
use fairlag_proxy::internal::{Transport, can_be_transparent, emit_proxy_header, preferred_source};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncWriteExt, copy_bidirectional};
use tokio::net::{TcpSocket, TcpStream};
use tokio::time::timeout;

use super::{GameSide, TcpPlan, TcpStats, greeting, lock};

/// How long the greeting and the onward connection may each take: room for three lost SYNs.
const SETUP_TIMEOUT: Duration = Duration::from_secs(10);

/// An idle connection is probed after this long, so that one whose peer has vanished ends.
const KEEPALIVE: Duration = Duration::from_secs(60);

/// What became of a connection that was accepted.
pub(super) enum Outcome {
    Forwarded,
    Denied,
    /// It did not come from a player proxy that has the key.
    Forged,
    TooMany(String),
    Failed(String),
}

impl Outcome {
    pub(super) fn name(&self) -> &'static str {
        match self {
            Self::Forwarded => "forwarded",
            Self::Denied => "denied",
            Self::Forged => "forged",
            Self::TooMany(_) => "too_many",
            Self::Failed(_) => "failed",
        }
    }
}

/// Counts one match's connections.
#[derive(Clone, Default)]
pub(super) struct Admissions {
    players: Arc<Mutex<Census>>,
    /// Those at a server proxy that have yet to prove themselves, which must not use up the rest.
    strangers: Arc<Mutex<Census>>,
}

/// A place in a census, which is given up when this is dropped.
struct Admission<'a>(&'a Mutex<Census>, IpAddr);

impl<'a> Admission<'a> {
    fn new(census: &'a Mutex<Census>, address: IpAddr, limits: &Limits) -> Result<Self, Outcome> {
        let mut counted = lock(census);
        counted.check(address, limits).map_err(|event| {
            let advice = event.advice().unwrap_or_default();
            Outcome::TooMany(format!("TCP from {address}: {advice}"))
        })?;
        counted.add(address);
        Ok(Self(census, address))
    }
}

impl Drop for Admission<'_> {
    fn drop(&mut self) {
        lock(self.0).remove(self.1);
    }
}

/// A stream that is reset when it is dropped, unless it has ended in good order. Otherwise a
/// transfer that was cut short would look complete.
struct Leg {
    stream: TcpStream,
    has_ended: bool,
}

impl Leg {
    fn new(stream: TcpStream) -> Self {
        // These fail only on a connection that is broken, which the next read reports.
        let _ = stream.set_nodelay(true);
        let _ = SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE));
        Self {
            stream,
            has_ended: false,
        }
    }
}

impl Drop for Leg {
    fn drop(&mut self) {
        if !self.has_ended {
            let _ = SockRef::from(&self.stream).set_linger(Some(Duration::ZERO));
        }
    }
}

pub(super) async fn serve(
    stream: TcpStream,
    peer: SocketAddr,
    plan: Arc<TcpPlan>,
    admissions: Admissions,
    stats: TcpStats,
) {
    let mut near = Leg::new(stream);
    match set_up(&mut near.stream, peer, &plan, &admissions).await {
        Ok((mut far, _admission)) => {
            stats.record(Outcome::Forwarded);
            let copied = copy_bidirectional(&mut near.stream, &mut far.stream).await;
            near.has_ended = copied.is_ok();
            far.has_ended = copied.is_ok();
        }
        Err(outcome) => stats.record(outcome),
    }
}

async fn in_time<T>(step: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    timeout(SETUP_TIMEOUT, step).await?
}

async fn set_up<'a>(
    near: &mut TcpStream,
    peer: SocketAddr,
    plan: &TcpPlan,
    admissions: &'a Admissions,
) -> Result<(Leg, Admission<'a>), Outcome> {
    if !plan.filter.permits(peer.ip()) {
        return Err(Outcome::Denied);
    }
    let player = if plan.game.is_some() {
        let _stranger = Admission::new(&admissions.strangers, peer.ip(), &Limits::default())?;
        let greeted = in_time(greeting::challenge(near, &plan.keys)).await;
        greeted.map_err(|_| Outcome::Forged)?
    } else {
        peer
    };
    let admission = Admission::new(&admissions.players, player.ip(), &plan.limits)?;
    let (far, advice) = match &plan.game {
        Some(game) => (
            in_time(call_game(plan.remote, game, player, peer)).await,
            "check that the game listens on TCP",
        ),
        None => (
            in_time(call_server_proxy(plan, player)).await,
            "give the server proxy --tcp too",
        ),
    };
    let remote = plan.remote;
    let explain = |error| format!("cannot pass TCP on to {remote} ({advice}): {error}");
    let far = far.map_err(|error| Outcome::Failed(explain(error)))?;
    Ok((far, admission))
}

async fn call_server_proxy(plan: &TcpPlan, player: SocketAddr) -> io::Result<Leg> {
    let mut leg = Leg::new(TcpStream::connect(plan.remote).await?);
    greeting::introduce(&mut leg.stream, player, &plan.keys).await?;
    Ok(leg)
}

/// Connects from the address that the player's datagrams come from.
async fn call_game(
    address: SocketAddr,
    game: &GameSide,
    player: SocketAddr,
    via: SocketAddr,
) -> io::Result<Leg> {
    let socket = match address {
        SocketAddr::V4(_) => TcpSocket::new_v4()?,
        SocketAddr::V6(_) => TcpSocket::new_v6()?,
    };
    let source = if game.transparent && can_be_transparent(player, via.ip(), address) {
        match address {
            SocketAddr::V4(_) => SockRef::from(&socket).set_ip_transparent_v4(true)?,
            SocketAddr::V6(_) => SockRef::from(&socket).set_ip_transparent_v6(true)?,
        }
        Some(player.ip())
    } else {
        preferred_source(player.ip(), &game.sources)
    };
    if let Some(source) = source {
        socket.bind(SocketAddr::new(source, 0))?;
    }
    let mut leg = Leg::new(socket.connect(address).await?);
    if game.proxy_protocol {
        let mut header = Vec::new();
        emit_proxy_header(Transport::Stream, player, address, &mut header);
        leg.stream.write_all(&header).await?;
    }
    Ok(leg)
}
