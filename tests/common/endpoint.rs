//! A member's UDP sockets.

use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr, UdpSocket};

use socket2::SockRef;

use super::PATIENCE;

/// A UDP socket that also holds the next port up, so that RTCP never reaches another test.
pub struct Endpoint {
    pub socket: UdpSocket,
    rtcp: Option<Box<Endpoint>>,
}

impl Endpoint {
    /// Free ports on 127.0.0.1.
    pub fn new() -> Self {
        Self::on("127.0.0.1")
    }

    /// Free ports on `ip`.
    pub fn on(ip: &str) -> Self {
        let ip: IpAddr = ip.parse().unwrap();
        let pair = (0..1000).find_map(|_| {
            let rtp = UdpSocket::bind((ip, 0)).expect("the address is this host's");
            let next = rtp.local_addr().unwrap().port().checked_add(1)?;
            Some((rtp, UdpSocket::bind((ip, next)).ok()?))
        });
        let (rtp, rtcp) = pair.expect("two neighbouring ports are free");
        let mut endpoint = Self::from_socket(rtp);
        endpoint.rtcp = Some(Box::new(Self::from_socket(rtcp)));
        endpoint
    }

    /// An endpoint with no RTCP port.
    pub fn from_socket(socket: UdpSocket) -> Self {
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        // The kernel caps this. With its usual cap, about 150 full packets can wait here.
        let options = SockRef::from(&socket);
        options.set_recv_buffer_size(4 << 20).unwrap();
        Self { socket, rtcp: None }
    }

    pub fn address(&self) -> SocketAddr {
        self.socket.local_addr().unwrap()
    }

    /// The next port up.
    pub fn rtcp(&self) -> &Endpoint {
        self.rtcp.as_ref().expect("this endpoint has an RTCP port")
    }

    pub fn send(&self, packet: &[u8], to: SocketAddr) {
        assert_eq!(self.socket.send_to(packet, to).unwrap(), packet.len());
    }

    pub fn send_all(&self, packets: &[Vec<u8>], to: SocketAddr) {
        for packet in packets {
            self.send(packet, to);
        }
    }

    /// Waits for the next datagram.
    #[track_caller]
    pub fn receive_from(&self) -> (Vec<u8>, SocketAddr) {
        self.read().expect("a packet arrives")
    }

    #[track_caller]
    pub fn receive(&self) -> Vec<u8> {
        self.receive_from().0
    }

    /// The datagrams that have arrived by now.
    pub fn drain(&self) -> Vec<Vec<u8>> {
        self.socket.set_nonblocking(true).unwrap();
        let waiting = std::iter::from_fn(|| self.read());
        let packets = waiting.map(|(packet, _)| packet).collect();
        self.socket.set_nonblocking(false).unwrap();
        packets
    }

    /// Insists that these are the next datagrams, byte for byte and in order.
    #[track_caller]
    pub fn expect(&self, packets: &[Vec<u8>]) {
        let outline = |packet: &[u8]| {
            let header = &packet[..packet.len().min(12)];
            format!("{} bytes starting {header:02x?}", packet.len())
        };
        for (index, expected) in packets.iter().enumerate() {
            let got = self.receive();
            assert!(
                got == *expected,
                "packet {index} of {}: expected {}, got {}",
                packets.len(),
                outline(expected),
                outline(&got),
            );
        }
    }

    /// Insists that nothing waits here. First make sure that the relay has done its work.
    #[track_caller]
    pub fn expect_nothing(&self) {
        assert_eq!(self.drain().len(), 0, "packets at {}", self.address());
    }

    fn read(&self) -> Option<(Vec<u8>, SocketAddr)> {
        // Larger than any packet that the relay can be set to carry.
        let mut buffer = [0; 20_000];
        loop {
            match self.socket.recv_from(&mut buffer) {
                Ok((bytes, from)) => return Some((buffer[..bytes].to_vec(), from)),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return None,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => panic!("receiving at {}: {error}", self.address()),
            }
        }
    }
}
