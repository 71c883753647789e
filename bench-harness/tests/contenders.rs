//! Every contender delivers on every rig, and leaves nothing behind.

use std::net::{SocketAddr, UdpSocket};
use std::path::Path;
use std::time::{Duration, Instant};

use mcrelay::{Config, Relay};
use mcrelay_bench::contender::{self, ContenderKind, GroupPlan, Running, Topology, Tuning};
use mcrelay_bench::rig::{MAX_MEMBERS, MemberKind, Rig, RigKind};

const PATIENCE: Duration = Duration::from_secs(30);

/// The packet sizes of a frame, with a short packet amid a run and a longer one after a run.
const FRAME: [usize; 8] = [40, 1200, 1200, 700, 1200, 1200, 1200, 300];
const FRAMES: usize = 3;

const OWN: [ContenderKind; 4] = [
    ContenderKind::McrelayIoUring,
    ContenderKind::McrelaySockets,
    ContenderKind::TokioUring,
    ContenderKind::Floor,
];
const PEERS: [ContenderKind; 2] = [ContenderKind::Rtpengine, ContenderKind::Gstreamer];

/// Groups of two transmitters, one witness and, where the rig counts, `counted` more receivers.
struct Stage {
    rig: Rig,
    topology: Topology,
    sockets: Vec<[UdpSocket; 3]>,
}

impl Stage {
    fn new(kind: RigKind, groups: usize, counted: usize) -> Self {
        let rig = Rig::build(kind).unwrap();
        let counted = if kind == RigKind::Loopback {
            0
        } else {
            counted
        };
        let (mut topology, mut sockets) = (Topology::default(), Vec::new());
        for group in 0..groups {
            let real = [0, 1, 2].map(|n| rig.member_address(3 * group + n, MemberKind::Witness));
            let last = MAX_MEMBERS - 1 - group * counted;
            let others = (0..counted).map(|n| rig.member_address(last - n, MemberKind::Counted));
            topology.groups.push(GroupPlan {
                id: format!("group/{group}"),
                transmitters: real[..2].to_vec(),
                receivers: others.chain([real[2]]).collect(),
            });
            sockets.push(real.map(|address| {
                let socket = rig.on_member_side(|| UdpSocket::bind(address)).unwrap();
                socket.set_read_timeout(Some(PATIENCE)).unwrap();
                socket
            }));
        }
        Self {
            rig,
            topology,
            sockets,
        }
    }

    fn start(&self, kind: ContenderKind, tuning: &Tuning) -> anyhow::Result<Running> {
        let harness = Path::new(env!("CARGO_BIN_EXE_mcrelay-bench"));
        contender::start_through(harness, kind, &self.rig, &self.topology, tuning)
    }

    /// Sends frames in every group, and expects them unchanged at that group's witness.
    fn expect_delivery(&self, relay: &Running, transmitter: usize) {
        for frame in 0..FRAMES {
            for (group, sockets) in self.sockets.iter().enumerate() {
                let packets = packets(2 * group + transmitter, frame);
                for packet in &packets {
                    let to = relay.ingress(group);
                    sockets[transmitter].send_to(packet, to).unwrap();
                }
                for packet in packets {
                    let mut buffer = [0; 2048];
                    let length = loop {
                        match sockets[2].recv(&mut buffer) {
                            // A signal ends a wait that has a timeout, even that of another test's child.
                            Err(error) if error.kind() == std::io::ErrorKind::Interrupted => {}
                            result => break result.expect("a replica arrives"),
                        }
                    };
                    assert_eq!(buffer[..length], packet);
                }
            }
        }
    }

    fn check(&self, kind: ContenderKind) {
        eprintln!("{} on {}", kind.label(), self.rig.kind().label());
        let relay = self.start(kind, &Tuning::default()).unwrap();
        let has_version = relay.version().starts_with(char::is_numeric);
        assert_eq!(has_version, kind != ContenderKind::Floor);
        let (counted_before, before) = (self.rig.counted().unwrap(), relay.usage().unwrap());
        self.expect_delivery(&relay, 0);

        if let Some(start) = counted_before {
            let groups = self.topology.groups.iter();
            let frames = FRAMES * groups.map(|group| group.receivers.len() - 1).sum::<usize>();
            let bytes = (frames * FRAME.iter().sum::<usize>()) as u64;
            let now = || self.rig.counted().unwrap().unwrap();
            wait_until(|| now().payload_bytes - start.payload_bytes >= bytes);
            assert_eq!(now().payload_bytes - start.payload_bytes, bytes);
            let packets = (now().packets - start.packets) as usize;
            match (self.rig.kind(), kind) {
                (RigKind::Link, _) => assert_eq!(packets, frames * FRAME.len()),
                (_, ContenderKind::Floor) => assert_eq!(packets, frames * 3),
                _ => assert!(packets <= frames * FRAME.len()),
            }
        }

        let (before, after) = (before.unwrap(), relay.usage().unwrap().unwrap());
        assert!(after.cpu > before.cpu);
        assert!(after.rss_bytes > 100_000 && after.peak_rss_bytes >= after.rss_bytes);
        assert_eq!(after.worker_cpu.is_some(), relay.api().is_some());
        assert!(!relay.cut_off().unwrap());
    }
}

