//! The packet path never calls the allocator. The count covers the whole process, so this file
//! holds a single test and drives the workers without a control plane.

use std::alloc::System;
use std::net::UdpSocket;
use std::time::{Duration, Instant};

use mcrelay::media::{EngineChoice, Settings, Workers};
use mcrelay::policy::{GrantPolicy, GroupKey, GroupPolicy, Location, MemberPolicy, Writer};
use mcrelay::wire::rtp::Header;
use mcrelay::wire::{MediaKind, Ssrc, trunk};
use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

fn socket() -> UdpSocket {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket
        .set_read_timeout(Some(Duration::from_secs(20)))
        .unwrap();
    socket
}

#[test]
fn steady_relaying_allocates_nothing() {
    for (engine, zero_copy) in [
        (EngineChoice::Auto, false),
        (EngineChoice::Auto, true),
        (EngineChoice::Sockets, false),
    ] {
        // With two workers, the group is split between them.
        for worker_count in [1, 2] {
            relay_and_count(engine, zero_copy, worker_count);
        }
    }
}

/// A node of a cluster with one group, in which the first member transmits.
fn node(settings: &Settings, members: &[MemberPolicy]) -> (Workers, Writer) {
    let (mut writer, key) = (Writer::new(), trunk::Key::new(&[7; 32]));
    let grant = GrantPolicy {
        tag: Some(key.tag("group", "camera", "near")),
        ..GrantPolicy::new(writer.new_grant().unwrap(), 0, members[0])
    };
    writer.set_trunk_key(key);
    let policy = GroupPolicy::new(writer.roster(members), vec![grant]);
    writer.publish(GroupKey(1), policy);
    (Workers::start(settings, writer.table()).unwrap(), writer)
}

fn relay_and_count(engine: EngineChoice, zero_copy: bool, worker_count: usize) {
    let [transmitter, stranger, receivers @ ..] = [(); 6].map(|()| socket());
    let any_port = vec!["127.0.0.1:0".parse().unwrap()];
    let settings = Settings {
        video: any_port.clone(),
        audio: any_port,
        cores: vec![0; worker_count],
        engine,
        batch_window: Duration::from_micros(500),
        segmentation: true,
        zero_copy,
        split_receivers: 2,
        multicast: Vec::new(),
        cache_bytes: 1 << 20,
        join_kbps: 16_000,
        max_packet_bytes: 1500,
        // Few enough that each is used many times: one that went missing would stall the test.
        packet_buffers: 256,
        receive_buffer_bytes: 1 << 20,
        send_buffer_bytes: 1 << 20,
    };
    let at = |address, location| MemberPolicy {
        location,
        ..MemberPolicy::at(address)
    };
    let [one, two, three, distant] =
        (receivers.each_ref()).map(|socket| at(socket.local_addr().unwrap(), Location::Here));
    let camera = |location| at(transmitter.local_addr().unwrap(), location);
    let (far, _far_writer) = node(&settings, &[camera(Location::Elsewhere), distant]);
    let trunk = MemberPolicy {
        rtcp_mux: Some(true),
        ..at(far.addresses(MediaKind::Video)[0], Location::Trunk)
    };
    let (workers, _writer) = node(&settings, &[camera(Location::Here), one, two, three, trunk]);
    let relay = workers.addresses(MediaKind::Video)[0];

    let mut packet = [0; 2000];
    let mut relay_frame = |frame: u32| {
        const SIZES: [usize; 6] = [40, 1200, 1200, 1200, 1200, 700];
        for (index, len) in SIZES.into_iter().enumerate() {
            let header = Header {
                marker: len == 700,
                payload_type: 96,
                sequence: (frame as usize * SIZES.len() + index) as u16,
                timestamp: frame * 3000,
                ssrc: Ssrc(1),
            };
            packet[..12].copy_from_slice(&header.to_bytes());
            transmitter.send_to(&packet[..len], relay).unwrap();
        }
        // Ungranted, malformed and oversized packets, then a sender report.
        stranger.send_to(&packet[..100], relay).unwrap();
        transmitter.send_to(&packet[..5], relay).unwrap();
        transmitter.send_to(&packet, relay).unwrap();
        packet[..4].copy_from_slice(&[0x80, 200, 0, 6]);
        packet[8..12].copy_from_slice(&frame.to_be_bytes());
        transmitter.send_to(&packet[..28], relay).unwrap();
        for receiver in &receivers {
            for len in SIZES.into_iter().chain([28]) {
                assert_eq!(receiver.recv(&mut packet).unwrap(), len);
            }
        }
    };

    relay_frame(0);
    let region = Region::new(ALLOCATOR);
    // Long enough to include the worker's periodic work.
    let (start, mut frame) = (Instant::now(), 1);
    while frame < 2_000 || start.elapsed() < Duration::from_millis(300) {
        relay_frame(frame);
        frame += 1;
    }
    let change = region.change();
    let calls = (
        change.allocations,
        change.reallocations,
        change.deallocations,
    );
    assert_eq!(
        calls,
        (0, 0, 0),
        "{:?}, zero_copy = {zero_copy}",
        workers.engine()
    );
    assert!(
        workers
            .counters()
            .iter()
            .any(|worker| worker.segmented_sends > 0)
    );
}
