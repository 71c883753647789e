//! The `[listen]` table, and which addresses are the relay's own.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket},
};

use serde::Deserialize;

use super::{Fault, value::Readable};

/// The most addresses for one kind of media.
const MAX_ADDRESSES: usize = 8;
const DEFAULT_VIDEO: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 5004);
const DEFAULT_API: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 8470);

/// Where the relay listens. RTCP is on the port above each media address; port 0 picks free ones.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listen {
    pub video: Vec<SocketAddr>,
    pub audio: Vec<SocketAddr>,
    /// For TS 24.581. It takes no second port.
    pub control: Vec<SocketAddr>,
    pub api: SocketAddr,
}

/// `[listen]` as written, before the defaults that depend on other keys.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct ListenTable {
    #[serde(deserialize_with = "Readable::read")]
    video: Option<Vec<SocketAddr>>,
    #[serde(deserialize_with = "Readable::read")]
    audio: Option<Vec<SocketAddr>>,
    #[serde(deserialize_with = "Readable::read")]
    control: Option<Vec<SocketAddr>>,
    #[serde(deserialize_with = "Readable::read")]
    api: Option<SocketAddr>,
}

impl Default for Listen {
    fn default() -> Self {
        ListenTable::default().resolve(&mut Vec::new())
    }
}

impl ListenTable {
    pub(super) fn resolve(self, faults: &mut Vec<Fault>) -> Listen {
        let video = self.video.unwrap_or_else(|| vec![DEFAULT_VIDEO]);
        let mut taken = Vec::new();
        check_addresses("video", &video, &mut taken, faults);
        let mut beside_video = |field, written: Option<Vec<SocketAddr>>, step| {
            if let Some(addresses) = written {
                check_addresses(field, &addresses, &mut taken, faults);
                return addresses;
            }
            let addresses: Vec<_> = video.iter().map(|&video| above(video, step)).collect();
            // A default only repeats the faults of what it comes from.
            if faults.is_empty() {
                let mut of_default = Vec::new();
                check_addresses(field, &addresses, &mut taken, &mut of_default);
                faults.extend(of_default.first().map(|fault| {
                    let cause = format!("defaults to video's port + {step}, and {}", fault.cause);
                    Fault::new(field, cause, format!("set `{field}`, or move `video`"))
                }));
            }
            addresses
        };
        let audio = beside_video("audio", self.audio, 2);
        let control = beside_video("control", self.control, 4);

        let api = self.api.unwrap_or(DEFAULT_API);
        if let Some(kind) = group_address_kind(api.ip()) {
            faults.push(Fault::new(
                "api",
                format!("{api} is {kind}"),
                "write an address of this host",
            ));
        }
        Listen {
            video,
            audio,
            control,
            api,
        }
    }
}

fn above(mut video: SocketAddr, step: u16) -> SocketAddr {
    if video.port() != 0 {
        video.set_port(video.port().saturating_add(step));
    }
    video
}

