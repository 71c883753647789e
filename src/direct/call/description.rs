//! A call as its announcements describe it, and which of two descriptions prevails.

use std::cmp::Reverse;
use std::time::{Duration, Instant};

use super::Intent;
use crate::config::{Direct, MemberId};
use crate::direct::node::Node;
use crate::direct::{CallInfo, CallType, Urgency, VideoIndication};
use crate::wire::monp::{Announcement, Body, MAX_TIME};
use crate::wire::sdp::Offer;

const REFRESH_MS: u16 = 10_000;
/// Keeps a stranger's call from making everyone announce without pause.
const MIN_REFRESH_MS: u16 = 1000;
/// Ours: MONP has no element for these indications.
const VIDEO_LINES: [(VideoIndication, &str); 2] = [
    (VideoIndication::Push, "a=x-mcrelay-video:push"),
    (VideoIndication::Pull, "a=x-mcrelay-video:pull"),
];

pub(super) fn urgency_of(call_type: CallType) -> Urgency {
    match call_type {
        CallType::Normal | CallType::Broadcast => Urgency::Normal,
        CallType::ImminentPeril => Urgency::ImminentPeril,
        CallType::Emergency => Urgency::Emergency,
    }
}

pub(in crate::direct) fn type_of(urgency: Urgency) -> CallType {
    match urgency {
        Urgency::Normal => CallType::Normal,
        Urgency::ImminentPeril => CallType::ImminentPeril,
        Urgency::Emergency => CallType::Emergency,
    }
}

#[derive(Clone, Debug)]
pub(super) struct Call {
    pub info: CallInfo,
    /// 0 for a broadcast, whose message has no time. So it prevails over a normal call.
    started_at: u64,
    pub changed_at: u64,
    refresh_ms: u16,
    sdp: String,
}

impl Call {
    pub fn originate(node: &mut Node, intent: Intent, now: Instant) -> Self {
        let broadcast = intent.call_type == CallType::Broadcast;
        let time = if broadcast { 0 } else { node.time(now) };
        let id = node.rng.u16(..);
        Self {
            info: CallInfo {
                id,
                originator: node.config.user.clone(),
                call_type: intent.call_type,
                changed_by: node.config.user.clone(),
                confirm: intent.confirm,
                video: intent.video,
            },
            started_at: time,
            changed_at: time,
            refresh_ms: REFRESH_MS,
            sdp: describe(&node.config, id, intent),
        }
    }

    /// The call that a message announces, if it names only listed users.
    pub fn announced(node: &Node, body: &Body) -> Option<Self> {
        let info = |id, call_type, originator: &str, changed_by: &str, confirm, sdp: &str| {
            let mut indications = VIDEO_LINES.iter();
            let video = indications.find(|(_, line)| has_line(sdp, line));
            Some(CallInfo {
                id,
                originator: node.listed(originator)?,
                call_type,
                changed_by: node.listed(changed_by)?,
                confirm,
                video: video.map(|(video, _)| *video),
            })
        };
        match body {
            Body::Announcement(it) if it.call_type != CallType::Broadcast => Some(Self {
                info: info(
                    it.call,
                    it.call_type,
                    &it.originator,
                    &it.changed_by,
                    it.confirm,
                    &it.sdp,
                )?,
                started_at: it.started_at,
                changed_at: it.changed_at,
                refresh_ms: it.refresh_ms.max(MIN_REFRESH_MS),
                sdp: it.sdp.clone(),
            }),
            Body::Broadcast {
                call,
                originator,
                sdp,
                ..
            } if node.peer(originator).is_some() => Some(Self {
                info: info(
                    *call,
                    CallType::Broadcast,
                    originator,
                    originator,
                    has_line(sdp, CONFIRM_LINE),
                    sdp,
                )?,
                started_at: 0,
                changed_at: 0,
                refresh_ms: REFRESH_MS,
                sdp: sdp.clone(),
            }),
            _ => None,
        }
    }

