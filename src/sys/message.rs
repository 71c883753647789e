//! The `msghdr` of a send or receive: socket addresses and control data, as the kernel lays them out.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};

use super::{Destination, MAX_DESTINATIONS, MAX_SEGMENTS, Payload};

/// Fits a `sockaddr_in6`, and keeps what follows aligned.
pub(super) const NAME_LEN: usize = 32;
/// Fits an `IPV6_PKTINFO` message.
pub(super) const RECEIVE_CONTROL_LEN: usize = 48;

const WORD: usize = size_of::<usize>();
/// A `cmsghdr`: length, level and type.
const CONTROL_HEADER_LEN: usize = WORD + 8;

#[derive(Clone, Copy)]
#[repr(align(8))]
pub(super) struct Aligned<const N: usize>(pub [u8; N]);

pub(super) fn empty_header() -> libc::msghdr {
    // SAFETY: a `msghdr` is integers and pointers, for which zero is valid.
    unsafe { std::mem::zeroed() }
}

/// The header of a receive into one buffer.
pub(super) fn receive_header(
    name: &mut Aligned<NAME_LEN>,
    control: &mut Aligned<RECEIVE_CONTROL_LEN>,
    part: &mut libc::iovec,
) -> libc::msghdr {
    let mut header = empty_header();
    header.msg_name = (&raw mut *name).cast();
    header.msg_namelen = NAME_LEN as _;
    header.msg_control = (&raw mut *control).cast();
    header.msg_controllen = RECEIVE_CONTROL_LEN as _;
    header.msg_iov = part;
    header.msg_iovlen = 1;
    header
}

/// A sender's address. A UDP socket always gives one; without it the result is nobody's.
pub(super) fn read_address(name: &[u8]) -> SocketAddr {
    read_name(name).unwrap_or((Ipv4Addr::UNSPECIFIED, 0).into())
}

fn read_name(name: &[u8]) -> Option<SocketAddr> {
    let &[f0, f1, p0, p1] = name.first_chunk()?;
    let port = u16::from_be_bytes([p0, p1]);
    match i32::from(u16::from_ne_bytes([f0, f1])) {
        libc::AF_INET => Some((field::<4>(name, 4)?, port).into()),
        libc::AF_INET6 => {
            let scope = u32::from_ne_bytes(field(name, 24)?);
            Some(SocketAddrV6::new(field::<16>(name, 8)?.into(), port, 0, scope).into())
        }
        _ => None,
    }
}

