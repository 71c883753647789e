//! UDP sockets and the options that the standard library lacks.

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd};

use socket2::{Domain, SockRef, Socket, Type};

use super::check;

/// How a socket is set up.
#[derive(Clone, Copy, Debug)]
pub struct Options {
    pub receive_buffer_bytes: usize,
    pub send_buffer_bytes: usize,
    pub traffic_class: u8,
}

/// Binds a socket that shares its port with no other.
pub fn bind_alone(address: SocketAddr, options: Options) -> io::Result<UdpSocket> {
    let socket = open(address, options)?;
    socket.bind(&address.into())?;
    Ok(socket.into())
}

/// Binds the first socket of an `SO_REUSEPORT` set. It binds alone and opens up only afterwards,
/// so it fails where another relay has the port instead of taking half of that one's packets.
pub fn bind_first(address: SocketAddr, options: Options) -> io::Result<UdpSocket> {
    let socket = bind_alone(address, options)?;
    SockRef::from(&socket).set_reuse_port(true)?;
    Ok(socket)
}

/// Binds another socket to the address of one from [`bind_first`].
pub fn bind_sibling(address: SocketAddr, options: Options) -> io::Result<UdpSocket> {
    let socket = open(address, options)?;
    socket.set_reuse_port(true)?;
    socket.bind(&address.into())?;
    Ok(socket.into())
}

/// The socket stays unconnected and without `IP_RECVERR`, so ICMP errors never reach it.
fn open(address: SocketAddr, options: Options) -> io::Result<Socket> {
    let socket = Socket::new(
        Domain::for_address(address),
        Type::DGRAM.nonblocking(),
        None,
    )?;
    let wildcard = i32::from(address.ip().is_unspecified());
    let traffic_class = i32::from(options.traffic_class);
    if address.is_ipv4() {
        set(&socket, libc::IPPROTO_IP, libc::IP_PKTINFO, wildcard)?;
        set(&socket, libc::IPPROTO_IP, libc::IP_TOS, traffic_class)?;
    } else {
        socket.set_only_v6(true)?;
        set(
            &socket,
            libc::IPPROTO_IPV6,
            libc::IPV6_RECVPKTINFO,
            wildcard,
        )?;
        set(
            &socket,
            libc::IPPROTO_IPV6,
            libc::IPV6_TCLASS,
            traffic_class,
        )?;
    }
    size_buffers(&socket, options)?;
    Ok(socket)
}

/// Asks for the buffer sizes in `options`.
pub fn size_buffers(socket: &impl AsFd, options: Options) -> io::Result<()> {
    for (forced, capped, bytes) in [
        (
            libc::SO_RCVBUFFORCE,
            libc::SO_RCVBUF,
            options.receive_buffer_bytes,
        ),
        (
            libc::SO_SNDBUFFORCE,
            libc::SO_SNDBUF,
            options.send_buffer_bytes,
        ),
    ] {
        // The kernel doubles the figure. Only CAP_NET_ADMIN may pass the sysctl's cap.
        let half = i32::try_from(bytes.div_ceil(2)).unwrap_or(i32::MAX);
        set(socket, libc::SOL_SOCKET, forced, half)
            .or_else(|_| set(socket, libc::SOL_SOCKET, capped, half))?;
    }
    Ok(())
}

/// Makes IPv4 sends over the path's MTU fail instead of being fragmented. The kernel then need not
/// draw an identification for each send from its shared table.
pub fn forbid_fragments(socket: &UdpSocket) -> io::Result<()> {
    set(
        socket,
        libc::IPPROTO_IP,
        libc::IP_MTU_DISCOVER,
        libc::IP_PMTUDISC_DO,
    )
}

/// Undoes [`forbid_fragments`].
pub fn allow_fragments(socket: &UdpSocket) -> io::Result<()> {
    let (level, name) = (libc::IPPROTO_IP, libc::IP_MTU_DISCOVER);
    set(socket, level, name, libc::IP_PMTUDISC_WANT)
}

/// The receive and send buffer sizes that the kernel granted.
pub fn buffer_bytes(socket: &UdpSocket) -> io::Result<(usize, usize)> {
    let socket = SockRef::from(socket);
    Ok((socket.recv_buffer_size()?, socket.send_buffer_size()?))
}

