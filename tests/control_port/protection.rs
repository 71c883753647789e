//! Members with a key.

use base64::prelude::{BASE64_STANDARD_NO_PAD, Engine as _};

use crate::*;

const KEY: [u8; 28] = *b"sixteen octets..and the salt";
const MKI: u32 = 0x2000_0001;

fn keyed(relay: &Relay) -> Participant {
    let mut member = Participant::new(relay).with_key(KEY, MKI);
    member.join(relay, "g", "a", json!({}));
    member
}

/// The SRTCP index of the relay's last message, which sits before the MKI.
fn last_index(member: &Participant) -> u32 {
    let datagram = member.last_read().datagram;
    u32::from_be_bytes(*datagram[..datagram.len() - 4].last_chunk().unwrap())
}

#[test]
fn only_fresh_packets_under_the_members_key_are_heard() {
    let relay = setup().start();
    let _listener = add_group(&relay, "g");
    let mut member = keyed(&relay);
    let plain = member.plain(request());
    member.control.send(&plain, relay.control);
    for (key, mki) in [([0; 28], MKI), (KEY, MKI + 1)] {
        let cipher = mcrelay::wire::srtcp::Cipher::new(&key, &mki.to_be_bytes());
        member
            .control
            .send(&cipher.protect(&plain, 1).unwrap(), relay.control);
    }
    expect_dropped(&relay, "not_authentic", 3);
    assert_eq!(transmitters(&relay, "g"), 0);

    let recorded = member.send(request());
    member.expect(Kind::TransmissionGranted);
    member
        .control
        .send(&member.last_read().datagram, relay.control);
    expect_dropped(&relay, "wrong_ssrc", 1);

    // Being defined anew does not open the window again.
    relay.api.delete("/v1/groups/g/members/a").expect(204);
    member.join(&relay, "g", "a", json!({}));
    member.control.send(&recorded, relay.control);
    expect_dropped(&relay, "replayed", 1);
    assert_eq!(transmitters(&relay, "g"), 0);
}

#[test]
fn the_relays_index_rises_across_definitions_and_kills() {
    let directory = tempfile::tempdir().unwrap();
    for setup in [setup().store(directory.path()), setup()] {
        let mut indices = Vec::new();
        for _ in 0..3 {
            let relay = setup.start();
            let _listener = add_group(&relay, "g");
            let mut member = Participant::new(&relay).with_key(KEY, MKI);
            for _ in 0..2 {
                member.join(&relay, "g", "a", json!({}));
                transmit(&member);
                indices.push(last_index(&member));
                relay.api.delete("/v1/groups/g/members/a").expect(204);
            }
            relay.api.delete("/v1/groups/g").expect(204);
        }
        assert!(
            indices.is_sorted_by(|a, b| a < b),
            "{indices:?} with {}",
            setup.config()
        );
    }
}

#[test]
fn a_key_shows_in_no_reply_log_or_metric() {
    let relay = setup().start();
    let _listener = add_group(&relay, "g");
    let member = keyed(&relay);
    transmit(&member);
    let key = BASE64_STANDARD_NO_PAD.encode(KEY);
    let mut shown = String::new();
    for (control_key, status) in [
        (json!(key), 409),
        (json!(key[..36].to_owned() + "AA"), 201),
        (json!(key[..36]), 400),
        (json!([key]), 400),
    ] {
        let definition = json!({"video": member.video.rtcp().address(), "role": "send_only",
            "control": member.control.rtcp().address(), "control_key": control_key});
        shown += &relay
            .api
            .put("/v1/groups/g/members/b", definition)
            .expect(status)
            .text;
    }
    for path in ["", "/g", "/g/members", "/g/members/a", "/g/transmissions"] {
        shown += &relay.api.get(&format!("/v1/groups{path}")).expect(200).text;
    }
    for path in ["/metrics", "/v1/status"] {
        shown += &relay.api.get(path).expect(200).text;
    }
    shown += &relay.stderr();
    let as_list = format!("{KEY:?}");
    for form in [
        &key[..16],
        &hex(&KEY[..8]),
        &as_list[1..24],
        "sixteen octets",
    ] {
        assert!(!shown.contains(form), "{form} in {shown}");
    }
}

#[test]
fn the_two_directions_of_a_key_cannot_be_given_one_ssrc() {
    let relay = setup().start();
    let member = add_group(&relay, "g");
    let definition = json!({"video": member.video.address(), "control": member.control.address(),
        "control_key": BASE64_STANDARD_NO_PAD.encode(KEY), "control_ssrc": member.ssrc});
    let reply = relay.api.put("/v1/groups/g/members/listener", definition);
    assert!(reply.expect(400).text.contains("relay_ssrc"));
}

#[test]
fn members_of_a_group_share_neither_key_nor_control_address() {
    let relay = setup().start();
    let other = add_group(&relay, "g");
    let member = keyed(&relay);
    let (video, free) = (
        member.video.rtcp().address(),
        member.control.rtcp().address(),
    );
    for (field, control, key) in [
        (
            "control_key",
            free,
            json!(BASE64_STANDARD_NO_PAD.encode(KEY)),
        ),
        ("control", other.control.address(), json!(null)),
    ] {
        let definition =
            json!({"video": video, "role": "send_only", "control": control, "control_key": key});
        let reply = relay.api.put("/v1/groups/g/members/b", definition);
        assert_eq!(reply.expect(409).json()["field"], field);
    }
}

#[test]
fn starts_on_a_full_disk_answer_with_fresh_indices() {
    let directory = tempfile::tempdir().unwrap();
    let (mut indices, mut member) = (Vec::new(), None);
    for limit in ["unlimited", "4096", "4096", "unlimited"] {
        let limit_flag = format!("--fsize={limit}:");
        let setup = setup().store(directory.path());
        let relay = setup.under(&["prlimit", &limit_flag]).start();
        let (_, member) = member.get_or_insert_with(|| (add_group(&relay, "g"), keyed(&relay)));
        if limit != "unlimited" {
            relay.api.put("/v1/groups/more", json!({})).expect(507);
        }
        member.server = relay.control;
        member.send(request());
        let datagram = loop {
            let (datagram, from) = member.control.receive_from();
            if from == relay.control {
                break datagram;
            }
        };
        let index = datagram[..datagram.len() - 4].last_chunk().unwrap();
        indices.push(u32::from_be_bytes(*index));
    }
    assert!(indices.is_sorted_by(|a, b| a < b), "{indices:?}");

    std::fs::write(directory.path().join("counters.mark"), [1; 12]).unwrap();
    let failure = setup().store(directory.path()).try_start().err().unwrap();
    assert!(failure.stderr.contains("counters.mark"), "{failure:?}");
}

#[test]
#[ignore = "takes ten seconds at a member's highest rate"]
fn messages_go_on_past_the_first_block_of_indices() {
    let directory = tempfile::tempdir().unwrap();
    let relay = setup().store(directory.path()).start();
    let _listener = add_group(&relay, "g");
    let member = keyed(&relay);
    for _ in 0..17_000 {
        member.send(Message::new(Kind::QueuePositionRequest));
        member.expect(Kind::QueuePositionInfo);
        std::thread::sleep(std::time::Duration::from_micros(500));
    }
    expect_dropped(&relay, "no_index", 0);
}
