//! Carries video and audio between the relay on one side and the camera and players on the other.

use std::io;
use std::net::SocketAddr;
use std::task::{Context, Poll};
use std::time::Instant;

use super::ClientError;
use super::args::{Addresses, Args};
use super::camera::Camera;
use super::player::Player;
use super::ports::{Arrival, Pair, Port, above};
use super::tally::{Dropped, Passed};
use crate::call::Urgency;
use crate::call::participant::{Participant, Reception, Ssrcs, State, Stream};
use crate::wire::{MediaKind, Ssrc, rtcp, rtp};

/// Who a pair of ports faces.
#[derive(Clone, Copy)]
enum Side {
    Relay,
    Camera,
    Player(usize),
}

/// One of the media sockets.
#[derive(Clone, Copy)]
pub(super) struct Inlet {
    bridge: usize,
    side: Side,
    port: usize,
}

/// Everything about one kind of media.
struct Bridge {
    kind: MediaKind,
    ports: Pair,
    relay: SocketAddr,
    camera: Option<Camera>,
    players: Vec<Player>,
}

impl Bridge {
    fn open(kind: MediaKind, addresses: Addresses<'_>) -> Result<Self, ClientError> {
        let camera = addresses.camera.map(|own| Camera::listen(own, kind));
        let players = addresses.players.iter();
        Ok(Self {
            kind,
            ports: Pair::bind(addresses.path.own)?,
            relay: addresses.path.relay,
            camera: camera.transpose()?,
            players: (players.map(|&player| Player::open(player, kind)))
                .collect::<Result<_, _>>()?,
        })
    }

    fn pair(&self, side: Side) -> Option<&Pair> {
        match side {
            Side::Relay => Some(&self.ports),
            Side::Camera => Some(&self.camera.as_ref()?.ports),
            Side::Player(index) => Some(&self.players[index].ports),
        }
    }

    fn playing(&self, ssrc: Ssrc) -> Option<usize> {
        (self.players.iter()).position(|player| player.stream() == Some(ssrc))
    }

    /// The player with the least urgent stream, if this one is more urgent.
    fn outranked(&self, ssrc: Ssrc, participant: &Participant) -> Option<usize> {
        let urgency = |ssrc| {
            let mut streams = participant.streams();
            let stream = streams.find(|stream| of(self.kind, stream.ssrcs) == ssrc);
            stream.map_or(Urgency::Normal, |stream| stream.urgency)
        };
        let played = self.players.iter().map(|player| urgency(player.stream()));
        let (least, index) = played.zip(0..).min()?;
        (least < urgency(Some(ssrc))).then_some(index)
    }

    fn relay_rtcp(&self, compound: &mut [u8]) -> Result<Passed, Dropped> {
        let header = rtcp::Header::parse(compound).ok_or(Dropped::Malformed)?;
        match (self.playing(header.ssrc), &self.camera) {
            (Some(index), _) if header.describes_sender() => self.players[index].report(compound),
            (_, Some(camera)) => camera.feedback(compound),
            (_, None) => Err(Dropped::RtcpUnhandled),
        }
    }

    fn transmit(
        &mut self,
        packet: &mut [u8],
        from: SocketAddr,
        now: Instant,
    ) -> Result<Passed, Dropped> {
        let camera = self.camera.as_mut().ok_or(Dropped::Stranger)?;
        if rtcp::is_rtcp(packet) {
            let report = camera.report(packet, from)?;
            self.ports.rtcp.send(report, above(self.relay))?;
        } else {
            camera.rtp(packet, from, now)?;
            self.ports.rtp.send(packet, self.relay)?;
        }
        Ok(Passed::Sent)
    }
}

pub(super) struct Media {
    /// Video, then audio if there is any.
    bridges: Vec<Bridge>,
    /// In the order in which they get their next turn.
    inlets: Vec<Inlet>,
}

impl Media {
    pub fn open(args: &Args) -> Result<Self, ClientError> {
        let (mut bridges, mut inlets) = (Vec::new(), Vec::new());
        for (bridge, kind) in MediaKind::ALL.into_iter().enumerate() {
            let Some(addresses) = args.addresses(kind)? else {
                continue;
            };
            let players = (0..addresses.players.len()).map(Side::Player);
            for side in [Side::Relay, Side::Camera].into_iter().chain(players) {
                inlets.extend([0, 1].map(|port| Inlet { bridge, side, port }));
            }
            bridges.push(Bridge::open(kind, addresses)?);
        }
        Ok(Self { bridges, inlets })
    }

    /// How many streams can be played at once.
    pub fn players(&self) -> usize {
        let counts = self.bridges.iter().map(|bridge| bridge.players.len());
        counts.max().unwrap_or_default()
    }