/// Whether the kernel knows `UDP_SEGMENT`. A single path may still refuse it.
pub fn probe_segmentation(socket: &UdpSocket) -> io::Result<()> {
    set_segment_len(socket, 0)
}

/// Cuts every send on this socket into segments of `len` bytes; 0 cuts none.
pub(crate) fn set_segment_len(socket: &UdpSocket, len: u16) -> io::Result<()> {
    set(socket, libc::SOL_UDP, libc::UDP_SEGMENT, i32::from(len))
}

/// Datagrams that the kernel has dropped at this socket. The count wraps.
pub fn drops(socket: &UdpSocket) -> io::Result<u32> {
    Ok(queue(socket)?.drops)
}

/// A socket's receive queue. Its sizes include the kernel's overhead for each datagram.
pub(crate) struct Queue {
    pub bytes: u32,
    pub capacity: u32,
    drops: u32,
}

pub(crate) fn queue(socket: &UdpSocket) -> io::Result<Queue> {
    let mut info = [0_u32; libc::SK_MEMINFO_DROPS as usize + 1];
    let mut len = size_of_val(&info) as libc::socklen_t;
    let (fd, value) = (socket.as_raw_fd(), info.as_mut_ptr().cast());
    // SAFETY: `value` points to `len` writable bytes.
    check(unsafe { libc::getsockopt(fd, libc::SOL_SOCKET, libc::SO_MEMINFO, value, &mut len) })?;
    Ok(Queue {
        bytes: info[libc::SK_MEMINFO_RMEM_ALLOC as usize],
        capacity: info[libc::SK_MEMINFO_RCVBUF as usize],
        drops: info[libc::SK_MEMINFO_DROPS as usize],
    })
}

pub(super) fn set<T: Copy>(socket: &impl AsFd, level: i32, name: i32, value: T) -> io::Result<()> {
    let (fd, len) = (
        socket.as_fd().as_raw_fd(),
        size_of::<T>() as libc::socklen_t,
    );
    // SAFETY: the pointer is to a live value, `len` is its size, and the kernel only reads it.
    check(unsafe { libc::setsockopt(fd, level, name, (&raw const value).cast(), len) }).map(drop)
}

/// The address that the routing table picks for packets to `to`. Nothing is sent.
pub fn source_for(to: SocketAddr) -> Option<IpAddr> {
    let socket = Socket::new(Domain::for_address(to), Type::DGRAM, None).ok()?;
    socket.connect(&to.into()).ok()?;
    Some(socket.local_addr().ok()?.as_socket()?.ip())
}

/// `[::]` means IPv4 too. A socket of its own keeps mapped addresses out of the relay.
pub fn is_dual(address: SocketAddr, configured: &[SocketAddr]) -> bool {
    address.ip().is_unspecified() && !configured.iter().any(SocketAddr::is_ipv4)
}

/// Ranks the socket bound to `own` for reaching `to` from the relay's address `local`: the least
/// is the best.
#[inline]
pub fn unfitness(own: IpAddr, to: IpAddr, local: Option<IpAddr>) -> [bool; 3] {
    [
        Some(own) != local,
        !own.is_unspecified(),
        own.is_loopback() != to.is_loopback(),
    ]
}

/// A multicast address and port, and this host's address on the link that carries it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Multicast {
    pub address: SocketAddr,
    pub interface: IpAddr,
}

/// A socket that sends to a multicast address and, if it `joins`, receives what others send there.
pub fn bind_multicast(
    multicast: Multicast,
    joins: bool,
    ttl: u32,
    options: Options,
) -> io::Result<UdpSocket> {
    let (IpAddr::V4(group), IpAddr::V4(interface)) = (multicast.address.ip(), multicast.interface)
    else {
        return Err(io::Error::new(
            io::ErrorKind::Unsupported,
            "only IPv4 multicast is supported",
        ));
    };
    let socket = open(multicast.address, options)?;
    socket.set_reuse_address(true)?;
    // Otherwise it would get the packets of every group that any socket of the host has joined.
    socket.set_multicast_all_v4(false)?;
    socket.set_multicast_if_v4(&interface)?;
    socket.set_multicast_loop_v4(false)?;
    socket.set_multicast_ttl_v4(ttl)?;
    socket.bind(&multicast.address.into())?;
    if joins {
        socket.join_multicast_v4(&group, &interface)?;
    }
    Ok(socket.into())
}
