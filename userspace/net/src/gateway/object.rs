//! The gateway's kernel object, which `build.rs` chooses for the processor.

use std::borrow::Cow;
use std::io::{self, Read};

use flate2::bufread::GzDecoder;

pub(super) static OBJECT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/gateway.o.gz"));

const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];

/// The embedded object is compressed, for a router's flash. One that a benchmark brings need not be.
pub(super) fn unpack(object: &[u8]) -> io::Result<Cow<'_, [u8]>> {
    if !object.starts_with(&GZIP_MAGIC) {
        return Ok(object.into());
    }
    let mut unpacked = Vec::new();
    GzDecoder::new(object).read_to_end(&mut unpacked)?;
    Ok(unpacked.into())
}
