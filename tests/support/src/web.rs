//! Downloads and uploads of a known file, by curl from nginx.

use std::fs::{self, File};
use std::io::{self, Read};
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use anyhow::{Result, ensure};
use fairlag_lab::{Host, Process, command};

use crate::{PATIENCE, wait_for_port};

/// A web server on port 80, with one file of random bytes.
pub struct Site {
    nginx: Process,
    file: PathBuf,
}

/// A download or an upload in progress.
pub struct Fetch {
    curl: Process,
    original: PathBuf,
    copy: PathBuf,
}

impl Site {
    /// Starts the server.
    pub fn start(host: &Host, bytes: u64) -> Result<Self> {
        let root = host.scratch("site");
        fs::create_dir_all(&root)?;
        let file = root.join("file");
        io::copy(
            &mut File::open("/dev/urandom")?.take(bytes),
            &mut File::create(&file)?,
        )?;
        let root = root.display();
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|module| format!("{module}_temp_path {root}/{module};"))
            .concat();
        fs::write(
            host.scratch("site/nginx.conf"),
            format!(
                "daemon off; master_process off; user root; pid {root}/pid; events {{}}
                 http {{
                     access_log off; client_max_body_size 0; {temporary}
                     server {{ listen 80; listen [::]:80; root {root}; dav_methods PUT; }}
                 }}"
            ),
        )?;
        let mut nginx = host.spawn(command(&format!("nginx -e stderr -c {root}/nginx.conf")))?;
        wait_for_port(&mut nginx, 80)?;
        Ok(Self { nginx, file })
    }

    /// Starts to download the file to `client`. `flags` are curl's.
    pub fn download(
        &self,
        client: &Host,
        address: impl Into<IpAddr>,
        flags: &str,
    ) -> Result<Fetch> {
        let copy = client.scratch(&new_name());
        let url = SocketAddr::new(address.into(), 80);
        self.curl(
            client,
            &format!("{flags} -o {} http://{url}/file", copy.display()),
            copy,
        )
    }

    /// Starts to upload the file from `client`.
    pub fn upload(&self, client: &Host, address: impl Into<IpAddr>) -> Result<Fetch> {
        let (name, url) = (new_name(), SocketAddr::new(address.into(), 80));
        let copy = self.nginx.host().scratch("site").join(&name);
        self.curl(
            client,
            &format!("-T {} http://{url}/{name}", self.file.display()),
            copy,
        )
    }

    fn curl(&self, client: &Host, arguments: &str, copy: PathBuf) -> Result<Fetch> {
        let line =
            format!("curl -q -sS --fail --globoff --noproxy * -w %{{time_total}} {arguments}");
        Ok(Fetch {
            curl: client.spawn(command(&line))?,
            original: self.file.clone(),
            copy,
        })
    }
}

fn new_name() -> String {
    static COPIES: AtomicU32 = AtomicU32::new(0);
    format!("copy-{}", COPIES.fetch_add(1, Ordering::Relaxed))
}

impl Fetch {
    /// How much of a download has come so far.
    pub fn received(&self) -> u64 {
        fs::metadata(&self.copy).map_or(0, |file| file.len())
    }

    /// Waits until so much of a download has come.
    pub fn wait_for(&self, bytes: u64) -> Result<()> {
        fairlag_lab::wait_until(&format!("{bytes} bytes have come"), PATIENCE, || {
            Ok(self.received() >= bytes)
        })
    }

    /// The curl process.
    pub fn curl(&mut self) -> &mut Process {
        &mut self.curl
    }

    /// Waits for the end, checks every byte of the copy, and returns the time that curl took.
    pub fn finish(self) -> Result<Duration> {
        let seconds = self.curl.finish(PATIENCE)?.parse()?;
        ensure!(
            fs::read(&self.copy)? == fs::read(&self.original)?,
            "the copy differs from the original"
        );
        fs::remove_file(&self.copy)?;
        Ok(Duration::from_secs_f64(seconds))
    }
}
