//! Turns an SDP offer into a member's definition, and the defined member into the answer.

use std::net::{IpAddr, SocketAddr};

use serde_json::{Map, Value, json};

use super::Problem;
use super::extract::parameters;
use crate::config::{Fault, GroupId, Listen, Member, MemberId, ParameterSets, relay_ssrc};
use crate::control::Node;
use crate::control::cluster::homes::Implicit;
use crate::policy::Source;
use crate::wire::MediaKind;
use crate::wire::sdp::{Acceptance, Answer, ControlParameters, Direction, Offer, Stream};

pub(super) const MEDIA_TYPE: &str = "application/sdp";
/// Stands in for the address of a member that has none to receive at (RFC 8866, 5.14).
const DISCARD_PORT: u16 = 9;

type Keys = Map<String, Value>;

/// Adds a query's parameters to `keys`, each with the type that it looks like.
pub(super) fn add_parameters(query: &str, keys: &mut Keys) -> Result<(), Fault> {
    for (key, text) in parameters(query)? {
        let value = match key.as_str() {
            // A + of base64 that was not percent-encoded has become a blank.
            "control_key" => text.replace(' ', "+").into(),
            "node" => text.into(),
            _ => serde_json::from_str(&text).unwrap_or(Value::String(text)),
        };
        if keys.insert(key.clone(), value).is_some() {
            let cause = "is in the query and also in the body or the path";
            return Err(Fault::new(&key, cause, "give it once"));
        }
    }
    Ok(())
}

/// An offer on its way to an answer.
pub(super) struct Negotiation {
    offer: Offer,
}

impl Negotiation {
    /// Reads the offer and completes `keys` from it. Those that are given stand, except that the
    /// member gets no more than it has offered.
    pub fn open(text: &str, keys: &mut Keys, listen: &Listen) -> Result<Self, Fault> {
        let offer = Offer::parse(text).map_err(|error| {
            let fix = "correct the offer; curl keeps its line ends only with --data-binary";
            Fault::new("sdp", error.to_string(), fix)
        })?;
        keys.retain(|_, value| !value.is_null());
        let mut this = Self { offer };
        if this.describes_a_sender(keys, listen) {
            this.take_as_sender(keys)?;
        }
        let Offer {
            video,
            audio,
            control,
            ..
        } = &this.offer;
        let role = match video.direction {
            Direction::SEND_RECEIVE => "both",
            Direction::RECEIVE_ONLY => "receive_only",
            _ => "send_only",
        };
        if keys.get("role").is_none_or(|given| given == "both") {
            keys.insert("role".into(), role.into());
        }
        fill(keys, "video", json!(video.address));
        fill(keys, "ssrc", json!(video.ssrc));
        fill(
            keys,
            "rtcp_mux",
            json!(this.streams().all(|stream| stream.rtcp_mux)),
        );
        if let Some(audio) = audio {
            fill(keys, "audio_ssrc", json!(audio.ssrc));
            if audio.direction.receives && is_destination(audio.address) {
                fill(keys, "audio", json!(audio.address));
            } else if is_destination(audio.address) && !keys.contains_key("source") {
                fill(keys, "audio_source", json!(audio.address));
            }
        }
        if let Some((stream, offered)) = control {
            fill(keys, "control", json!(stream.address));
            fill(keys, "control_ssrc", json!(offered.transmission_ssrc));
            if !offered.queueing && keys.get("queueing").is_none_or(Value::is_boolean) {
                keys.insert("queueing".into(), false.into());
            }
            let is_higher = |given: &Value, most| {
                given
                    .as_u64()
                    .is_some_and(|n| (u64::from(most)..=255).contains(&n))
            };
            if let Some(most) = offered.priority
                && keys
                    .get("priority")
                    .is_none_or(|given| is_higher(given, most))
            {
                keys.insert("priority".into(), most.into());
            }
        }
        Ok(this)
    }

    pub fn parameter_sets(&self) -> Option<ParameterSets> {
        ParameterSets::usable(self.offer.video.parameter_sets())
    }

    fn streams(&self) -> impl Iterator<Item = &Stream> {
        [&self.offer.video].into_iter().chain(&self.offer.audio)
    }

    /// Cameras and encoders describe what they send, not where they receive: the address is then
    /// blank, or is the relay's.
    fn describes_a_sender(&self, keys: &Keys, listen: &Listen) -> bool {
        let address = self.offer.video.address;
        let is_own = || matches!(listen.owner_of(address), Ok(Some(_)));
        !keys.contains_key("video")
            && (!is_destination(address) || (keys.contains_key("source") && is_own()))
    }

    fn take_as_sender(&mut self, keys: &mut Keys) -> Result<(), Fault> {
        let Offer {
            video,
            audio,
            origin,
            ..
        } = &mut self.offer;
        let host = match keys.get("source") {
            Some(given) => given
                .as_str()
                .and_then(|text| text.parse().ok())
                .map(|source: Source| source.ip),
            None => [video.address.ip()]
                .into_iter()
                .chain(*origin)
                .find(|ip| !ip.is_unspecified()),
        };
        let Some(host) = host else {
            let cause = format!(
                "needs an IP address, as the video in line {} of the offer has none",
                video.line
            );
            return Err(Fault::new(
                "source",
                cause,
                "give the address that the member sends from",
            ));
        };
        fill(keys, "source", json!(host));
        for stream in [video].into_iter().chain(audio) {
            stream.address = SocketAddr::new(host, DISCARD_PORT);
            // An RTSP camera's `recvonly` speaks for its client.
            stream.direction = Direction::SEND_ONLY;
        }
        Ok(())
    }