    /// Reads one datagram. The sockets take turns, so that a flood on one starves no other.
    pub fn poll(
        &mut self,
        context: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<(Inlet, Arrival)>> {
        for (index, &inlet) in self.inlets.iter().enumerate() {
            if let Some(Poll::Ready(arrival)) = self.port(inlet).map(|it| it.poll(context, buffer))
            {
                self.inlets.rotate_left(index + 1);
                return Poll::Ready(arrival.map(|arrival| (inlet, arrival)));
            }
        }
        Poll::Pending
    }

    fn port(&self, inlet: Inlet) -> Option<&Port> {
        Some(self.bridges[inlet.bridge].pair(inlet.side)?.both()[inlet.port])
    }

    pub fn pass(
        &mut self,
        inlet: Inlet,
        packet: &mut [u8],
        from: SocketAddr,
        participant: &Participant,
        now: Instant,
    ) -> Result<Passed, Dropped> {
        let bridge = &mut self.bridges[inlet.bridge];
        match inlet.side {
            Side::Camera => bridge.transmit(packet, from, now),
            Side::Player(index) => {
                bridge.players[index].feedback(packet, from)?;
                bridge.ports.rtcp.send(packet, above(bridge.relay))?;
                Ok(Passed::Feedback)
            }
            Side::Relay if from != bridge.relay && from != above(bridge.relay) => {
                Err(Dropped::Stranger)
            }
            Side::Relay if rtcp::is_rtcp(packet) => bridge.relay_rtcp(packet),
            Side::Relay => {
                let header = rtp::Header::parse(packet).ok_or(Dropped::Malformed)?;
                let player = self.player_for(inlet.bridge, header.ssrc, participant, now);
                let player = player.ok_or(Dropped::NoPlayer)?;
                self.bridges[inlet.bridge].players[player].play(packet, header, now)
            }
        }
    }

    /// Goes by the packets, since a notification may be late, lost, or name no SSRC.
    fn player_for(
        &self,
        bridge: usize,
        ssrc: Ssrc,
        participant: &Participant,
        now: Instant,
    ) -> Option<usize> {
        let (video, bridge) = (&self.bridges[0], &self.bridges[bridge]);
        let mut candidates = 0..bridge.players.len();
        let is_free = |bridge: &Bridge, index| {
            (bridge.players.get(index)).is_none_or(|player: &Player| player.is_free(now))
        };
        let its_video = || {
            let mut streams = participant.streams().map(|stream| stream.ssrcs);
            streams.find(|ssrcs| ssrcs.audio == Some(ssrc))?.video
        };
        let partner = (bridge.kind == MediaKind::Audio).then(its_video).flatten();
        // Sound goes where its picture is, and never under another's.
        if let Some(index) = partner.and_then(|partner| video.playing(partner)) {
            return candidates.contains(&index).then_some(index);
        }
        let suits = |index| partner.is_none() || is_free(video, index);
        (bridge.playing(ssrc).filter(|&index| suits(index)))
            .or_else(|| candidates.find(|&index| is_free(bridge, index) && suits(index)))
            .or_else(|| {
                bridge
                    .outranked(ssrc, participant)
                    .filter(|&index| suits(index))
            })
    }

    /// Lets the camera through exactly while there is a grant.
    pub fn follow_state(&mut self, state: State) {
        for bridge in &mut self.bridges {
            match (&mut bridge.camera, state) {
                (Some(camera), State::Granted(grant)) => camera.grant(of(bridge.kind, grant.ssrcs)),
                (Some(camera), _) => camera.revoke(),
                (None, _) => {}
            }
        }
    }

    /// Frees the player of a stream that no longer comes.
    pub fn follow_stream(&mut self, stream: &Stream, participant: &Participant) {
        for Bridge { kind, players, .. } in &mut self.bridges {
            let named = |stream: &Stream| of(*kind, stream.ssrcs);
            for player in players {
                let playing = player.stream();
                let is_its = match named(stream) {
                    None => !participant
                        .streams()
                        .any(|other| named(other) == playing && playing.is_some()),
                    ssrc => ssrc == playing,
                };
                match stream.reception {
                    Reception::Receiving if is_its && named(stream).is_some() => {
                        player.released = false;
                    }
                    Reception::Ended | Reception::Releasing if is_its => player.released = true,
                    _ => {}
                }
            }
        }
    }
}

fn of(kind: MediaKind, ssrcs: Ssrcs) -> Option<Ssrc> {
    match kind {
        MediaKind::Video => ssrcs.video,
        MediaKind::Audio => ssrcs.audio,
    }
}
