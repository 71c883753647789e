use std::collections::HashSet;
use std::net::Ipv4Addr;
use std::time::Duration;

use serde_json::json;

use super::indices::{BLOCK, Indices};
use super::*;
use crate::config::{GroupId, Member, relay_ssrc};
use crate::wire::Ssrc;
use crate::wire::mcv::{Kind, Message};
use crate::wire::srtcp::Cipher;

fn group(id: &str) -> GroupId {
    id.parse().unwrap()
}

fn plain() -> Member {
    let member = json!({"id": "a", "video": "127.0.0.1:6000", "control": "127.0.0.1:6004"});
    serde_json::from_value(member).unwrap()
}

/// With the key of 28 zeros.
fn keyed() -> Member {
    Member {
        control_key: crate::config::ControlKey::from_base64(&"A".repeat(38)).map(Box::new),
        ..plain()
    }
}

fn request(ssrc: Ssrc) -> Vec<u8> {
    let request = Message {
        ssrc,
        ..Message::new(Kind::TransmissionRequest)
    };
    request.encode(VideoSsrcField::Id23)
}

fn protected(packet: &[u8], index: u32) -> Vec<u8> {
    Cipher::new(&[0; 28], &[]).protect(packet, index).unwrap()
}

fn gate() -> Gate {
    let mut gate = Gate::new(VideoSsrcField::Id23);
    gate.protection.indices.add(100..100 + BLOCK);
    gate
}

fn admit(gate: &mut Gate, seats: &[gate::Seat], datagram: &[u8], now: Instant) -> usize {
    gate.admit(seats, datagram, Ipv4Addr::LOCALHOST.into(), now)
        .len()
}

fn drops(gate: &Gate) -> Vec<(&'static str, u64)> {
    gate.counts
        .dropped()
        .filter(|&(_, count)| count > 0)
        .collect()
}

fn seal(gate: &mut Gate, seat: gate::Seat, seats: &[gate::Seat]) -> Result<Vec<u8>, Dropped> {
    let message = Message::new(Kind::TransmissionEndRequest);
    gate.seal(seat, seats.iter().copied(), message, Instant::now())
}

#[test]
fn a_member_over_its_rate_loses_only_the_excess() {
    let (mut gate, now) = (gate(), Instant::now());
    let (one, two, member) = (group("one"), group("two"), plain());
    let seats = [(&one, &member), (&two, &member)];
    let hundred = request(relay_ssrc(&one)).repeat(100);
    let burst: usize = (0..30)
        .map(|_| admit(&mut gate, &seats, &hundred, now))
        .sum();
    assert_eq!((burst, drops(&gate)), (2000, vec![("rate_limited", 1000)]));
    assert_eq!(admit(&mut gate, &seats, &request(relay_ssrc(&two)), now), 1);
    assert_eq!(
        admit(&mut gate, &seats, &hundred, now + Duration::from_millis(10)),
        20
    );
}

#[test]
fn a_plain_message_cannot_ride_into_a_group_with_a_key() {
    let (mut gate, open, closed) = (gate(), group("open"), group("closed"));
    let seats = [(&open, &plain()), (&closed, &keyed())];
    let both = [request(relay_ssrc(&open)), request(relay_ssrc(&closed))].concat();
    assert_eq!(admit(&mut gate, &seats, &both, Instant::now()), 1);
    assert_eq!(drops(&gate), [("not_authentic", 1)]);
}

#[test]
fn no_ssrc_serves_both_directions_of_a_key() {
    let (mut gate, one, two, now) = (gate(), group("one"), group("two"), Instant::now());
    let member = keyed();
    let own = seal(&mut gate, (&one, &member), &[]).unwrap();
    assert_eq!(admit(&mut gate, &[(&one, &member)], &own, now), 0);

    let clashing = Member {
        control_ssrc: Some(relay_ssrc(&two)),
        ..keyed()
    };
    let seats = [(&one, &clashing), (&two, &member)];
    assert_eq!(
        seal(&mut gate, (&two, &clashing), &[]),
        Err(Dropped::SsrcClash)
    );
    assert_eq!(seal(&mut gate, seats[0], &seats), Err(Dropped::SsrcClash));

    // The second group comes only after the relay has sent with its SSRC.
    let own = seal(&mut gate, seats[0], &[]).unwrap();
    assert_eq!(admit(&mut gate, &seats, &own, now), 0);
    assert_eq!(drops(&gate), [("wrong_ssrc", 1), ("ssrc_clash", 1)]);
}

#[test]
fn forgetting_former_members_repeats_no_index_and_keeps_the_windows_of_the_rest() {
    let (mut gate, stays, member, now) = (gate(), group("stays"), keyed(), Instant::now());
    let seats = [(&stays, &member)];
    let recorded = protected(&request(relay_ssrc(&stays)), 1);
    assert_eq!(admit(&mut gate, &seats, &recorded, now), 1);
    let mut nonces = HashSet::new();
    for number in (0..4100).chain(0..10) {
        let sent = seal(&mut gate, (&group(&number.to_string()), &member), &[]).unwrap();
        assert!(nonces.insert([&sent[4..8], &sent[sent.len() - 4..]].concat()));
        gate.sweep(seats.into_iter());
    }
    assert!(gate.protection.len() < 100);
    assert_eq!(admit(&mut gate, &seats, &recorded, now), 0);
}

#[test]
fn indices_stay_within_what_is_reserved() {
    let (mut indices, mut next, now) = (Indices::default(), 0, Instant::now());
    assert_eq!(indices.take(&mut next, now), None);
    indices.add(BLOCK..2 * BLOCK);
    assert!(!indices.wants_block());
    let taken = std::iter::from_fn(|| indices.take(&mut next, now));
    assert!(taken.map(u64::from).eq(BLOCK..2 * BLOCK));
    assert!(indices.wants_block());
    indices.add(2 * BLOCK..3 * BLOCK);
    assert_eq!(indices.take(&mut next, now), Some(2 * BLOCK as u32));
}

#[test]
fn without_a_store_indices_stay_behind_the_clock() {
    let (mut indices, mut next, start) = (Indices::default(), 0, Instant::now());
    indices.follow_clock(5000, start);
    let later = start + Duration::from_millis(30);
    assert!(std::iter::from_fn(|| indices.take(&mut next, later)).eq(5000..5030));
}