    /// Settles the relay's addresses. It is the last step that can refuse the offer.
    pub fn accept(self, member: &Member, listen: &Listen) -> Result<Accepted, Vec<Fault>> {
        let mut faults = member.faults(listen);
        for fault in &mut faults {
            self.locate(fault, member);
        }
        if !faults.is_empty() {
            return Err(faults);
        }
        let via = member.via.as_deref().copied();
        let facing = |listeners: &[SocketAddr], peer| facing(listeners, peer, via);
        let accept = |stream: &Stream, address, has_destination: bool| Acceptance {
            address,
            direction: Direction {
                sends: stream.direction.receives && member.role.receives() && has_destination,
                receives: stream.direction.sends && member.role.sends(),
            },
            rtcp_mux: stream.rtcp_mux && member.rtcp_mux == Some(true),
        };
        let Some(video) = facing(&listen.video, member.video) else {
            let cause = format!("the relay's host has no route to {}", member.video.ip());
            return Err(vec![Fault::new(
                "via",
                cause,
                "give the relay's address that the member reaches",
            )]);
        };
        let audio = self.offer.audio.as_ref().and_then(|stream| {
            let peer = member.audio.as_deref().copied();
            let address = facing(&listen.audio, peer.unwrap_or(member.video))?;
            Some(accept(stream, address, peer.is_some()))
        });
        Ok(Accepted {
            video: accept(&self.offer.video, video, true),
            audio,
            control: member
                .control
                .as_deref()
                .and_then(|&peer| facing(&listen.control, peer)),
            offer: self.offer,
        })
    }

    /// Names the line of the offer that a refused address came from.
    fn locate(&self, fault: &mut Fault, member: &Member) {
        let offer = &self.offer;
        let (stream, defined) = match fault.field.as_str() {
            "video" => (Some(&offer.video), Some(&member.video)),
            "audio" => (offer.audio.as_ref(), member.audio.as_deref()),
            "control" => (
                offer.control.as_ref().map(|(stream, _)| stream),
                member.control.as_deref(),
            ),
            _ => return,
        };
        if let Some(stream) = stream.filter(|stream| Some(&stream.address) == defined) {
            fault.cause = format!("line {} of the offer: {}", stream.line, fault.cause);
            if fault.field == "video"
                && member.source.is_none()
                && fault.cause.contains("own address")
            {
                fault.fix +=
                    ", or give `source` if the offer describes what an encoder sends to the relay";
            }
        }
    }
}

/// An offer that will be answered once its member is defined.
pub(super) struct Accepted {
    offer: Offer,
    video: Acceptance,
    audio: Option<Acceptance>,
    control: Option<SocketAddr>,
}

impl Accepted {
    /// Makes the offer's implicit request, if it has one, and writes the answer.
    pub async fn answer(
        &self,
        node: &Node,
        id: &GroupId,
        member: &MemberId,
    ) -> Result<String, Problem> {
        let control = match self.control.zip(self.offer.control.as_ref()) {
            Some((address, (_, offered))) => {
                Some((address, self.agree(node, id, member, offered).await?))
            }
            None => None,
        };
        let answer = Answer {
            offer: &self.offer,
            session_id: relay_ssrc(id).0,
            video: self.video,
            audio: self.audio,
            control,
        };
        Ok(answer.to_string())
    }

    async fn agree(
        &self,
        node: &Node,
        id: &GroupId,
        member: &MemberId,
        offered: &ControlParameters,
    ) -> Result<ControlParameters, Problem> {
        let request = Implicit {
            member: member.clone(),
            assign_ssrcs: true,
        };
        let implicit_request = offered.implicit_request
            && self.video.direction.receives
            && node.request_implicitly(id, request).await?;
        let registry = node.registry();
        let group = registry.group(id)?;
        let stream = group.call.stream_of(member).filter(|_| implicit_request);
        let member = group.member(member)?;
        let ssrc = |kind| stream?.required_ssrc(member, kind);
        Ok(ControlParameters {
            queueing: member.queueing && group.settings.queueing,
            priority: offered
                .priority
                .and(Some(member.priority.0))
                .filter(|&priority| priority > 0),
            implicit_request,
            granted: offered.granted && stream.is_some(),
            audio_ssrc: self.audio.and(ssrc(MediaKind::Audio)),
            video_ssrc: ssrc(MediaKind::Video),
            transmission_ssrc: Some(relay_ssrc(id)),
        })
    }
}

fn fill(keys: &mut Keys, key: &str, value: Value) {
    keys.entry(key).or_insert(value);
}

fn is_destination(address: SocketAddr) -> bool {
    !address.ip().is_unspecified() && address.port() != 0
}

/// The address at which `peer` reaches one of `listeners`; never a wildcard.
fn facing(listeners: &[SocketAddr], peer: SocketAddr, via: Option<IpAddr>) -> Option<SocketAddr> {
    let preferred = via
        .filter(|via| via.is_ipv4() == peer.is_ipv4())
        .or_else(|| crate::sys::socket::source_for(peer));
    let usable = listeners.iter().filter_map(|listener| {
        let ip = match listener.ip() {
            IpAddr::V6(any) if any.is_unspecified() => preferred?,
            any if any.is_unspecified() => preferred.filter(IpAddr::is_ipv4)?,
            ip => ip,
        };
        (ip.is_ipv4() == peer.is_ipv4()).then(|| SocketAddr::new(ip, listener.port()))
    });
    usable.min_by_key(|address| Some(address.ip()) != preferred)
}
