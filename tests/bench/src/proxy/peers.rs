//! One hop of each of the UDP proxies that fairlag is measured beside.

use std::net::SocketAddr;
use std::process::Command;
use std::{env, fs};

use anyhow::Result;
use fairlag_test_support::{Host, PATIENCE, Process, attached, command, wait_for_port, wait_until};

/// With fairlag's socket buffers, and no log.
pub(super) fn nginx(host: &Host, port: u16, upstream: SocketAddr, workers: u8) -> Result<Process> {
    let config = host.scratch("nginx.conf");
    let text = format!(
        "load_module /usr/lib/nginx/modules/ngx_stream_module.so;
         daemon off; pid {pid}; worker_processes {workers}; worker_rlimit_nofile 4096;
         events {{ worker_connections 4096; multi_accept on; }}
         stream {{ server {{ listen {port} udp reuseport rcvbuf=4m sndbuf=4m; proxy_pass {upstream}; }} }}",
        pid = host.scratch("nginx.pid").display(),
    );
    fs::write(&config, text)?;
    let mut nginx = host.spawn(command(&format!("nginx -e stderr -c {}", config.display())))?;
    wait_for_port(&mut nginx, port)?;
    Ok(nginx)
}

/// `$QUILKIN`, which scripts/bench installs, on io_uring or in its XDP mode. It has no filter.
pub(super) fn quilkin(
    host: &Host,
    port: u16,
    upstream: SocketAddr,
    workers: u8,
    xdp: bool,
) -> Result<Process> {
    let mut quilkin = Command::new(env::var_os("QUILKIN").unwrap_or("quilkin".into()));
    let mut flags = format!(
        "--admin.enabled=false --provider.static.endpoints {upstream} \
         --service.udp --service.udp.port {port} --service.udp.workers {workers}"
    );
    if xdp {
        // As many frames as fairlag has, and more.
        flags += " --service.udp.xdp --service.udp.xdp.network-interface eth0 \
                  --service.udp.xdp.memory-limit 16777216";
    }
    quilkin.args(flags.split_whitespace());
    let mut quilkin = host.spawn(quilkin)?;
    if xdp {
        wait_until("Quilkin has attached", PATIENCE, || {
            quilkin.ensure_running()?;
            Ok(!attached(host, "eth0")?.is_empty())
        })?;
    } else {
        wait_for_port(&mut quilkin, port)?;
    }
    Ok(quilkin)
}
