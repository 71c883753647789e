use super::*;
use crate::wire::Ssrc;

const OFFER: &str = "v=0
o=- 1 7 IN IP4 192.0.2.9
s=-
c=IN IP4 192.0.2.7
t=0 0
a=recvonly
m=audio 40000 RTP/AVP 96
a=rtpmap:96 AMR-WB/16000
m=text 40010 RTP/AVP 98
m=video 40002 RTP/AVP 97
c=IN IP6 2001:db8::7
a=rtpmap:97 H264/90000
a=fmtp:97 packetization-mode=1; sprop-parameter-sets=Z0IAHg==,aM4=; profile-level-id=42001E
a=ssrc:4660 cname:x
a=rtcp-mux
a=sendrecv
m=video 40006 RTP/AVP 97
a=mid:second
m=application 40004 udp MCVideo
a=fmtp:MCVideo mc_queueing;mc_priority=9;mc_transmission_ssrc=11
";

fn accepted(address: &str) -> Acceptance {
    Acceptance {
        address: address.parse().unwrap(),
        direction: Direction::SEND_ONLY,
        rtcp_mux: false,
    }
}

fn answer(offer: &Offer) -> String {
    let control = offer.control.as_ref();
    let answer = Answer {
        offer,
        session_id: 5,
        video: accepted("[2001:db8::1]:5004"),
        audio: Some(accepted("192.0.2.1:5006")),
        control: control.map(|(_, offered)| ("192.0.2.1:5008".parse().unwrap(), offered.clone())),
    };
    answer.to_string()
}

#[test]
fn offer_is_read_alike_however_it_was_saved() {
    let forms = [
        OFFER.to_owned(),
        format!("\u{feff}{}\0", OFFER.replace('\n', "\r\n")),
        format!(
            "SDP:\n{}",
            OFFER.replace('\n', " \t\n\n  ").replace(' ', "  ")
        ),
        OFFER.replace('\n', "\r").replace(';', " ; "),
        OFFER
            .replace("v=0\n", "")
            .replace("t=0 0", "t=now\nb=AS\ns=again\nv=0"),
        OFFER
            .replace("c=IN IP4 192.0.2.7\n", "")
            .replace("m=text", "c=IN IP4 192.0.2.7\nm=text"),
        OFFER.replace(";mc_", ":mc_").replace("a=ssrc:", "a=SSRC: "),
    ];
    for text in forms {
        let offer = Offer::parse(&text).expect(&text);
        let (video, audio) = (&offer.video, offer.audio.as_ref().unwrap());
        assert_eq!(video.address.to_string(), "[2001:db8::7]:40002");
        assert_eq!((video.ssrc, video.rtcp_mux), (Some(Ssrc(4660)), true));
        assert_eq!(video.direction, Direction::SEND_RECEIVE);
        assert_eq!(
            video.parameter_sets(),
            [&b"\x67\x42\x00\x1e"[..], b"\x68\xce"]
        );
        assert_eq!(audio.address.to_string(), "192.0.2.7:40000");
        assert_eq!(audio.direction, Direction::RECEIVE_ONLY);
        let (control, parameters) = offer.control.unwrap();
        assert_eq!(control.address.to_string(), "192.0.2.7:40004");
        assert_eq!(
            parameters.to_string(),
            "mc_queueing;mc_priority=9;mc_transmission_ssrc=11"
        );
    }
}

#[test]
fn answer_keeps_the_order_and_rejects_the_rest() {
    let expected = "v=0
o=- 5 7 IN IP6 2001:db8::1
s=-
c=IN IP6 2001:db8::1
t=0 0
m=audio 5006 RTP/AVP 96
i=audio component of MCVideo
c=IN IP4 192.0.2.1
a=rtpmap:96 AMR-WB/16000
a=sendonly
m=text 0 RTP/AVP 98
m=video 5004 RTP/AVP 97
i=video component of MCVideo
a=rtpmap:97 H264/90000
a=fmtp:97 packetization-mode=1;profile-level-id=42001E
a=sendonly
m=video 0 RTP/AVP 97
a=mid:second
m=application 5008 udp MCVideo
c=IN IP4 192.0.2.1
a=fmtp:MCVideo mc_queueing;mc_priority=9;mc_transmission_ssrc=11
";
    assert_eq!(
        answer(&Offer::parse(OFFER).unwrap()),
        expected.replace('\n', "\r\n")
    );
}

#[test]
fn h265_parameter_sets_come_in_decoding_order() {
    let text = "m=video 6000 RTP/AVP 96\na=fmtp:96 sprop-pps=RAE=;sprop-sps=QgE;sprop-vps=QAE=,?";
    let sets = Offer::parse(text).unwrap().video.parameter_sets();
    assert_eq!(sets, [[0x40, 1], [0x42, 1], [0x44, 1]]);
}

#[test]
fn refusals_name_line_and_cause() {
    for (from, to, message) in [
        ("v=0", "v=1", "line 1: must be v=0"),
        ("s=-", "hello", "line 3: is not a letter"),
        (
            "IP4 192.0.2.7",
            "IP4 camera.example",
            "line 4: c= needs an IP address",
        ),
        (
            "IP4 192.0.2.7",
            "IP4",
            "line 4: connection connection-address is missing",
        ),
        ("40002", "70000", "line 10: media port is malformed"),
        ("ssrc:4660", "ssrc:-1", "line 14: a=ssrc"),
        (
            "priority=9",
            "priority=256",
            "line 20: mc_priority needs a whole number up to 255",
        ),
        (
            "RTP/AVP 97",
            "TCP/RTP/AVP 97",
            "line 10: the video's protocol",
        ),
        ("m=video", "m=image", "there is no m=video"),
    ] {
        let error = Offer::parse(&OFFER.replace(from, to))
            .unwrap_err()
            .to_string();
        assert!(error.starts_with(message), "{to}: {error}");
    }
    let error = Offer::parse(&"m=video 0 RTP/AVP 96\n".repeat(65)).unwrap_err();
    assert_eq!(error.line, Some(65));
}

#[test]
fn damaged_offers_are_refused_or_get_a_readable_answer() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..3000 {
        let mut bytes = OFFER.as_bytes().to_vec();
        for _ in 0..random.usize(1..6) {
            let at = random.usize(..bytes.len());
            bytes[at] = *random.choice(b"\0\r\n =:;/acm09\xff").unwrap();
        }
        if let Ok(offer) = Offer::parse(&String::from_utf8_lossy(&bytes)) {
            let text = answer(&offer);
            assert_eq!(
                Offer::parse(&text).expect(&text).media.len(),
                offer.media.len()
            );
        }
    }
}

#[test]
fn the_answer_lists_the_offered_feedback_that_the_relay_acts_on() {
    let offered = [
        "97 nack",
        "* nack pli",
        "97 goog-remb",
        "97 ccm fir",
        "97 nack sli",
    ];
    let lines = offered.map(|value| format!("a=rtcp-fb:{value}\n")).concat();
    let answer = answer(&Offer::parse(&OFFER.replace("a=rtcp-mux\n", &lines)).unwrap());
    let answered = answer
        .lines()
        .filter_map(|line| line.strip_prefix("a=rtcp-fb:"));
    assert!(
        answered.eq(["97 nack", "* nack pli", "97 ccm fir"]),
        "{answer}"
    );
}
