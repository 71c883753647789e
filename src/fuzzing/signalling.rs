//! Transmission control, MONP and SDP. Whatever is read is written and read again.

use super::input::over_the_wire;
use super::{Parser, Target, run_one_of, seeds_of, texts};
use crate::config::ParameterSets;
use crate::direct::Location;
use crate::direct::seconds::signal::Signal;
use crate::wire::mcv::{self, Field, Kind, Message, VideoSsrcField};
use crate::wire::monp::{self, Announcement, Body, CallType, End, Parties};
use crate::wire::sdp::{Acceptance, Answer, Direction, Offer, VideoParameters, without_keys};

pub const SIGNALLING: Target = Target {
    run: |input| run_one_of(PARSERS, input),
    seeds: || seeds_of(PARSERS),
};

const PARSERS: &[Parser] = &[
    Parser {
        run: control,
        seeds: control_seeds,
    },
    Parser {
        run: call_control,
        seeds: call_control_seeds,
    },
    Parser {
        run: location,
        seeds: || texts(&["geo:48.2010000,-16.3695000;u=40"]),
    },
    Parser {
        run: offer,
        seeds: || texts(&[OFFER, include_str!("../../examples/viewer.sdp")]),
    },
    Parser {
        run: video_description,
        seeds: || texts(&[VIDEO, OFFER]),
    },
    Parser {
        run: video_words,
        seeds: || texts(&["H264 640x360 29.97fps 500kbps"]),
    },
];

const OFFER: &str = "v=0\r\no=- 1 7 IN IP4 192.0.2.9\r\nc=IN IP4 192.0.2.7/255\r\n\
    m=audio 4000 RTP/AVP 96\r\na=recvonly\r\nm=video 4002 RTP/AVPF 97\r\nc=IN IP6 2001:db8::7\r\n\
    a=rtpmap:97 H264/90000\r\na=fmtp:97 packetization-mode=1;sprop-parameter-sets=Z0IAHg==,aM4=\r\n\
    a=ssrc:4660 cname:x\r\na=rtcp-fb:* nack pli\r\na=rtcp-mux\r\na=mid:1\r\n\
    m=application 4004 udp MCVideo\r\na=fmtp:MCVideo mc_queueing;mc_priority=9;mc_video_ssrc=11\r\n";
const VIDEO: &str = "b=TIAS:9000\nm=video 9 RTP/AVP 96 97\nb=AS:500\na=rtpmap:96 H264/90000\n\
    a=imageattr:96 send [x=[320:16:640],y=360] recv [x=1,y=2]\na=framesize:96 640-360\n\
    a=framerate:29.97\na=crypto:1 secret\n";

fn control_seeds() -> Vec<Vec<u8>> {
    let raw = |id, value: &[u8]| Field::Unknown {
        id,
        value: value.into(),
    };
    let seed = |(index, kind): (u8, &Kind)| {
        let mut message = Message::new(*kind);
        message.fields = vec![
            raw(index, &[0, 1]),
            raw(6, b"a"),
            raw(0, &[1, 0]),
            raw(23, &[1; 6]),
        ];
        if kind.is_for_seconds() {
            let claim = [
                raw(160, &[1; 6]),
                raw(161, &[0; 6]),
                raw(4, b"b"),
                raw(162, b"c"),
            ];
            message.fields.extend(claim);
            message.fields.extend([
                raw(163, &[0x40, 0]),
                raw(191, &[0x10, 0]),
                raw(192, b"long"),
            ]);
        }
        message.encode(VideoSsrcField::default())
    };
    (0..).zip(Kind::ALL).map(seed).collect()
}

fn control(datagram: &[u8]) {
    for message in mcv::decode(datagram).flatten() {
        assert_eq!(over_the_wire(&message), message);
        if let Some((sender, signal)) = Signal::read(&message) {
            let written = signal.write(&sender);
            let (sender, signal) = Signal::read(&over_the_wire(&written)).unwrap();
            assert_eq!(signal.write(&sender), written);
        }
    }
}

