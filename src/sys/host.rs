//! Read-only questions about the host: resource limits, interfaces and their offloads.

use std::collections::BTreeMap;
use std::ffi::{CStr, OsStr, OsString};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;

use socket2::{Domain, Socket, Type};

use super::check;

/// The limit on locked memory in bytes, or `None` if there is none.
pub(crate) fn memlock_limit() -> io::Result<Option<u64>> {
    Ok(finite(limits(libc::RLIMIT_MEMLOCK as _)?.rlim_cur))
}

/// How many files the process may have open, or `None` if there is no limit.
pub(crate) fn file_limit() -> io::Result<Option<u64>> {
    Ok(finite(limits(libc::RLIMIT_NOFILE as _)?.rlim_cur))
}

fn limits(resource: i32) -> io::Result<libc::rlimit64> {
    let mut limits = libc::rlimit64 {
        rlim_cur: 0,
        rlim_max: 0,
    };
    // SAFETY: the pointer is to a live `rlimit64`.
    check(unsafe { libc::getrlimit64(resource as _, &mut limits) })?;
    Ok(limits)
}

fn finite(limit: u64) -> Option<u64> {
    (limit != u64::MAX).then_some(limit)
}

/// The interfaces other than loopback that are up, each with whether it has a routable address.
pub(crate) fn interfaces() -> io::Result<BTreeMap<OsString, bool>> {
    let mut list = std::ptr::null_mut();
    // SAFETY: the pointer is to a live variable, which receives the head of the list.
    check(unsafe { libc::getifaddrs(&mut list) })?;
    let mut interfaces = BTreeMap::new();
    let mut next = list;
    // SAFETY: each link is null or an entry that lives until `freeifaddrs`.
    while let Some(entry) = unsafe { next.as_ref() } {
        next = entry.ifa_next;
        if entry.ifa_flags as i32 & (libc::IFF_UP | libc::IFF_LOOPBACK) != libc::IFF_UP {
            continue;
        }
        // SAFETY: an entry has a terminated name, and an address that is null or of its family.
        let (label, is_routable) =
            unsafe { (CStr::from_ptr(entry.ifa_name), is_routable(entry.ifa_addr)) };
        // `eth0:1` labels a further address of `eth0`.
        let name = label.to_bytes().split(|&byte| byte == b':').next();
        let name = OsStr::from_bytes(name.unwrap_or_default());
        *interfaces.entry(name.to_owned()).or_default() |= is_routable;
    }
    // SAFETY: this is the list from `getifaddrs`, and nothing refers to it any more.
    unsafe { libc::freeifaddrs(list) };
    Ok(interfaces)
}

/// # Safety
///
/// `address` must be null, or point to a whole socket address of the family that it names.
unsafe fn is_routable(address: *const libc::sockaddr) -> bool {
    // SAFETY: the caller's contract.
    match unsafe { address.as_ref() }.map(|address| i32::from(address.sa_family)) {
        Some(libc::AF_INET) => true,
        Some(libc::AF_INET6) => {
            // SAFETY: the caller's contract, for this family.
            let address = unsafe { address.cast::<libc::sockaddr_in6>().read_unaligned() };
            !std::net::Ipv6Addr::from(address.sin6_addr.s6_addr).is_unicast_link_local()
        }
        _ => false,
    }
}

// From linux/ethtool.h. None of these commands needs a privilege.
const GET_STRINGS: u32 = 0x1b;
const GET_STRING_SET_INFO: u32 = 0x37;
const GET_FEATURES: u32 = 0x3a;
const GET_CHANNELS: u32 = 0x3c;
const FEATURE_NAMES: u32 = 4;
const STRING_WORDS: usize = 8;

/// The state of one offload.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Offload {
    Unavailable,
    Off,
    On,
}

/// How many receive queues an interface has of one kind, and could have.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Channels {
    pub count: usize,
    pub most: usize,
}

/// The queries of `ethtool -k` and `ethtool -l` on one interface.
pub(crate) struct Ethtool<'a> {
    socket: Socket,
    interface: &'a OsStr,
}

impl<'a> Ethtool<'a> {
    pub fn new(interface: &'a OsStr) -> io::Result<Self> {
        let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
        Ok(Self { socket, interface })
    }

    /// Every offload by the kernel's name for it. The bit numbers differ between kernels.
    pub fn offloads(&self) -> io::Result<BTreeMap<String, Offload>> {
        let mut info = [GET_STRING_SET_INFO, 0, 0, 0, 0];
        let mask = (1_u64 << FEATURE_NAMES).to_ne_bytes();
        for (word, bytes) in info[2..4].iter_mut().zip(mask.as_chunks().0) {
            *word = u32::from_ne_bytes(*bytes);
        }
        // SAFETY: an `ethtool_sset_info`, with room for the length of the one set asked for.
        unsafe { self.ask(&mut info)? };
        let count = info[4] as usize;

        let mut names = vec![GET_STRINGS, FEATURE_NAMES, count as u32];
        names.resize(3 + count * STRING_WORDS, 0);
        // SAFETY: an `ethtool_gstrings` with room for `count` names, a constant of the kernel.
        unsafe { self.ask(&mut names)? };

        let blocks = count.div_ceil(32);
        let mut features = vec![GET_FEATURES, blocks as u32];
        features.resize(2 + blocks * 4, 0);
        // SAFETY: an `ethtool_gfeatures` with room for as many blocks as it says.
        unsafe { self.ask(&mut features)? };

        let offload = |(bit, name): (usize, &[u32])| {
            let bytes = name.iter().flat_map(|word| word.to_ne_bytes());
            let name = bytes.take_while(|&byte| byte != 0).map(char::from);
            // A block's words: changeable, requested, active, never changed.
            let is_set = |word: usize| features[2 + bit / 32 * 4 + word] >> (bit % 32) & 1 == 1;
            let state = match (is_set(2), is_set(0)) {
                (true, _) => Offload::On,
                (false, true) => Offload::Off,
                (false, false) => Offload::Unavailable,
            };
            (name.collect(), state)
        };
        let names = names[3..].chunks(STRING_WORDS);
        Ok(names.enumerate().map(offload).collect())
    }

    /// The queues that only receive, and those that both receive and send.
    pub fn channels(&self) -> io::Result<[Channels; 2]> {
        let mut words = [GET_CHANNELS, 0, 0, 0, 0, 0, 0, 0, 0];
        // SAFETY: an `ethtool_channels` is these nine words.
        unsafe { self.ask(&mut words)? };
        let [_, most_rx, _, _, most_combined, rx, _, _, combined] = words.map(|word| word as usize);
        Ok(
            [(rx, most_rx), (combined, most_combined)]
                .map(|(count, most)| Channels { count, most }),
        )
    }

    /// # Safety
    ///
    /// `command` must have room for all that the kernel answers to its first word.
    unsafe fn ask(&self, command: &mut [u32]) -> io::Result<()> {
        let mut request = libc::ifreq {
            ifr_name: [0; libc::IFNAMSIZ],
            ifr_ifru: libc::__c_anonymous_ifr_ifru {
                ifru_data: command.as_mut_ptr().cast(),
            },
        };
        let name = &mut request.ifr_name[..libc::IFNAMSIZ - 1];
        for (to, &from) in name.iter_mut().zip(self.interface.as_bytes()) {
            *to = from as _;
        }
        let fd = self.socket.as_raw_fd();
        // SAFETY: `request` is live and has a terminated name; the rest is the caller's contract.
        check(unsafe { libc::ioctl(fd, libc::SIOCETHTOOL as _, &mut request) }).map(drop)
    }
}
