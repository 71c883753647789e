use std::net::SocketAddr;

use serde_json::{Value, json};

use crate::common::{Endpoint, Engine, Relay, Reply, Setup, Stream};
use crate::{GROUP, refused, relay_with_group};

fn put_offer(relay: &Relay, member_and_query: &str, offer: &str) -> Reply {
    let path = format!("{GROUP}/members/{member_and_query}");
    relay.api.send("PUT", &path, Some(offer))
}

fn member(relay: &Relay, id: &str) -> Value {
    relay
        .api
        .get(&format!("{GROUP}/members/{id}"))
        .expect(200)
        .json()
}

fn video_offer(video: SocketAddr) -> String {
    let (ip, port) = (video.ip(), video.port());
    format!("v=0\nc=IN IP4 {ip}\nm=video {port} RTP/AVP 96\na=rtpmap:96 H264/90000\n")
}

fn handset_offer([video, control]: &[Endpoint; 2], parameters: &str) -> String {
    let port = control.address().port();
    video_offer(video.address())
        + &format!("m=application {port} udp MCVideo\na=fmtp:MCVideo {parameters}\n")
}

fn parameters(answer: &str) -> Vec<&str> {
    let line = answer
        .lines()
        .find_map(|line| line.strip_prefix("a=fmtp:MCVideo "));
    line.expect(answer).split(';').collect()
}

fn endpoints() -> [Endpoint; 2] {
    [(); 2].map(|()| Endpoint::new())
}

#[test]
fn implicit_request_is_granted_in_the_answer_and_the_next_one_waits() {
    let (relay, first, second) = (relay_with_group(), endpoints(), endpoints());
    let offered = "mc_queueing;mc_priority=9;mc_granted;mc_implicit_request;mc_transmission_ssrc=7";
    let reply = put_offer(&relay, "a?priority=5", &handset_offer(&first, offered)).expect(201);
    assert_eq!(reply.headers["content-type"], "application/sdp");
    assert!(
        reply
            .text
            .contains(&format!("m=video {} RTP/AVP 96\r\n", relay.video.port()))
    );
    let agreed = parameters(&reply.text);
    assert_eq!(
        agreed[..4],
        [
            "mc_queueing",
            "mc_priority=5",
            "mc_granted",
            "mc_implicit_request"
        ]
    );
    let own = format!(
        "mc_transmission_ssrc={}",
        relay.api.get(GROUP).json()["relay_ssrc"]
    );
    assert_eq!(agreed[5], own);
    assert_eq!(member(&relay, "a")["control_ssrc"], 7);

    let body = json!({ "sdp": handset_offer(&second, offered), "priority": 200 });
    let reply = relay
        .api
        .put(&format!("{GROUP}/members/b"), body)
        .expect(201)
        .json();
    assert_eq!(reply["priority"], 9);
    let waiting = parameters(reply["sdp"].as_str().unwrap());
    assert_eq!(
        waiting,
        ["mc_queueing", "mc_priority=9", "mc_implicit_request", &own]
    );

    let ssrc = agreed[4]
        .strip_prefix("mc_video_ssrc=")
        .unwrap()
        .parse()
        .unwrap();
    let packets = Stream::new(ssrc).frame(1);
    first[0].send_all(&packets, relay.video);
    second[0].expect(&packets);

    // Without mc_queueing it cannot wait.
    let third = endpoints();
    let reply = put_offer(&relay, "c", &handset_offer(&third, "mc_implicit_request"));
    assert_eq!(parameters(&reply.expect(201).text), [&own]);
}

#[test]
fn descriptions_of_senders_make_members_that_only_send() {
    let (relay, [camera, screen]) = (relay_with_group(), endpoints());
    let viewing = video_offer(screen.address()) + "a=recvonly\na=rtcp-mux\n";
    let answer = put_offer(&relay, "screen", &viewing).expect(201).text;
    assert!(answer.ends_with("a=rtcp-mux\r\na=sendonly\r\n"), "{answer}");

    let rtsp = "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\nm=video 0 RTP/AVP 96\r\nc=IN IP4 0.0.0.0\r\n\
                a=recvonly\r\na=control:trackID=1\r\nm=audio 0 RTP/AVP 8\r\n";
    let encoder = format!("SDP:\n{}", video_offer(relay.video));
    refused(
        put_offer(&relay, "camera", &encoder),
        400,
        "video",
        "give `source`",
    );
    let mut stream = Stream::new(1);
    for (query, description) in [("", rtsp), ("&source=127.0.0.1", &encoder)] {
        let reply = put_offer(&relay, &format!("camera?granted=true{query}"), description);
        assert!(reply.expect_success().text.contains("a=recvonly"));
        assert_eq!(member(&relay, "camera")["role"], "send_only");
        let packets = stream.frame(1);
        camera.send_all(&packets, relay.video);
        screen.expect(&packets);
    }
}

