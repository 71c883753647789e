use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use super::*;
use crate::wire::{MediaKind, Ssrc};

fn address(port: u16) -> SocketAddr {
    ([127, 0, 0, 1], port).into()
}

fn any_port(port: u16) -> MemberPolicy {
    MemberPolicy {
        source: "127.0.0.1".parse().ok(),
        ..MemberPolicy::at(address(port))
    }
}

fn publish(
    writer: &mut Writer,
    group: u64,
    members: &[MemberPolicy],
    granted: &[(usize, Option<u32>)],
) {
    let grant = |&(member, ssrc): &(usize, Option<u32>)| GrantPolicy {
        video_ssrc: ssrc.map(Ssrc),
        ..GrantPolicy::new(writer.new_grant().unwrap(), member, members[member])
    };
    let grants = granted.iter().map(grant).collect();
    let roster = writer.roster(members);
    writer.publish(GroupKey(group), GroupPolicy::new(roster, grants));
}

fn routes(writer: &Writer, port: u16, ssrc: u32) -> Result<Vec<Arc<Route>>, Refusal> {
    let mut routes = Vec::with_capacity(64);
    writer
        .table()
        .admit(address(port), MediaKind::Video, Ssrc(ssrc), &mut routes)
        .map(|()| routes)
}

/// The groups that take a packet, each with the member that it is taken to be from.
fn admitted(writer: &Writer, port: u16, ssrc: u32) -> Result<Vec<(u64, u32)>, Refusal> {
    Ok(routes(writer, port, ssrc)?
        .iter()
        .map(|route| (route.group.0, route.transmitter))
        .collect())
}

#[test]
fn a_grant_with_an_ssrc_admits_only_that_ssrc() {
    let mut writer = Writer::new();
    publish(
        &mut writer,
        1,
        &[MemberPolicy::at(address(10))],
        &[(0, Some(7))],
    );
    assert_eq!(admitted(&writer, 10, 7), Ok(vec![(1, 0)]));
    assert_eq!(admitted(&writer, 10, 8), Err(Refusal::WrongSsrc));
    assert_eq!(admitted(&writer, 12, 7), Err(Refusal::NoGrant));
}

#[test]
fn any_port_does_not_cover_another_members_address() {
    let mut writer = Writer::new();
    publish(
        &mut writer,
        1,
        &[any_port(10), MemberPolicy::at(address(12))],
        &[(0, None)],
    );
    assert_eq!(admitted(&writer, 10, 7), Ok(vec![(1, 0)]));
    assert_eq!(admitted(&writer, 999, 7), Ok(vec![(1, 0)]));
    assert_eq!(admitted(&writer, 12, 7), Err(Refusal::NoGrant));
}

#[test]
fn overlapping_grants_relay_a_packet_once_under_the_most_specific() {
    let mut writer = Writer::new();
    publish(
        &mut writer,
        1,
        &[any_port(10), any_port(12)],
        &[(0, None), (1, Some(7))],
    );
    assert_eq!(admitted(&writer, 999, 7), Ok(vec![(1, 1)]));
    assert_eq!(admitted(&writer, 999, 8), Ok(vec![(1, 0)]));
}

#[test]
fn the_writer_frees_a_route_that_a_worker_held_last() {
    let mut writer = Writer::new();
    publish(
        &mut writer,
        1,
        &[MemberPolicy::at(address(10))],
        &[(0, None)],
    );
    let held = routes(&writer, 10, 7).unwrap();
    let watch = Arc::downgrade(&held[0]);
    writer.remove(GroupKey(1));
    assert!(writer.collect());
    drop(held);
    assert!(watch.upgrade().is_some());
    assert!(!writer.collect());
    assert!(watch.upgrade().is_none());
}

#[test]
fn grant_slots_run_out_and_return_under_a_new_identity() {
    let mut writer = Writer::new();
    publish(
        &mut writer,
        1,
        &[MemberPolicy::at(address(10))],
        &[(0, None)],
    );
    let first = routes(&writer, 10, 7).unwrap()[0].grant;
    assert_eq!(
        std::iter::from_fn(|| writer.new_grant()).count(),
        MAX_GRANTS - 1
    );
    writer.remove(GroupKey(1));
    let second = writer.new_grant().unwrap();
    assert_eq!(second.slot(), first.slot());
    assert_ne!(second, first);
}

#[test]
fn random_updates_match_a_simple_model() {
    let mut random = fastrand::Rng::with_seed(24_581);
    let mut writer = Writer::new();
    // For each group, its members' ports and the place of the one that holds the grant.
    let mut model = BTreeMap::<u64, (Vec<u16>, usize)>::new();
    for _ in 0..2_000 {
        let group = random.u64(..6);
        let ports: Vec<u16> = (1..12).filter(|_| random.u8(..4) == 0).collect();
        if ports.is_empty() {
            writer.remove(GroupKey(group));
            model.remove(&group);
        } else {
            let members: Vec<_> = ports
                .iter()
                .map(|&p| MemberPolicy::at(address(p)))
                .collect();
            let granted = random.usize(..ports.len());
            publish(&mut writer, group, &members, &[(granted, None)]);
            model.insert(group, (ports, granted));
        }
        for port in 1..12 {
            let expected: Vec<_> = model
                .iter()
                .filter(|(_, (ports, granted))| ports[*granted] == port)
                .map(|(group, (_, granted))| (*group, *granted as u32))
                .collect();
            assert_eq!(admitted(&writer, port, 7).unwrap_or_default(), expected);
            let is_member = model.values().any(|(ports, _)| ports.contains(&port));
            assert_eq!(writer.table().with_peer(address(port), |_| {}), is_member);
        }
        assert!(!writer.collect());
    }
}