fn call_control_seeds() -> Vec<Vec<u8>> {
    let (call, call_type, name) = (7, CallType::Emergency, || "a".to_owned());
    let end = End {
        call,
        changed_at: 2,
        changed_by: name(),
        originator: name(),
    };
    let parties = Parties {
        originator: name(),
        sender: name(),
    };
    let bodies = [
        Body::Probe,
        Body::Announcement(Announcement {
            call,
            call_type,
            refresh_ms: 10_000,
            started_at: 1,
            changed_at: 2,
            sdp: "v=0".into(),
            originator: name(),
            changed_by: name(),
            confirm: true,
            probe_response: true,
        }),
        Body::Accept {
            call,
            call_type,
            sender: name(),
        },
        Body::EmergencyEnd(end),
        Body::Broadcast {
            call,
            call_type,
            originator: name(),
            sdp: "v=0".into(),
        },
        Body::BroadcastEnd {
            call,
            originator: name(),
        },
        Body::Alert {
            originator: name(),
            organisation: name(),
            location: Some(b"geo:1,2".into()),
        },
        Body::AlertCancel(parties),
    ];
    bodies
        .map(|body| {
            monp::Message {
                group: name(),
                body,
            }
            .encode()
        })
        .into()
}

fn call_control(datagram: &[u8]) {
    if let Ok(message) = monp::decode(datagram) {
        assert_eq!(monp::decode(&message.encode()), Ok(message));
    }
}

fn location(content: &[u8]) {
    if let Some(location) = Location::decode(content) {
        let again = Location::decode(&location.encode()).unwrap();
        assert!((again.latitude - location.latitude).abs() < 1e-6);
        assert!((again.longitude - location.longitude).abs() < 1e-6);
    }
}

fn offer(text: &[u8]) {
    let text = String::from_utf8_lossy(text);
    let offer = match Offer::parse(&text) {
        Ok(offer) => offer,
        Err(error) => {
            let lines = 1..=text.split(['\r', '\n']).count();
            return assert!(
                error.line.is_none_or(|line| lines.contains(&line)),
                "{error}"
            );
        }
    };
    ParameterSets::usable(offer.video.parameter_sets());
    let address = "192.0.2.1:5004".parse().unwrap();
    let video = Acceptance {
        address,
        direction: Direction::SEND_ONLY,
        rtcp_mux: true,
    };
    let control = offer
        .control
        .as_ref()
        .map(|(_, offered)| (address, offered.clone()));
    let answer = Answer {
        offer: &offer,
        session_id: 1,
        video,
        audio: Some(video),
        control,
    };
    // Nothing in an offer can make the answer say other than what the relay decided.
    let read = Offer::parse(&answer.to_string()).expect("an answer is a description");
    assert_eq!(
        (read.video.address, read.video.direction),
        (address, video.direction)
    );
    assert_eq!(read.audio.is_some(), offer.audio.is_some());
    assert_eq!(
        read.control
            .map(|(stream, parameters)| (stream.address, parameters)),
        answer.control
    );
}

fn video_description(text: &[u8]) {
    let text = String::from_utf8_lossy(text);
    for sends in [true, false] {
        VideoParameters::from_sdp(&text, sends)
            .into_iter()
            .for_each(describe_again);
    }
    let shown = without_keys(&text);
    assert!(
        !shown
            .split(['\r', '\n'])
            .any(|line| line.starts_with("a=crypto"))
    );
}

fn video_words(text: &[u8]) {
    let read = VideoParameters::from_words(String::from_utf8_lossy(text).split_whitespace());
    read.into_iter().for_each(describe_again);
}

fn describe_again(parameters: VideoParameters) {
    assert_eq!(parameters.check(), Ok(()));
    assert_eq!(
        VideoParameters::from_sdp(&parameters.to_sdp(), true).unwrap(),
        parameters
    );
}
