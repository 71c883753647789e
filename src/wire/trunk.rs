//! The header under which packets cross between the nodes of a cluster. The format is our own.
//!
//! ```text
//! | type: 1 | stream tag: 8 | MAC: 11 | the packet, unchanged |
//! ```
//!
//! The type's first two bits are set, which RTP and RTCP would read as version 3. The MAC is the
//! start of an HMAC-SHA-256 over all the rest.

use std::net::{Ipv6Addr, SocketAddr};

use ring::hmac;
use subtle::ConstantTimeEq;

use super::MediaKind;

pub const HEADER_LEN: usize = 20;
/// The least value of a trunk packet's first octet.
pub const MARK: u8 = 0xc0;
/// Where the MAC begins.
const MAC_AT: usize = 9;
/// Linux drops what claims to come from a multicast address, so no real source has this prefix.
const SOURCE_PREFIX: u64 = 0xff0f_0000_0000_0000;

/// Names the stream of one member of one group, as one node takes it in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct StreamTag(u64);

impl StreamTag {
    /// The address that stands for the transmitter on the other nodes.
    pub fn source(self) -> SocketAddr {
        let bits = u128::from(SOURCE_PREFIX) << 64 | u128::from(self.0);
        (Ipv6Addr::from_bits(bits), 1).into()
    }
}

/// What follows the header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cargo {
    Rtp,
    /// The transmitter's RTCP, which came to its node's RTCP port.
    Report,
    /// The same, which came to the RTP port.
    MuxedReport,
    /// A [`Feedback`] for the transmitter's node.
    Feedback,
}

impl Cargo {
    const ALL: [Self; 4] = [Self::Rtp, Self::Report, Self::MuxedReport, Self::Feedback];
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub cargo: Cargo,
    pub kind: MediaKind,
    pub tag: StreamTag,
}

/// Why a datagram is not taken as a trunk packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rejection {
    /// It is too short, or of an unknown type.
    Malformed,
    /// It was not made with this key, or has been changed since.
    Forged,
}

pub fn is_marked(datagram: &[u8]) -> bool {
    datagram.first().is_some_and(|&first| first >= MARK)
}

/// What all nodes of a cluster seal their trunk packets with.
#[derive(Debug)]
pub struct Key(hmac::Key);

impl Key {
    pub fn new(bytes: &[u8; 32]) -> Self {
        Self(hmac::Key::new(hmac::HMAC_SHA256, bytes))
    }

    /// It is keyed, so that nobody can choose names whose streams would be taken for another's.
    pub fn tag(&self, group: &str, member: &str, node: &str) -> StreamTag {
        let mut context = hmac::Context::with_key(&self.0);
        // A length starts with zeros, which no packet does, so a tag gives away no packet's MAC.
        for name in [group, member, node] {
            context.update(&(name.len() as u64).to_be_bytes());
            context.update(name.as_bytes());
        }
        let mut tag = [0; 8];
        tag.copy_from_slice(&context.sign().as_ref()[..8]);
        StreamTag(u64::from_be_bytes(tag))
    }

    /// The octets that go before `packet`.
    pub fn seal(&self, header: Header, packet: &[u8]) -> [u8; HEADER_LEN] {
        let mut bytes = [0; HEADER_LEN];
        bytes[0] = MARK | (header.cargo as u8) << 1 | header.kind as u8;
        bytes[1..MAC_AT].copy_from_slice(&header.tag.0.to_be_bytes());
        let mut context = hmac::Context::with_key(&self.0);
        context.update(&bytes[..MAC_AT]);
        context.update(packet);
        bytes[MAC_AT..].copy_from_slice(&context.sign().as_ref()[..HEADER_LEN - MAC_AT]);
        bytes
    }

    /// Checks a datagram. Its packet begins at [`HEADER_LEN`].
    pub fn open(&self, datagram: &[u8]) -> Result<Header, Rejection> {
        let (header, sealed, packet) = split(datagram).ok_or(Rejection::Malformed)?;
        match self.seal(header, packet)[..].ct_eq(sealed).into() {
            true => Ok(header),
            false => Err(Rejection::Forged),
        }
    }
}

fn split(datagram: &[u8]) -> Option<(Header, &[u8], &[u8])> {
    let (sealed, packet) = datagram.split_at_checked(HEADER_LEN)?;
    let kinds = usize::from(sealed[0].checked_sub(MARK)?);
    let header = Header {
        cargo: *Cargo::ALL.get(kinds >> 1)?,
        kind: MediaKind::ALL[kinds & 1],
        tag: StreamTag(u64::from_be_bytes(*sealed[1..].first_chunk()?)),
    };
    Some((header, sealed, packet))
}

/// RTCP or SRTCP from a node that receives a stream, after that node's name and its length.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Feedback<'a> {
    /// At most 255 octets.
    pub node: &'a str,
    pub rtcp: &'a [u8],
}

impl<'a> Feedback<'a> {
    pub fn parse(packet: &'a [u8]) -> Option<Self> {
        let (&len, rest) = packet.split_first()?;
        let (node, rtcp) = rest.split_at_checked(len.into())?;
        let node = str::from_utf8(node).ok()?;
        Some(Self { node, rtcp })
    }

    pub fn to_bytes(self) -> Vec<u8> {
        [&[self.node.len() as u8], self.node.as_bytes(), self.rtcp].concat()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::{rtcp, rtp};

    fn sealed(key: &Key, cargo: Cargo, kind: MediaKind) -> (Header, Vec<u8>) {
        let tag = key.tag("g", "m", "a");
        let header = Header { cargo, kind, tag };
        (header, [&key.seal(header, b"rtp")[..], b"rtp"].concat())
    }

    #[test]
    fn every_type_opens_as_sealed_and_is_neither_rtp_nor_rtcp() {
        let key = Key::new(&[1; 32]);
        for cargo in Cargo::ALL {
            for kind in MediaKind::ALL {
                let (header, datagram) = sealed(&key, cargo, kind);
                assert_eq!(key.open(&datagram), Ok(header));
                assert_eq!(rtp::Header::parse(&datagram), None);
                assert_eq!(rtcp::Header::parse(&datagram), None);
            }
        }
    }

    #[test]
    fn no_bit_or_length_can_change_and_no_other_key_opens_it() {
        let key = Key::new(&[1; 32]);
        let (_, datagram) = sealed(&key, Cargo::Rtp, MediaKind::Video);
        for bit in 0..8 * datagram.len() {
            let mut changed = datagram.clone();
            changed[bit / 8] ^= 1 << (bit % 8);
            assert!(key.open(&changed).is_err(), "bit {bit}");
            assert!(key.open(&datagram[..bit / 8]).is_err());
        }
        assert_eq!(Key::new(&[2; 32]).open(&datagram), Err(Rejection::Forged));
    }

    #[test]
    fn names_do_not_run_together_in_a_tag() {
        let key = Key::new(&[1; 32]);
        assert_ne!(key.tag("ab", "c", "n"), key.tag("a", "bc", "n"));
    }
}
