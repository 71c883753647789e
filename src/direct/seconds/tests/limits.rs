//! Bounded state, the wire format and the keys.

use super::*;
use crate::config::Config;

fn from(stranger: usize, signal: &Signal) -> Message {
    signal.write(&format!("x{stranger}").parse().unwrap())
}

#[test]
fn strangers_fill_no_more_than_the_limit() {
    let mut net = Net::new(1);
    for stranger in 0..2 * MAX_PEERS {
        let packet = Signal::Packet(Claim {
            originator: user(B),
            communication: 1,
            count: 1,
            rank: Rank {
                urgency: Urgency::Normal,
                priority: Priority(0),
            },
            anyway: true,
            retry: false,
        });
        net.deliver(A, &from(stranger, &packet));
    }
    assert_eq!(net.nodes[A].transmitters().len(), MAX_PEERS);
    net.run(2000);
    assert_eq!(net.nodes[A].deadline(), None);
}

#[test]
fn a_full_list_of_seconds_still_lets_a_preemptor_in() {
    let mut net = Net::new(2).held_by(A, ask(1));
    let own = net.nodes[A].state.claim().unwrap();
    let capture = Signal::Capture {
        communication: own.communication,
        rank: own.rank,
        may_override: true,
    };
    (0..2 * MAX_PEERS).for_each(|stranger| net.deliver(A, &from(stranger, &capture)));
    let State::Transmitting(own) = &net.nodes[A].state else {
        panic!("an equal priority pre-empted");
    };
    assert_eq!(own.seconds.iter().count(), MAX_PEERS);
    net.press(B, overriding(2), 100);
    assert_eq!(
        net.story(),
        "B CaptureRequest, A Release B x0 x1, B Originate"
    );
}

#[test]
fn a_release_is_laid_out_as_documented() {
    let release = Signal::Release {
        communication: 0x0102_0304,
        seconds: vec![user(B)],
    };
    assert_eq!(
        release.write(&user(A)).encode(VideoSsrcField::Id23),
        b"\x84\xcc\0\x06\0\0\0\0MCRS\x06\x01A\0\xa0\x06\x01\x02\x03\x04\0\0\xa2\x01B\0"
    );
}

#[test]
fn keys_that_cannot_work_are_refused() {
    let check = |limit: u8, keys: &str| {
        Config::parse(&format!(
            "[[group]]\nid = 'g'\nmax_transmitters = {limit}\n[group.direct]\n\
             multicast = '239.255.10.1'\ninterface = '127.0.0.1'\nuser = 'A'\n{keys}"
        ))
    };
    let seconds = |keys| format!("arbitration = 'seconds'\nusers = ['A', 'B']\n{keys}");
    let good = "min_acknowledgers = 1\nrequired_acknowledgers = ['A', 'B']\nhold_limit_s = 30";
    check(1, &seconds(good)).unwrap();
    for (limit, keys, cause) in [
        (2, seconds(""), "has one floor"),
        (
            1,
            seconds("min_acknowledgers = 2"),
            "more than the 1 others",
        ),
        (
            1,
            seconds("required_acknowledgers = ['C']"),
            "C is not in users",
        ),
        (1, "hold_limit_s = 30".into(), "has an effect only with"),
    ] {
        let error = check(limit, &keys).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}
