//! As much HTTP as `--metrics` and `--web` need. Each connection carries one request.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr};
use std::sync::Arc;

use anyhow::Context;
use socket2::{Domain, Socket, Type};

/// Room for a browser's headers.
const MAX_REQUEST: usize = 8192;

/// A browser sends about twenty headers, and each proxy on the way adds a few.
const MAX_HEADERS: usize = 64;

/// After the answer, up to this much of a request body is read and discarded. No route takes a
/// body.
const MAX_DISCARDED_BYTES: u64 = 1 << 16;

pub(super) const TEXT: &str = "text/plain; charset=utf-8";

pub(super) struct Request {
    method: String,
    /// The target, without its query.
    pub(super) path: String,
    /// The `Host` header, if there is exactly one.
    pub(super) host: Option<String>,
}

#[derive(Clone)]
pub(super) struct Response {
    /// The status line's code and words.
    code: &'static str,
    content_type: &'static str,
    body: Arc<str>,
}

impl Response {
    pub(super) fn ok(content_type: &'static str, body: &str) -> Self {
        Self {
            code: "200 OK",
            content_type,
            body: body.into(),
        }
    }

    pub(super) fn text(code: &'static str, line: &str) -> Self {
        Self {
            code,
            ..Self::ok(TEXT, &format!("{line}\n"))
        }
    }

    pub(super) fn unavailable(why: &str) -> Self {
        Self::text("503 Service Unavailable", why)
    }
}

/// Binds the address that was given to `flag`.
pub(super) fn bind(address: SocketAddr, flag: &str) -> anyhow::Result<Socket> {
    let attempt = || {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        socket.set_reuse_address(true)?;
        if address.is_ipv6() {
            socket.set_only_v6(false)?;
        }
        socket.bind(&address.into())?;
        // With `SO_REUSEADDR`, another process can bind the same port until we listen on it.
        socket.listen(1).map(|()| socket)
    };
    attempt().with_context(|| format!("cannot serve HTTP on {address} (give {flag} another)"))
}

/// Reads a GET or a HEAD, and sends what `route` gives for it, with the lines of `headers`.
pub(super) fn answer(
    mut client: &Socket,
    headers: &str,
    route: impl FnOnce(&Request) -> Response,
) -> io::Result<()> {
    let request = read_request(client)?;
    let response = match &request {
        None => Response::text(
            "400 Bad Request",
            "this is not an HTTP request of up to 8 kB",
        ),
        Some(request) if request.method != "GET" && request.method != "HEAD" => {
            Response::text("405 Method Not Allowed", "use GET")
        }
        Some(request) => route(request),
    };
    let head = format!(
        "HTTP/1.1 {}\r\nContent-Type: {}\r\nContent-Length: {}\r\n{headers}\
         X-Content-Type-Options: nosniff\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n",
        response.code,
        response.content_type,
        response.body.len()
    );
    client.write_all(head.as_bytes())?;
    if request.is_none_or(|request| request.method != "HEAD") {
        client.write_all(response.body.as_bytes())?;
    }
    // Closing with bytes unread would reset the connection, and the client could lose the answer.
    client.shutdown(Shutdown::Write)?;
    io::copy(&mut client.take(MAX_DISCARDED_BYTES), &mut io::sink()).map(drop)
}

/// The request, if it is well-formed.
fn read_request(mut client: impl Read) -> io::Result<Option<Request>> {
    let mut bytes = [0; MAX_REQUEST];
    let mut length = 0;
    loop {
        let added = client.read(&mut bytes[length..])?;
        length += added;
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(&bytes[..length]) {
            Ok(httparse::Status::Complete(_)) => return Ok(Request::new(&request)),
            Ok(httparse::Status::Partial) if added > 0 && length < MAX_REQUEST => {}
            _ => return Ok(None),
        }
    }
}

impl Request {
    fn new(parsed: &httparse::Request) -> Option<Self> {
        let headers = parsed.headers.iter();
        let mut hosts = headers.filter(|it| it.name.eq_ignore_ascii_case("host"));
        let host = hosts.next().filter(|_| hosts.next().is_none());
        Some(Self {
            method: parsed.method?.into(),
            path: parsed.path?.split('?').next()?.into(),
            host: host.map(|it| String::from_utf8_lossy(it.value).into()),
        })
    }
}