    pub fn announcement(&self, probe_response: bool) -> Body {
        let (call, call_type) = (self.info.id, self.info.call_type);
        let (originator, sdp) = (self.info.originator.to_string(), self.sdp.clone());
        if self.is_broadcast() {
            return Body::Broadcast {
                call,
                call_type,
                originator,
                sdp,
            };
        }
        Body::Announcement(Announcement {
            call,
            call_type,
            refresh_ms: self.refresh_ms,
            started_at: self.started_at,
            changed_at: self.changed_at,
            sdp,
            originator,
            changed_by: self.info.changed_by.to_string(),
            confirm: self.info.confirm,
            probe_response,
        })
    }

    /// Whether its streams are where this node's sockets are.
    pub fn is_usable(&self, config: &Direct) -> bool {
        Offer::parse(&self.sdp).is_ok_and(|offer| {
            offer.video.address == config.video()
                && offer
                    .audio
                    .is_none_or(|audio| audio.address == config.audio())
                && offer
                    .control
                    .is_some_and(|(control, _)| control.address == config.control())
        })
    }

    pub fn is(&self, id: u16, originator: &str) -> bool {
        self.info.id == id && self.info.originator.as_str() == originator
    }

    pub fn is_same(&self, other: &Self) -> bool {
        self.is(other.info.id, other.info.originator.as_str())
            && self.is_broadcast() == other.is_broadcast()
    }

    pub fn is_broadcast(&self) -> bool {
        self.info.call_type == CallType::Broadcast
    }

    pub fn urgency(&self) -> Urgency {
        urgency_of(self.info.call_type)
    }

    pub fn refresh(&self) -> Duration {
        Duration::from_millis(self.refresh_ms.into())
    }

    /// Of two descriptions of one call the later prevails; of two calls, the more urgent and then
    /// the older. Only what the messages say is compared, so all agree whatever their clocks show.
    pub fn prevails_over(&self, other: &Self) -> bool {
        let [ours, theirs] = [self, other].map(|call| {
            let CallInfo {
                id,
                originator,
                changed_by,
                ..
            } = &call.info;
            let age = (call.started_at, !call.is_broadcast(), id, originator);
            (
                (call.changed_at, call.urgency(), changed_by),
                (call.urgency(), Reverse(age)),
            )
        });
        if self.is_same(other) {
            ours.0 > theirs.0
        } else {
            ours.1 > theirs.1
        }
    }

    /// A change is stamped later than the one before it, even by a clock that is behind.
    pub fn change(&mut self, urgency: Urgency, by: MemberId, time: u64) {
        self.info.call_type = type_of(urgency);
        self.info.changed_by = by;
        self.changed_at = time.max(self.changed_at + 1).min(MAX_TIME);
    }
}

/// Ours: BROADCAST has no element for confirm mode.
const CONFIRM_LINE: &str = "a=x-mcrelay-confirm";

fn has_line(sdp: &str, wanted: &str) -> bool {
    sdp.lines().any(|line| line == wanted)
}

fn describe(config: &Direct, id: u16, intent: Intent) -> String {
    let video = VIDEO_LINES
        .iter()
        .find(|(video, _)| Some(*video) == intent.video);
    let confirm =
        (intent.confirm && intent.call_type == CallType::Broadcast).then_some(CONFIRM_LINE);
    let ours = video.map(|(_, line)| *line).into_iter().chain(confirm);
    format!(
        "v=0\r\no=- {id} 0 IN IP4 {}\r\ns=-\r\nc=IN IP4 {}/255\r\nt=0 0\r\n{}\
         m=video {} RTP/AVP 96\r\ni=video component of MCVideo\r\na=rtpmap:96 H264/90000\r\n\
         m=audio {} RTP/AVP 97\r\ni=audio component of MCVideo\r\na=rtpmap:97 AMR-WB/16000\r\n\
         m=application {} udp MCVideo\r\n",
        config.interface,
        config.multicast,
        ours.flat_map(|line| [line, "\r\n"]).collect::<String>(),
        config.video().port(),
        config.audio().port(),
        config.control().port(),
    )
}