/// The local address in a received packet's control data, which holds one message at most.
pub(super) fn read_local(control: &[u8]) -> Option<IpAddr> {
    let [level, kind] = [field(control, WORD)?, field(control, WORD + 4)?].map(i32::from_ne_bytes);
    let data = &control[CONTROL_HEADER_LEN..];
    match (level, kind) {
        // `ipi_spec_dst`, which is an address of ours even when the packet was a broadcast.
        (libc::IPPROTO_IP, libc::IP_PKTINFO) => Some(Ipv4Addr::from(field::<4>(data, 4)?).into()),
        (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO) => {
            Some(Ipv6Addr::from(field::<16>(data, 0)?).into())
        }
        _ => None,
    }
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

/// One destination's address and control data.
#[derive(Clone, Copy)]
pub(super) struct Envelope {
    name: Aligned<NAME_LEN>,
    control: Aligned<96>,
    control_len: usize,
}

impl Envelope {
    pub const EMPTY: Self = Self {
        name: Aligned([0; _]),
        control: Aligned([0; _]),
        control_len: 0,
    };

    /// Points `header` at `to` and at the control data written so far.
    pub fn attach(&mut self, to: SocketAddr, header: &mut libc::msghdr) {
        header.msg_namelen = self.write_address(to) as _;
        header.msg_controllen = self.control_len as _;
        header.msg_name = (&raw mut self.name).cast();
        header.msg_control = (&raw mut self.control).cast();
    }

    fn write_address(&mut self, address: SocketAddr) -> usize {
        let name = &mut self.name.0;
        *name = [0; NAME_LEN];
        name[2..4].copy_from_slice(&address.port().to_be_bytes());
        match address {
            SocketAddr::V4(address) => {
                name[..2].copy_from_slice(&(libc::AF_INET as u16).to_ne_bytes());
                name[4..8].copy_from_slice(&address.ip().octets());
                size_of::<libc::sockaddr_in>()
            }
            SocketAddr::V6(address) => {
                name[..2].copy_from_slice(&(libc::AF_INET6 as u16).to_ne_bytes());
                name[8..24].copy_from_slice(&address.ip().octets());
                name[24..28].copy_from_slice(&address.scope_id().to_ne_bytes());
                size_of::<libc::sockaddr_in6>()
            }
        }
    }

    fn write_control(&mut self, payload: Payload<'_>, destination: &Destination, preset: u16) {
        self.control_len = 0;
        let segment_len = payload.segment_len();
        if segment_len != preset {
            self.push(libc::SOL_UDP, libc::UDP_SEGMENT, segment_len.to_ne_bytes());
        }
        if let Some(class) = payload
            .traffic_class
            .map(|class| i32::from(class).to_ne_bytes())
        {
            match destination.to {
                SocketAddr::V4(_) => self.push(libc::IPPROTO_IP, libc::IP_TOS, class),
                SocketAddr::V6(_) => self.push(libc::IPPROTO_IPV6, libc::IPV6_TCLASS, class),
            }
        }
        self.write_source(destination.source);
    }

    pub fn write_source(&mut self, source: Option<IpAddr>) {
        // The interface index stays 0, which leaves the choice to the routing table.
        match source {
            None => {}
            Some(IpAddr::V4(source)) => {
                let mut info = [0; size_of::<libc::in_pktinfo>()];
                info[4..8].copy_from_slice(&source.octets());
                self.push(libc::IPPROTO_IP, libc::IP_PKTINFO, info);
            }
            Some(IpAddr::V6(source)) => {
                let mut info = [0; size_of::<libc::in6_pktinfo>()];
                info[..16].copy_from_slice(&source.octets());
                self.push(libc::IPPROTO_IPV6, libc::IPV6_PKTINFO, info);
            }
        }
    }

    fn push<const N: usize>(&mut self, level: i32, kind: i32, data: [u8; N]) {
        let len = CONTROL_HEADER_LEN + N;
        let message = &mut self.control.0[self.control_len..][..len];
        message[..WORD].copy_from_slice(&len.to_ne_bytes());
        message[WORD..WORD + 4].copy_from_slice(&level.to_ne_bytes());
        message[WORD + 4..CONTROL_HEADER_LEN].copy_from_slice(&kind.to_ne_bytes());
        message[CONTROL_HEADER_LEN..].copy_from_slice(&data);
        self.control_len += len.next_multiple_of(WORD);
    }
}

/// The headers of one fan-out. They all point at the same list of packets.
pub(super) struct Outbox {
    parts: Vec<libc::iovec>,
    envelopes: Box<[Envelope]>,
    headers: Box<[libc::mmsghdr]>,
}

impl Outbox {
    pub fn new() -> Self {
        let header = libc::mmsghdr {
            msg_hdr: empty_header(),
            msg_len: 0,
        };
        Self {
            parts: Vec::with_capacity(2 * MAX_SEGMENTS),
            envelopes: vec![Envelope::EMPTY; MAX_DESTINATIONS].into(),
            headers: vec![header; MAX_DESTINATIONS].into(),
        }
    }

    /// One header for each destination. Their pointers hold for as long as the result is borrowed.
    /// `preset_of` gives the segment length that each socket is set to.
    pub fn address<'a>(
        &'a mut self,
        payload: Payload<'a>,
        destinations: &[Destination],
        preset_of: impl Fn(usize) -> u16,
    ) -> &'a mut [libc::mmsghdr] {
        self.parts.clear();
        let part = |bytes: &[u8]| libc::iovec {
            iov_base: bytes.as_ptr().cast_mut().cast(),
            iov_len: bytes.len(),
        };
        for (index, packet) in payload.packets.iter().enumerate() {
            match (payload.seals.get(index), payload.headers.get(index)) {
                (Some(seal), _) => self.parts.extend([part(seal), part(packet)]),
                (None, Some(header)) => self
                    .parts
                    .extend([part(header), part(&packet[header.len()..])]),
                (None, None) => self.parts.push(part(packet)),
            }
        }
        let headers = &mut self.headers[..destinations.len()];
        for ((header, envelope), destination) in headers
            .iter_mut()
            .zip(&mut self.envelopes)
            .zip(destinations)
        {
            let header = &mut header.msg_hdr;
            envelope.write_control(payload, destination, preset_of(destination.socket));
            envelope.attach(destination.to, header);
            header.msg_iov = self.parts.as_mut_ptr();
            header.msg_iovlen = self.parts.len() as _;
        }
        headers
    }
}