fn packets(stream: usize, frame: usize) -> Vec<Vec<u8>> {
    let packet = |(place, &size)| {
        let sequence = (frame * FRAME.len() + place) as u16;
        let mut packet = vec![0x80, if place == FRAME.len() - 1 { 0xe0 } else { 96 }];
        packet.extend(sequence.to_be_bytes());
        packet.extend((frame as u32 * 3000).to_be_bytes());
        packet.extend((stream as u32 + 1).to_be_bytes());
        packet.resize(size, sequence as u8 | 1);
        packet
    };
    FRAME.iter().enumerate().map(packet).collect()
}

#[track_caller]
fn wait_until(mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "waited in vain");
        std::thread::sleep(Duration::from_millis(5));
    }
}

fn is_free(address: SocketAddr) -> bool {
    UdpSocket::bind(address).is_ok()
}

#[test]
fn own_contenders_deliver_on_loopback() {
    let stage = Stage::new(RigKind::Loopback, 3, 0);
    // A host may forbid io_uring. The tests that need root insist on it.
    for kind in OWN.into_iter().filter(|kind| kind.missing().is_none()) {
        stage.check(kind);
    }
}

#[test]
#[ignore = "needs rtpengine and GStreamer"]
fn peers_deliver_on_loopback() {
    let stage = Stage::new(RigKind::Loopback, 3, 0);
    PEERS.into_iter().for_each(|kind| stage.check(kind));
}

#[test]
#[ignore = "needs root, nftables, ethtool, rtpengine and GStreamer"]
fn all_deliver_and_are_counted_across_the_link() {
    for rig in [RigKind::Link, RigKind::Offload] {
        let stage = Stage::new(rig, 3, 20);
        (OWN.into_iter().chain(PEERS)).for_each(|kind| stage.check(kind));
    }
}

#[test]
#[ignore = "needs root, nftables, ethtool and GStreamer"]
fn the_largest_group_is_served() {
    let stage = Stage::new(RigKind::Link, 1, 9997);
    (OWN.into_iter().chain([ContenderKind::Gstreamer])).for_each(|kind| stage.check(kind));
}

#[test]
#[ignore = "needs root, nftables, ethtool and rtpengine"]
fn the_read_cut_off_of_rtpengine_is_noticed() {
    let stage = Stage::new(RigKind::Link, 1, 200);
    let relay = stage.start(ContenderKind::Rtpengine, &Tuning::default());
    let relay = relay.unwrap();
    // More than its socket holds, and far faster than it can replicate.
    for packet in (0..3000).flat_map(|frame| packets(0, frame)) {
        let transmitter = &stage.sockets[0][0];
        transmitter.send_to(&packet, relay.ingress(0)).unwrap();
    }
    wait_until(|| relay.cut_off().unwrap());
}

#[test]
fn a_grant_moves_and_the_relay_ends_with_its_handle() {
    let stage = Stage::new(RigKind::Loopback, 1, 0);
    let relay = stage.start(ContenderKind::McrelaySockets, &Tuning::default());
    let relay = relay.unwrap();
    let api = relay.api().unwrap();
    api.revoke("group/0", 0).unwrap();
    api.grant("group/0", 1).unwrap();
    stage.expect_delivery(&relay, 1);
    assert!(api.grant("group/0", 0).is_err(), "it is only queued");

    let ingress = relay.ingress(0);
    assert!(!is_free(ingress));
    drop(relay);
    wait_until(|| is_free(ingress));
}

#[test]
fn a_refused_setting_is_reported_in_the_relays_words() {
    let tuning = Tuning {
        batch_window_us: Some(1 << 40),
        ..Tuning::default()
    };
    let outcome = Stage::new(RigKind::Loopback, 1, 0).start(ContenderKind::McrelaySockets, &tuning);
    let error = format!("{:#}", outcome.err().unwrap());
    assert!(error.contains("batch_window_us"), "{error}");
}

#[test]
fn attaching_adds_and_removes_only_its_own_groups() {
    let config = "store.persist = false\n\
        [listen]\nvideo = '127.0.0.1:0'\napi = '127.0.0.1:0'\n[[group]]\nid = 'theirs'";
    let relay = Relay::start(Config::parse(config).unwrap()).unwrap();
    let api = relay.api_address().to_string();
    let client = mcrelay::cli::http::Client::new(&api, None);
    let groups = || client.get::<serde_json::Value>(&["v1", "status"]).unwrap()["groups"].clone();
    let stage = Stage::new(RigKind::Loopback, 2, 0);
    let attach = || contender::attach(&api, None, Some(std::process::id()), &stage.topology);

    let attached = attach().unwrap();
    let error = attach().err().unwrap().to_string();
    assert!(error.contains("already has a group"), "{error}");
    assert_eq!(groups(), 3);
    stage.expect_delivery(&attached, 0);
    assert!(attached.usage().unwrap().unwrap().worker_cpu.is_some());
    drop(attached);
    assert_eq!(groups(), 1);
}
