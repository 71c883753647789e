//! The user-space work of the packet path, and the cost of changing the policy under it.

use std::hint::black_box;
use std::net::{Ipv4Addr, SocketAddr};

use criterion::{BenchmarkId, Criterion, criterion_group, criterion_main};
use mcrelay::policy::{GrantPolicy, GroupKey, GroupPolicy, MemberPolicy, Roster, Writer};
use mcrelay::wire::rtp::Header;
use mcrelay::wire::{MediaKind, Ssrc};

const MEMBERS: u32 = 20;
const TABLE_SIZES: [u32; 3] = [100, 1_000, 10_000];

fn address(group: u32, member: u32) -> SocketAddr {
    (
        Ipv4Addr::from_bits(0x7f00_0001 + group * MEMBERS + member),
        6000,
    )
        .into()
}

fn roster(writer: &Writer, group: u32, members: u32) -> Roster {
    let members: Vec<_> = (0..members)
        .map(|m| MemberPolicy::at(address(group, m)))
        .collect();
    writer.roster(&members)
}

fn grant(writer: &mut Writer, group: u32, roster: Roster, member: usize) {
    let id = writer.new_grant().unwrap();
    let grants = vec![GrantPolicy::new(
        id,
        member,
        MemberPolicy::at(address(group, member as u32)),
    )];
    writer.publish(GroupKey(group.into()), GroupPolicy::new(roster, grants));
}

fn table_of(groups: u32) -> Writer {
    let mut writer = Writer::new();
    for group in 0..groups {
        let roster = roster(&writer, group, MEMBERS);
        grant(&mut writer, group, roster, 0);
    }
    writer
}

fn parse(criterion: &mut Criterion) {
    let header = Header {
        marker: false,
        payload_type: 96,
        sequence: 1,
        timestamp: 2,
        ssrc: Ssrc(3),
    };
    let packet = [&header.to_bytes()[..], &[0; 1188]].concat();
    criterion.bench_function("parse", |b| b.iter(|| Header::parse(black_box(&packet))));
}

fn admit(criterion: &mut Criterion) {
    let mut benches = criterion.benchmark_group("admit");
    for groups in TABLE_SIZES {
        let writer = table_of(groups);
        let (table, mut routes) = (writer.table(), Vec::with_capacity(1));
        for (name, member) in [("granted", 0), ("refused", 1)] {
            // Going round all groups keeps the lookup from living in the first-level cache.
            let mut senders = (0..groups).map(|group| address(group, member)).cycle();
            benches.bench_function(BenchmarkId::new(name, groups), |b| {
                b.iter(|| {
                    table.admit(
                        senders.next().unwrap(),
                        MediaKind::Video,
                        Ssrc(3),
                        &mut routes,
                    )
                });
            });
        }
    }
}

fn update(criterion: &mut Criterion) {
    let mut benches = criterion.benchmark_group("table_update");
    for groups in TABLE_SIZES {
        let mut writer = table_of(groups);
        let (same, mut turn) = (roster(&writer, 0, MEMBERS), 0);
        benches.bench_function(BenchmarkId::new("move_grant", groups), |b| {
            b.iter(|| {
                turn ^= 1;
                grant(&mut writer, 0, same.clone(), turn);
            });
        });
        benches.bench_function(BenchmarkId::new("join_or_leave", groups), |b| {
            b.iter(|| {
                turn ^= 1;
                let roster = roster(&writer, 0, MEMBERS - turn as u32);
                grant(&mut writer, 0, roster, 0);
            });
        });
    }
}

criterion_group!(benches, parse, admit, update);
criterion_main!(benches);
