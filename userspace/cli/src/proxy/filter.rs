//! `--allow` and `--deny`. AF_XDP can take datagrams past the firewall, so the proxy has lists of
//! its own.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;

use fairlag_gateway::Prefix;
use ipnet::IpNet;

/// The longest prefix that has an address decides, and a denial wins a tie. An address that no
/// prefix has is permitted only if nothing is listed as allowed.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct AddressFilter {
    is_allowed: HashMap<IpNet, bool>,
    /// The lengths of the prefixes, with whether they are of IPv6.
    lengths: BTreeSet<(u8, bool)>,
    denies_others: bool,
}

impl AddressFilter {
    pub(super) fn new(allow: &[Prefix], deny: &[Prefix]) -> Self {
        let allowed = allow.iter().map(|Prefix(net)| (*net, true));
        let denied = deny.iter().map(|Prefix(net)| (*net, false));
        let is_allowed: HashMap<_, _> = allowed.chain(denied).collect();
        let length = |net: &IpNet| (net.prefix_len(), net.addr().is_ipv6());
        Self {
            lengths: is_allowed.keys().map(length).collect(),
            is_allowed,
            denies_others: !allow.is_empty(),
        }
    }

    pub(super) fn permits(&self, address: IpAddr) -> bool {
        let longest_first = self.lengths.iter().rev();
        let mut lengths = longest_first.filter(|(_, is_ipv6)| *is_ipv6 == address.is_ipv6());
        let listed = lengths.find_map(|(length, _)| {
            let net = IpNet::new(address, *length).ok()?.trunc();
            self.is_allowed.get(&net).copied()
        });
        listed.unwrap_or(!self.denies_others)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_prefix_decides() {
        let list =
            |text: &str| Vec::from_iter(text.split_whitespace().map(|it| it.parse().unwrap()));
        for (allow, deny, permitted, refused) in [
            ("", "10.0.0.0/8", "11.0.0.1", "10.1.1.1"),
            ("10.0.0.0/8", "", "10.1.1.1", "2001:db8::1"),
            ("10.0.0.0/8", "10.1.0.0/16", "10.2.1.1", "10.1.1.1"),
            ("10.1.1.1 ::/0", "10.0.0.0/8", "10.1.1.1", "10.1.1.2"),
            ("::/0 10.1.1.1", "10.1.1.1", "2001:db8::1", "10.1.1.1"),
        ] {
            let filter = AddressFilter::new(&list(allow), &list(deny));
            assert!(filter.permits(permitted.parse().unwrap()), "{permitted}");
            assert!(!filter.permits(refused.parse().unwrap()), "{refused}");
        }
    }
}