#[test]
fn wildcard_listener_is_answered_with_an_address() {
    let relay = Setup::new(Engine::Auto)
        .listen("video = '0.0.0.0:0'")
        .start();
    relay.api.put_group("g", json!({}));
    let handset = endpoints();
    for (query, host) in [("m", "127.0.0.1"), ("m?via=127.0.0.9", "127.0.0.9")] {
        let answer = put_offer(&relay, query, &handset_offer(&handset, ""))
            .expect_success()
            .text;
        let hosts: Vec<_> = answer
            .lines()
            .filter_map(|line| line.strip_prefix("c=IN IP4 "))
            .collect();
        assert_eq!(hosts, [host]);
    }
}

#[test]
fn refused_offer_names_its_fault_and_defines_nothing() {
    let relay = relay_with_group();
    let good = video_offer("127.0.0.1:6000".parse().unwrap());
    for (query, offer, field, words) in [
        ("", good.replace("6000", "x"), "sdp", "line 3"),
        ("", good.replace("6000", "0"), "sdp", "port 0"),
        ("", good.replace('\n', ""), "sdp", "--data-binary"),
        (
            "",
            good.replace("IP4 127.0.0.1", "IP6 ::1"),
            "video",
            "line 3 of the offer",
        ),
        ("", good.replace("127.0.0.1", "0.0.0.0"), "source", "line 3"),
        ("may_prempt=true", good.clone(), "may_prempt", "may_preempt"),
        ("priority=1&priority=2", good.clone(), "priority", "twice"),
    ] {
        refused(
            put_offer(&relay, &format!("m?{query}"), &offer),
            400,
            field,
            words,
        );
    }
    assert_eq!(relay.api.get(GROUP).json()["member_count"], 0);
}

#[test]
fn replies_sent_back_keep_a_key_that_they_never_show() {
    let (relay, handset, path) = (
        relay_with_group(),
        endpoints(),
        format!("{GROUP}/members/m"),
    );
    let key = format!("{}AA==", "c2Vj".repeat(9));
    let body = json!({ "sdp": handset_offer(&handset, ""), "control_key": key });
    let mut shown = relay.api.put(&path, body).expect(201).text;
    for path in [&path, GROUP] {
        shown += &relay
            .api
            .put(path, relay.api.get(path).json())
            .expect(200)
            .text;
        assert_eq!(member(&relay, "m")["control_protected"], true);
    }
    assert!(!(shown + &relay.stderr()).contains("c2Vj"));

    let mut definition = member(&relay, "m");
    definition["control_protected"] = false.into();
    assert!(
        !relay
            .api
            .put(&path, definition.clone())
            .expect(200)
            .text
            .contains("protected")
    );
    definition["control_protected"] = true.into();
    refused(
        relay.api.put(&path, definition),
        400,
        "control_protected",
        "no key",
    );
}

#[test]
fn a_new_offer_keeps_the_key_until_told_otherwise() {
    let (relay, handset) = (relay_with_group(), endpoints());
    let offer = handset_offer(&handset, "");
    let keyed = format!("m?control_key={}&control_mki=7", "A".repeat(38));
    put_offer(&relay, &keyed, &offer).expect(201);
    put_offer(&relay, "m", &offer).expect(200);
    let reply = put_offer(&relay, "m", &video_offer(handset[0].address()));
    refused(reply, 400, "control_protected", "no MCVideo line");
    let kept = member(&relay, "m");
    assert_eq!(kept["control_protected"], true);
    assert_eq!(kept["control_mki"], 7);
    put_offer(&relay, "m?control_protected=false", &offer).expect(200);
    assert!(member(&relay, "m")["control_protected"].is_null());
}
