//! Adverts: what each relay tells all the others. They come in pages, each of which is replaced as
//! a whole. One page is the relay's profile, and the rest list the regions in which it has
//! subscribers.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, BufMut};
use fairlag_client::internal::{Parsed, Put, RelayId, Take};
use fairlag_client::{Malformed, Region};

use super::own_addresses::MAX_ADDRESSES;

/// The number of pages, the profile included. The regions are spread over eight, so that when a
/// player moves, its relay has to repeat only a small part of them.
pub(super) const PAGES: usize = 9;

/// The number of the page that holds the profile.
pub(super) const PROFILE_PAGE: u8 = 0;

/// The most bytes of a name that are advertised. It is enough for one label of a host name.
const MAX_NAME: usize = 64;

/// The first release has room for one address in a profile, and reads links up to the end. So further
/// addresses follow as links to ids that begin with these bytes. Such ids sort last, no relay has
/// one, and so that release ignores them. Each entry carries six bytes of an address.
const ADDRESS_MARK: [u8; 6] = [0xff; 6];

/// The bytes of an entry in the list of links.
const LINK_LEN: usize = 8 + 4;

/// Tells apart the periods for which one relay is in one region. Each term has a stream of events
/// of its own. Terms and the versions of pages come from one counter, so comparing the two shows
/// whether a page was written before or after a term began.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Term(pub(crate) u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct PageId {
    pub(crate) relay: RelayId,
    pub(super) number: u8,
}

impl PageId {
    /// The page on which `relay` would list `region`.
    pub(crate) fn of(relay: RelayId, region: Region) -> Self {
        let number = 1 + (region.0 % (PAGES as u32 - 1)) as u8;
        Self { relay, number }
    }

    pub(super) fn is_profile(self) -> bool {
        self.number == PROFILE_PAGE
    }

    /// Appends the id and a version. They begin an advert, and also acknowledge it.
    pub(super) fn emit(self, version: u32, out: &mut Vec<u8>) {
        out.put_u64(self.relay.0);
        out.put_u8(self.number);
        out.put_u32(version);
    }

    /// Takes an id and a version off the front of `bytes`.
    pub(super) fn parse(bytes: &mut &[u8]) -> Parsed<(Self, u32)> {
        let relay = RelayId(bytes.try_get_u64()?);
        let number = bytes.try_get_u8()?;
        if usize::from(number) >= PAGES {
            return Err(Malformed);
        }
        Ok((Self { relay, number }, bytes.try_get_u32()?))
    }
}

#[derive(Clone)]
pub(super) struct Page {
    pub(super) version: u32,
    pub(super) body: Arc<[u8]>,
}

impl Page {
    /// The body of a page that lists these regions, which must be sorted.
    pub(super) fn list(regions: impl Iterator<Item = (Region, Term)>) -> Arc<[u8]> {
        let words = regions.flat_map(|(region, term)| [region.0, term.0]);
        words.flat_map(u32::to_be_bytes).collect()
    }

    /// The term with which this page lists `region`, if it does.
    pub(super) fn term(&self, region: Region) -> Option<Term> {
        let (entries, _) = self.body.as_chunks::<8>();
        let at = entries.binary_search_by_key(&region.0, |entry| entry.as_slice().get_u32());
        at.ok().map(|at| Term((&entries[at][4..]).get_u32()))
    }
}

/// A new version of a page.
pub(super) struct Advert {
    pub(super) id: PageId,
    pub(super) page: Page,
    /// What the page says, if it is the profile.
    pub(super) profile: Option<Profile>,
}

impl Advert {
    pub(super) fn parse(id: PageId, version: u32, body: &[u8]) -> Parsed<Self> {
        let profile = id.is_profile().then(|| Profile::parse(body)).transpose()?;
        let page = Page {
            version,
            body: body.into(),
        };
        Ok(Self { id, page, profile })
    }
}

/// One of a relay's links in the mesh.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct MeshLink {
    pub(super) to: RelayId,
    pub(super) cost: Duration,
}

/// What a relay says of itself.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Profile {
    pub(super) name: String,
    /// Where other relays may be able to connect to it, the likeliest first.
    pub(super) addresses: Vec<SocketAddr>,
    /// The mean time that events take to reach it from the slowest other relay.
    pub(super) slowest_stream: Duration,
    /// Its links in the mesh, sorted by the id at the other end.
    pub(super) links: Vec<MeshLink>,
}

impl Profile {
    pub(super) fn to_body(&self) -> Arc<[u8]> {
        let name = &self.name[..self.name.floor_char_boundary(MAX_NAME)];
        let mut out = vec![name.len() as u8];
        out.put_slice(name.as_bytes());
        let first = self.addresses.first().copied();
        out.put_address(first.unwrap_or(([0; 4], 0).into()));
        out.put_duration(self.slowest_stream);
        for link in &self.links {
            out.put_u64(link.to.0);
            out.put_duration(link.cost);
        }
        let mut further = Vec::new();
        for address in self.addresses.iter().skip(1) {
            further.put_address(*address);
        }
        for part in further.chunks(LINK_LEN - ADDRESS_MARK.len()) {
            out.put_slice(&ADDRESS_MARK);
            out.put_slice(part);
        }
        out.into()
    }

    pub(super) fn parse(mut bytes: &[u8]) -> Parsed<Self> {
        let length = bytes.try_get_u8()?;
        let name = String::from_utf8_lossy(bytes.slice(length.into())?).into();
        let mut addresses = vec![bytes.address()?];
        let slowest_stream = bytes.duration()?;
        let mut links = Vec::new();
        let mut further = Vec::new();
        for mut entry in bytes.all(|it| it.slice(LINK_LEN))? {
            match entry.strip_prefix(&ADDRESS_MARK) {
                Some(part) => further.extend_from_slice(part),
                None => links.push(MeshLink {
                    to: RelayId(entry.try_get_u64()?),
                    cost: entry.duration()?,
                }),
            }
        }
        addresses.extend(further.as_slice().all(Take::address)?);
        addresses.retain(|address| address.port() != 0);
        addresses.truncate(MAX_ADDRESSES);
        Ok(Self {
            name,
            addresses,
            slowest_stream,
            links,
        })
    }

    pub(super) fn cost_to(&self, id: RelayId) -> Option<Duration> {
        let at = self.links.binary_search_by_key(&id, |link| link.to);
        at.ok().map(|at| self.links[at].cost)
    }
}
