//! The choice between AF_XDP and sockets, and the report of how it came out.

use std::fmt;
use std::net::IpAddr;

use anyhow::bail;
use fairlag_net::io::{Attachment, Io, SocketIo, Steering, tune_process};
use serde::{Deserialize, Serialize};

/// Which back end carries the datagrams.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum IoChoice {
    /// AF_XDP where a driver has native XDP, or else sockets
    #[default]
    Auto,
    /// AF_XDP, or fail
    Xdp,
    /// Ordinary UDP sockets
    Socket,
}

/// One [`Io`] for each thread, the XDP programs that feed them, and what `status` says of it.
type Opened = (Vec<Box<dyn Io>>, Option<Steering>, Backend);

impl IoChoice {
    /// Sets up `count` threads' I/O, on the interfaces that have `local` or lead to `remote`.
    pub(crate) fn open(
        self,
        local: &[IpAddr],
        remote: &[IpAddr],
        count: usize,
    ) -> anyhow::Result<Opened> {
        tune_process();
        let attach = || Steering::attach(local, remote, count, self == Self::Xdp);
        let mut ios: Vec<Box<dyn Io>> = Vec::new();
        let (steering, backend) = match (self != Self::Socket).then(attach) {
            Some(Ok((steering, xdp))) => {
                ios.extend(xdp.into_iter().map(|io| Box::new(io) as Box<dyn Io>));
                let backend = Backend::xdp(steering.attachments());
                (Some(steering), backend)
            }
            Some(Err(cause)) if self == Self::Xdp => {
                bail!("cannot use AF_XDP: {cause}; mend that, or use --io socket")
            }
            Some(Err(cause)) => (None, Backend::socket(Some(cause.to_string()))),
            None => (None, Backend::socket(None)),
        };
        while ios.len() < count {
            ios.push(Box::new(SocketIo::new()?));
        }
        Ok((ios, steering, backend))
    }
}

/// The back end that is really in use.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Backend {
    /// `xdp` or `socket`.
    io: String,
    /// Why `auto` did not choose AF_XDP.
    fallback: Option<String>,
    interfaces: Vec<Interface>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Interface {
    name: String,
    /// `native` or `generic`.
    mode: String,
    zero_copy: bool,
    queues: usize,
}

impl Backend {
    fn xdp(attachments: &[Attachment]) -> Self {
        let interface = |it: &Attachment| Interface {
            name: it.interface.clone(),
            mode: if it.native { "native" } else { "generic" }.into(),
            zero_copy: it.zero_copy,
            queues: it.queues,
        };
        Self {
            io: "xdp".into(),
            fallback: None,
            interfaces: attachments.iter().map(interface).collect(),
        }
    }

    fn socket(fallback: Option<String>) -> Self {
        Self {
            io: "socket".into(),
            fallback,
            interfaces: Vec::new(),
        }
    }
}

impl fmt::Display for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.io)?;
        for Interface {
            name,
            mode,
            zero_copy,
            queues,
        } in &self.interfaces
        {
            let copy = if *zero_copy { "zero-copy" } else { "copy" };
            let plural = if *queues == 1 { "" } else { "s" };
            write!(f, " ({name}: {mode}, {copy}, {queues} queue{plural})")?;
        }
        self.fallback
            .iter()
            .try_for_each(|why| write!(f, " (no AF_XDP: {why})"))
    }
}