fn check_addresses(
    field: &'static str,
    addresses: &[SocketAddr],
    taken: &mut Vec<(&'static str, SocketAddr)>,
    faults: &mut Vec<Fault>,
) {
    if !(1..=MAX_ADDRESSES).contains(&addresses.len()) {
        let found = format!("a list of {}", addresses.len());
        faults.push(Fault::wrong_value(
            field,
            found,
            format!("1 to {MAX_ADDRESSES} addresses"),
        ));
        return;
    }
    for &address in addresses {
        let mut refuse = |cause: String, fix: &str| faults.push(Fault::new(field, cause, fix));
        if let Some(kind) = group_address_kind(address.ip()) {
            refuse(
                format!("{address} is {kind}"),
                "write an address of this host, or 0.0.0.0 for all of them",
            );
        } else if address.port() == u16::MAX && field != "control" {
            refuse(
                format!("{address} leaves no port above it for RTCP"),
                "choose a lower port",
            );
        } else if let Some((key, other)) = taken
            .iter()
            .find(|&&other| overlap((field, address), other))
        {
            let fix = if address.ip() == other.ip() {
                "keep the ports at least 2 apart: RTCP takes the port above each"
            } else {
                "remove one, or keep the ports at least 2 apart: 0.0.0.0 covers every IPv4 address, and [::] both IPv4 and IPv6"
            };
            refuse(format!("{address} overlaps {other} in `{key}`"), fix);
        } else if let Some((_, other)) = taken
            .iter()
            .find(|(key, other)| *key == field && share_ip(address, *other))
        {
            // Members are served from the address that they use, which must settle the port too.
            refuse(
                format!("{address} and {other} are two ports on one address"),
                "keep one of them",
            );
        }
        taken.push((field, address));
    }
}

fn share_ip(a: SocketAddr, b: SocketAddr) -> bool {
    a.ip() == b.ip() || covers(a.ip(), b.ip()) || covers(b.ip(), a.ip())
}

/// Whether the listener under `key` takes `port`. Media takes the port above its own too.
fn takes((key, listener): (&str, SocketAddr), port: u16) -> bool {
    let count = if key == "control" { 1 } else { 2 };
    let offset = port.checked_sub(listener.port());
    listener.port() != 0 && offset.is_some_and(|offset| offset < count)
}

fn overlap(a: (&str, SocketAddr), b: (&str, SocketAddr)) -> bool {
    share_ip(a.1, b.1) && (takes(a, b.1.port()) || takes(b, a.1.port()))
}

/// Names an address that stands for many hosts.
pub(super) fn group_address_kind(ip: IpAddr) -> Option<&'static str> {
    if ip.is_multicast() {
        Some("a multicast address")
    } else if ip == Ipv4Addr::BROADCAST {
        Some("the broadcast address")
    } else {
        None
    }
}

/// Whether a socket bound to `listener` can exchange packets with the family of `peer`.
pub(super) fn serves_family(listener: IpAddr, peer: IpAddr) -> bool {
    listener.is_ipv4() == peer.is_ipv4() || listener == Ipv6Addr::UNSPECIFIED
}

fn covers(listener: IpAddr, ip: IpAddr) -> bool {
    listener.is_unspecified() && serves_family(listener, ip)
}

/// Whether a socket bound to `listener` gets what is sent to the host of `address`.
pub(super) fn listens_on(listener: IpAddr, address: SocketAddr) -> io::Result<bool> {
    let ip = address.ip();
    Ok(listener == ip || (covers(listener, ip) && is_local(address)?))
}

/// Asks the kernel whether `address` is on this host. No packet is sent.
///
/// A link-local address means nothing without the interface that a `SocketAddr` carries.
fn is_local(mut address: SocketAddr) -> io::Result<bool> {
    let ip = address.ip();
    address.set_port(0);
    let socket = match UdpSocket::bind(address) {
        Ok(socket) => socket,
        Err(error) => {
            return match error.raw_os_error() {
                Some(libc::EADDRNOTAVAIL | libc::EAFNOSUPPORT | libc::EINVAL) => Ok(false),
                _ => Err(error),
            };
        }
    };
    // With `ip_nonlocal_bind`, usual on failover pairs, any address binds. Routing still knows:
    // IPv4 finds no route from a foreign address, and IPv6 reaches a local one from itself.
    let bound = socket.local_addr()?;
    if ip.is_ipv4() {
        return Ok(socket.connect(bound).is_ok());
    }
    let unbound = UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0))?;
    Ok(unbound.connect(bound).is_ok() && unbound.local_addr()?.ip() == ip)
}

impl Listen {
    /// The listener whose RTP, RTCP or control socket would get a datagram sent to `address`.
    /// The API is left out: it is TCP, so nothing the relay sends can come back through it.
    pub(crate) fn owner_of(&self, address: SocketAddr) -> io::Result<Option<SocketAddr>> {
        for key in ["video", "audio", "control"] {
            for &listener in self.under(key) {
                if takes((key, listener), address.port()) && listens_on(listener.ip(), address)? {
                    return Ok(Some(listener));
                }
            }
        }
        Ok(None)
    }

    pub(super) fn under(&self, key: &str) -> &[SocketAddr] {
        match key {
            "audio" => &self.audio,
            "control" => &self.control,
            _ => &self.video,
        }
    }
}
