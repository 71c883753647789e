//! Chooses which socket of an `SO_REUSEPORT` set gets a packet, with a classic BPF program.

use std::io;
use std::net::UdpSocket;

use libc::{
    BPF_A, BPF_ABS, BPF_ADD, BPF_ALU, BPF_B, BPF_H, BPF_IMM, BPF_IND, BPF_JGE, BPF_JMP, BPF_K,
    BPF_LD, BPF_LDX, BPF_MISC, BPF_MOD, BPF_MSH, BPF_MUL, BPF_RET, BPF_RSH, BPF_TAX, BPF_W, BPF_X,
};
use socket2::{Domain, Socket, Type};

use crate::wire::trunk;

/// Deals packets among the first `count` sockets bound to `socket`'s address, and gives later ones
/// none. The choice follows from the sender's address and port without the port's lowest bit, so
/// that RTP from an even port and its RTCP reach the same worker. All of a node's trunk packets
/// come from one port, so there it follows from the stream's tag. It needs no privilege.
pub fn steer(socket: &UdpSocket, count: u32) -> io::Result<()> {
    let step = |code: u32, k: u32| libc::sock_filter {
        code: code as u16,
        jt: 0,
        jf: 0,
        k,
    };
    let ip_header = |offset: i32| (libc::SKF_NET_OFF + offset) as u32;
    let (header_len, low_word_of_source) = match socket.local_addr()?.is_ipv4() {
        true => (step(BPF_LDX | BPF_B | BPF_MSH, ip_header(0)), 12),
        false => (step(BPF_LDX | BPF_IMM, 40), 20),
    };
    let mut steps = [
        step(BPF_LD | BPF_B | BPF_ABS, 0),
        libc::sock_filter {
            jf: 3,
            ..step(BPF_JMP | BPF_JGE | BPF_K, trunk::MARK.into())
        },
        step(BPF_LD | BPF_W | BPF_ABS, 1),
        step(BPF_ALU | BPF_MOD | BPF_K, count),
        step(BPF_RET | BPF_A, 0),
        header_len,
        step(BPF_LD | BPF_H | BPF_IND, ip_header(0)),
        step(BPF_ALU | BPF_RSH | BPF_K, 1),
        step(BPF_ALU | BPF_MUL | BPF_K, 251),
        step(BPF_MISC | BPF_TAX, 0),
        step(BPF_LD | BPF_W | BPF_ABS, ip_header(low_word_of_source)),
        step(BPF_ALU | BPF_ADD | BPF_X, 0),
        // The golden ratio carries every bit into the upper half.
        step(BPF_ALU | BPF_MUL | BPF_K, 0x9e37_79b9),
        step(BPF_ALU | BPF_RSH | BPF_K, 16),
        step(BPF_ALU | BPF_MOD | BPF_K, count),
        step(BPF_RET | BPF_A, 0),
    ];
    let program = libc::sock_fprog {
        len: steps.len() as u16,
        filter: steps.as_mut_ptr(),
    };
    super::socket::set(
        socket,
        libc::SOL_SOCKET,
        libc::SO_ATTACH_REUSEPORT_CBPF,
        program,
    )
}

/// Whether this host lets [`steer`] work, found out without disturbing any port.
pub fn can_steer() -> bool {
    let attempt = || {
        let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
        socket.set_reuse_port(true)?;
        steer(&socket.into(), 1)
    };
    attempt().is_ok()
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, Instant};

    use super::*;
    use crate::sys::socket::{Options, bind_first, bind_sibling};

    #[test]
    fn senders_are_spread_over_the_first_sockets_only() {
        const SENDERS: usize = 120;
        let options = Options {
            receive_buffer_bytes: 1 << 18,
            send_buffer_bytes: 4096,
            traffic_class: 0,
        };
        for any_port in ["127.0.0.1:0", "[::1]:0"] {
            // A host may lack IPv6.
            let Ok(first) = bind_first(any_port.parse().unwrap(), options) else {
                continue;
            };
            let address = first.local_addr().unwrap();
            let mut set = vec![first];
            set.extend((1..6).map(|_| bind_sibling(address, options).unwrap()));
            steer(&set[0], 3).unwrap();
            for _ in 0..SENDERS {
                UdpSocket::bind(any_port)
                    .unwrap()
                    .send_to(b"x", address)
                    .unwrap();
            }
            let (mut got, deadline) = ([0; 6], Instant::now() + Duration::from_secs(20));
            while got.iter().sum::<usize>() < SENDERS && Instant::now() < deadline {
                for (socket, count) in set.iter().zip(&mut got) {
                    *count += usize::from(socket.recv(&mut [0]).is_ok());
                }
            }
            assert!(!got[..3].contains(&0) && got[3..] == [0; 3], "{got:?}");
        }
    }
}
