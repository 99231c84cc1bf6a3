//! Reads the names of devices from the lease files of dnsmasq, odhcpd, ISC dhcpd and Kea.
//!
//! Each device has chosen its own name, so a name is any text, and is only cut to length here.

use std::fs::File;
use std::io::{self, Read};
use std::net::IpAddr;
use std::path::Path;

use fairlag_gateway::Mac;

use crate::output::shorten;

/// Where those servers keep their leases on OpenWrt, Debian, Fedora and Pi-hole.
pub(super) const USUAL_FILES: [&str; 9] = [
    "/tmp/dhcp.leases",
    "/tmp/hosts/odhcpd",
    "/tmp/odhcpd.leases",
    "/var/lib/misc/dnsmasq.leases",
    "/var/lib/dnsmasq/dnsmasq.leases",
    "/etc/pihole/dhcp.leases",
    "/var/lib/dhcp/dhcpd.leases",
    "/var/lib/dhcpd/dhcpd.leases",
    "/var/lib/kea/kea-leases4.csv",
];

/// This holds over 10,000 leases in the longest of the formats.
const MAX_BYTES: u64 = 4 << 20;

/// The longest label that DNS allows.
const LONGEST_NAME: usize = 63;

#[derive(Debug, PartialEq)]
pub(super) struct Lease {
    pub(super) address: IpAddr,
    /// DHCPv6 does not tell it.
    pub(super) mac: Option<Mac>,
    pub(super) name: String,
}

impl Lease {
    fn new(address: &str, mac: &str, name: &str) -> Option<Self> {
        let address = address.split('/').next()?.parse().ok()?;
        // dnsmasq and odhcpd write these where a device gave no name.
        (!["", "*", "-"].contains(&name)).then(|| Self {
            address,
            mac: mac.parse().ok(),
            name: shorten(name, LONGEST_NAME),
        })
    }
}

pub(super) fn open(path: &Path) -> io::Result<File> {
    let metadata = path.metadata()?;
    // Opening a pipe would wait for a writer.
    if !metadata.is_file() || metadata.len() > MAX_BYTES {
        return Err(io::Error::other("it is not a plain file of up to 4 MB"));
    }
    File::open(path)
}

/// The leases that have a name, oldest first. Lines that are not understood are passed over, since
/// the server may be writing the file just now.
pub(super) fn read(path: &Path) -> io::Result<Vec<Lease>> {
    let mut bytes = Vec::new();
    open(path)?.take(MAX_BYTES).read_to_end(&mut bytes)?;
    Ok(parse(&String::from_utf8_lossy(&bytes)))
}

fn parse(text: &str) -> Vec<Lease> {
    let mut leases = Vec::new();
    // The address and the MAC address of the block of ISC's that is being read.
    let mut block = ("", "");
    for line in text.lines().map(|it| it.trim_matches('\u{feff}').trim()) {
        let words = Vec::from_iter(line.trim_end_matches(';').split_whitespace());
        match words[..] {
            ["lease", address, "{"] => block = (address, ""),
            ["hardware", "ethernet", mac] => block.1 = mac,
            ["client-hostname", ..] => {
                let name = line.split('"').nth(1).unwrap_or_default();
                leases.extend(Lease::new(block.0, block.1, name));
            }
            ["#", _, id, kind, name, _, _, _, ref addresses @ ..] => {
                let mac = if kind == "ipv4" {
                    with_colons(id)
                } else {
                    String::new()
                };
                leases.extend(addresses.iter().filter_map(|it| Lease::new(it, &mac, name)));
            }
            [expiry, mac, address, name, _] if expiry.parse::<u64>().is_ok() => {
                leases.extend(Lease::new(address, mac, name));
            }
            _ => {
                if let [address, mac, _, _, _, _, _, _, name, ..] =
                    Vec::from_iter(line.split(','))[..]
                {
                    leases.extend(Lease::new(address, mac, name.trim_end_matches('.')));
                }
            }
        }
    }
    leases
}

/// odhcpd writes a MAC address as twelve digits.
fn with_colons(digits: &str) -> String {
    let pairs = digits.as_bytes().chunks(2).map(String::from_utf8_lossy);
    Vec::from_iter(pairs).join(":")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_servers_format_gives_the_same_lease() {
        for text in [
            "1767225600 02:00:5e:10:00:01 192.168.1.20 laptop 01:02:00:5e:10:00:01\r\n\
             1767225600 02:00:5e:10:00:02 192.168.1.21 * *\nduid 00:01:00:01\n17672",
            "# br-lan 02005e100001 ipv4 laptop 1767225600 14 32 192.168.1.20/32\n\
             192.168.1.20\tlaptop.lan\tlaptop\n",
            "lease 192.168.1.9 {\n  hardware ethernet 02:00:5e:10:00:09;\n}\n\
             lease 192.168.1.20 {\n  binding state active;\n  \
             hardware ethernet 02:00:5e:10:00:01;\n  client-hostname \"laptop\";\n}\n",
            "address,hwaddr,client_id,valid_lifetime,expire,subnet_id,fqdn_fwd,fqdn_rev,hostname\n\
             192.168.1.20,02:00:5e:10:00:01,,3600,1767225600,1,0,0,laptop.,0,,0\n",
        ] {
            let expected = Lease::new("192.168.1.20", "02:00:5e:10:00:01", "laptop");
            assert_eq!(parse(text), [expected.unwrap()], "{text}");
        }
    }

    #[test]
    fn a_lease_of_dhcpv6_has_no_mac() {
        for text in [
            "1767225600 1234 fd00::20 phone 00:01:00:01:aa:bb",
            "# br-lan 00010001aabb 4d2 phone 1767225600 20 128 fd00::20/128",
        ] {
            assert_eq!(parse(text), [Lease::new("fd00::20", "", "phone").unwrap()]);
        }
    }
}
