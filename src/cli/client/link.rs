//! The client's end of the control port.

use std::net::SocketAddr;

use super::ClientError;
use super::args::{Args, Path};
use super::ports::Port;
use super::protection::Protection;
use super::tally::{Dropped, Tally};
use crate::config::relay_ssrc;
use crate::wire::Ssrc;
use crate::wire::mcv::{self, Message, VideoSsrcField};

pub(super) struct Link {
    pub port: Port,
    pub path: Path,
    ssrc: Ssrc,
    protection: Option<Protection>,
}

impl Link {
    pub fn open(args: &Args) -> Result<Self, ClientError> {
        let path = args.control_path()?;
        let protection = (args.key_file.as_deref())
            .map(|key_file| Protection::open(key_file, args.mki, args.index_file.as_deref()));
        Ok(Self {
            port: Port::bind(path.own)?,
            path,
            ssrc: (args.group.as_ref())
                .map_or(Ssrc(args.control_ssrc.unwrap_or_default()), relay_ssrc),
            protection: protection.transpose()?,
        })
    }

    pub fn send(&mut self, mut message: Message, tally: &mut Tally) -> Result<(), ClientError> {
        message.ssrc = self.ssrc;
        let mut packet = message.encode(VideoSsrcField::default());
        if let Some(protection) = &mut self.protection {
            packet = protection.protect(&packet)?;
        }
        if let Err(reason) = self.port.send(&packet, self.path.relay) {
            tally.count(Err(reason));
        }
        Ok(())
    }

    pub fn read(&mut self, datagram: &[u8], from: SocketAddr) -> Result<Vec<Message>, Dropped> {
        if from != self.path.relay {
            return Err(Dropped::Stranger);
        }
        let plain = match &mut self.protection {
            Some(protection) => &protection.unprotect(datagram, self.ssrc)?,
            None => datagram,
        };
        let messages: Vec<_> = mcv::decode(plain).flatten().collect();
        (!messages.is_empty())
            .then_some(messages)
            .ok_or(Dropped::Malformed)
    }
}
