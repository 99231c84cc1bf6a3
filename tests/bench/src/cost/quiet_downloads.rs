//! Endless CUBIC downloads whose ends take little CPU. iperf3 looks at all of its sockets for each
//! frame, which costs more than any router does.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::Result;
use fairlag_test_support::Host;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::socket::setsockopt;
use nix::sys::socket::sockopt::TcpCongestion;

/// One thread visits each download in turn, at this pace whatever they carry.
const VISIT: Duration = Duration::from_micros(200);
/// More than a download moves between two visits.
const CHUNK: usize = 32_000;
/// The least, first and largest buffer. With so much room, unread data delays no acknowledgement.
const BUFFERS: &str = "4096 2000000 4000000";

/// Dropping this ends them.
pub(super) struct QuietDownloads(Option<(Sender<()>, JoinHandle<()>)>);

impl QuietDownloads {
    pub(super) fn start(
        server: &Host,
        address: Ipv4Addr,
        client: &Host,
        flows: u32,
    ) -> Result<Self> {
        let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
        setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files)?;
        server.sysctl("net.ipv4.tcp_notsent_lowat", &CHUNK.to_string())?;
        server.sysctl("net.ipv4.tcp_wmem", BUFFERS)?;
        client.sysctl("net.ipv4.tcp_rmem", BUFFERS)?;
        let listener = server.enter(|| TcpListener::bind((address, 0)))?;
        setsockopt(&listener, TcpCongestion, &"cubic".into())?;
        let address = listener.local_addr()?;
        let (stop, stopped) = channel();
        let connect = |_| {
            let pair = [TcpStream::connect(address)?, listener.accept()?.0];
            pair.iter().try_for_each(|it| it.set_nonblocking(true))?;
            Ok(pair)
        };
        let pairs = client.enter(|| (0..flows).map(connect).collect::<io::Result<Vec<_>>>())?;
        let thread = thread::spawn(move || {
            let mut chunk = vec![0; CHUNK];
            while stopped.recv_timeout(VISIT * flows) == Err(RecvTimeoutError::Timeout) {
                for [mut receiver, mut sender] in pairs.iter().map(<[_; 2]>::each_ref) {
                    while receiver.read(&mut chunk).is_ok_and(|read| read == CHUNK) {}
                    let _ = sender.write(&chunk);
                }
            }
        });
        Ok(Self(Some((stop, thread))))
    }
}

impl Drop for QuietDownloads {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}
