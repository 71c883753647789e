//! One copy for each site, and feedback at each hop.

use std::fs;
use std::net::{SocketAddr, UdpSocket};
use std::thread::sleep;
use std::time::Duration;

use nix::sys::socket::{setsockopt, sockopt};
use serde_json::{Value, json};

use crate::calls::join;
use crate::common::dscp::receive_dscp;
use crate::common::namespace::{Namespace, run};
use crate::common::packets::{receiver_report, rtcp};
use crate::common::{Endpoint, Engine, Relay, Stream, wait_for, wait_until};
use crate::links::wait_linked;
use crate::site::{Cluster, Site};

crate::on_both_engines!(
    #[ignore = "needs etcd"]
    a_stream_crosses_once_to_each_site_that_wants_it,
    #[ignore = "needs etcd, and root for a network namespace"]
    packets_of_any_size_cross_unchanged,
);

const GROUP: &str = "g";
const SSRC: u32 = 0x1234;
const TRUNK_HEADER_BYTES: usize = 20;
/// No post moves while a test runs.
const LONG_LEASE: &str = "lease_s = 30";

/// Linked nodes with two workers each, and a group whose home is the first.
fn start(count: usize, keys: &str, engine: Engine, workers: &str, group: Value) -> Cluster {
    let mut cluster = Cluster::stopped(count, keys, "");
    let core = core_affinity::get_core_ids().unwrap()[0].id;
    for site in &mut cluster.sites {
        site.replace_line("engine", &format!("engine = '{}'", engine.name()));
        site.replace_line("cores", &format!("cores = [{core}, {core}]\n{workers}"));
        site.restart();
    }
    wait_linked(&cluster);
    cluster[0].api.put_group(GROUP, group);
    cluster
}

fn plain(count: usize, group: Value) -> Cluster {
    start(count, LONG_LEASE, Engine::Sockets, "", group)
}

struct Camera {
    endpoint: Endpoint,
    stream: Stream,
    to: SocketAddr,
}

impl Camera {
    fn granted(site: &Site, id: &str, mut keys: Value) -> Self {
        keys["role"] = json!("send_only");
        let endpoint = join(site, id, keys);
        site.api.grant(GROUP, id);
        let (stream, to) = (Stream::new(SSRC), site.video);
        Self {
            endpoint,
            stream,
            to,
        }
    }

    fn send(&mut self, sizes: &[usize]) -> Vec<Vec<u8>> {
        let frame = self.stream.frame_of(sizes);
        self.endpoint.send_all(&frame, self.to);
        frame
    }

    fn keyframe(&mut self) -> Vec<Vec<u8>> {
        let mut frame = self.stream.frame_of(&[40, 20, 900]);
        for (packet, unit) in frame.iter_mut().zip([0x67, 0x68, 0x65]) {
            packet[12..14].copy_from_slice(&[unit, 0x88]);
        }
        self.endpoint.send_all(&frame, self.to);
        frame
    }
}

fn rtcp_port(site: &Site) -> SocketAddr {
    SocketAddr::new(site.video.ip(), site.video.port() + 1)
}

/// A PLI, or a NACK for `lost`.
fn feedback(lost: Option<&[u8]>) -> Vec<u8> {
    let ssrcs = [77, SSRC].map(u32::to_be_bytes).concat();
    let message = match lost {
        None => rtcp(206, 1, &ssrcs),
        Some(packet) => rtcp(205, 1, &[&ssrcs, &packet[2..4], &[0, 0]].concat()),
    };
    [receiver_report(77), message].concat()
}

#[track_caller]
fn expect_count(site: &Site, name: &str, count: usize) {
    let series = format!("mcrelay_{name}");
    let metrics = site.metrics_when(name, |now| now.get(&series) >= count as u64);
    assert_eq!(
        metrics.get(&series),
        count as u64,
        "{name} at {}",
        site.name
    );
}

#[track_caller]
fn expect_explained(site: &Site, member: &str, code: &str) {
    let path = format!("/v1/groups/{GROUP}/members/{member}/explain");
    wait_until(&format!("{} to find {code}", site.name), || {
        let findings = site.api.get(&path).expect(200).json()["findings"].take();
        let mut findings = findings.as_array().unwrap().iter();
        findings.find(|it| it["code"] != "no_reports").unwrap()["code"] == code
    });
}

fn a_stream_crosses_once_to_each_site_that_wants_it(engine: Engine) {
    let workers = format!(
        "split_receivers = 2\nzero_copy = {}",
        engine == Engine::IoUring
    );
    let cluster = start(3, LONG_LEASE, engine, &workers, json!({}));
    let [a, b, c] = [0, 1, 2].map(|index| &cluster[index]);
    let (speaker, microphone) = (Endpoint::new(), Endpoint::new());
    let mut viewers = vec![join(b, "listener", json!({ "audio": speaker.address() }))];
    for (site, n) in [a, b].into_iter().cycle().zip(0..8) {
        viewers.push(join(site, &format!("viewer-{n}"), json!({})));
    }
    // Another site's addresses are not this one's.
    let twin = json!({ "video": viewers[1].address(), "role": "send_only" });
    c.api.put_member(GROUP, "twin", twin);
    let mut camera = Camera::granted(a, "camera", json!({ "audio_source": microphone.address() }));
    let past = [camera.keyframe(), camera.send(&[1200, 1200, 1200, 300])].concat();
    viewers.iter().for_each(|viewer| viewer.expect(&past));
    expect_count(a, "trunk_packets_sent_total", past.len());
    let bytes = past.iter().map(|it| it.len() + TRUNK_HEADER_BYTES).sum();
    expect_count(b, "trunk_received_bytes_total", bytes);
    assert_eq!(c.metrics().received(), 0);
    camera.endpoint.send(&past[0], b.video);
    b.expect_dropped("unknown_source", 1);

    viewers.push(join(c, "late", json!({})));
    viewers.last().unwrap().expect(&past);
    let (live, report) = (camera.send(&[1200, 80]), camera.stream.sender_report());
    viewers.iter().for_each(|viewer| viewer.expect(&live));
    camera.endpoint.rtcp().send(&report, rtcp_port(a));
    for viewer in &viewers {
        assert_eq!(viewer.rtcp().receive(), report);
    }
    let sound = Stream::new(9).packet(172, false);
    microphone.send(&sound, a.audio);
    assert_eq!(speaker.receive(), sound);

    let video = past.len() + live.len() + 1;
    expect_count(a, "trunk_packets_sent_total", 2 * video + 1);
    expect_count(b, "trunk_packets_received_total", video + 1);
    expect_count(b, "packets_relayed_total", video + 1);
    expect_count(c, "trunk_packets_received_total", video);
    expect_count(b, "trunk_packets_sent_total", 0);

    let reception = format!("/v1/groups/{GROUP}/receptions/late/camera");
    c.api.delete(&reception).expect(204);
    let unseen = camera.send(&[500]);
    viewers[0].expect(&unseen);
    expect_count(a, "trunk_packets_sent_total", 2 * video + 2);
    // What c has cached by now leads nowhere.
    c.metrics_when("an empty cache", |now| now.get("mcrelay_cache_bytes") == 0);
    let fresh = camera.keyframe();
    viewers[0].expect(&fresh);
    c.api.put(&reception, json!({})).expect(204);
    viewers.last().unwrap().expect(&fresh);
}

fn packets_of_any_size_cross_unchanged(engine: Engine) {
    Namespace::new().inside(|| {
        run("ip link set lo mtu 1500");
        let cluster = start(2, LONG_LEASE, engine, "", json!({ "media": "protected" }));
        let viewer = join(&cluster[1], "viewer", json!({}));
        let mut camera = Camera::granted(&cluster[0], "camera", json!({}));
        // One run, which the headers make too long for one send.
        let mut run = Vec::new();
        cluster[0].while_stopped(|| run = camera.send(&[1015; 64]));
        viewer.expect(&run);
        let metrics = cluster[0].metrics();
        assert!(metrics.get("mcrelay_segmented_sends_total") > 0);
        assert_eq!(metrics.get("mcrelay_segmentation_fallbacks_total"), 0);
        for size in [12, 1452, 1453, 1472, 2048] {
            viewer.expect(&camera.send(&[size, size, size, 12]));
        }
        camera.send(&[2049]);
        cluster[0].expect_dropped("too_large", 1);

        let srtcp = [&feedback(None)[..8], &[0xa7; 44]].concat();
        viewer.rtcp().send(&srtcp, rtcp_port(&cluster[1]));
        assert_eq!(camera.endpoint.rtcp().receive(), srtcp);
    });
}

#[test]
#[ignore = "needs etcd"]
fn transmitters_with_one_ssrc_stay_apart_and_a_cap_holds_at_the_first_node() {
    let cluster = plain(3, json!({ "max_transmitters": 2 }));
    let viewer = join(&cluster[2], "viewer", json!({}));
    let mut free = Camera::granted(&cluster[0], "free", json!({}));
    let mut capped = Camera::granted(&cluster[1], "capped", json!({ "max_kbps": 16 }));
    viewer.expect(&free.send(&[300]));
    viewer.expect(&capped.send(&[1200; 60]));
    capped.send(&[1200; 3]);
    cluster[1].expect_dropped("rate_limit", 3);
    expect_count(&cluster[1], "trunk_packets_sent_total", 60);
    expect_explained(&cluster[2], "viewer", "rate_limit");
    cluster[2].api.revoke(GROUP, "capped");
    viewer.expect(&free.send(&[300]));
}

#[test]
#[ignore = "needs etcd"]
fn only_what_a_node_sealed_for_a_granted_stream_is_taken() {
    let mut cluster = plain(3, json!({ "dscp": 46 }));
    let _gone = join(&cluster[1], "gone", json!({}));
    let viewer = join(&cluster[2], "viewer", json!({}));
    let mut camera = Camera::granted(&cluster[0], "camera", json!({}));
    // A node that has died is sent its copy for as long as it holds its post.
    let address = cluster[1].video;
    cluster[1].kill();
    let tap = wait_for("the port", || UdpSocket::bind(address).ok());
    setsockopt(&tap, sockopt::IpRecvTos, &true).unwrap();
    let (tap, c) = (Endpoint::from_socket(tap), &cluster[2]);
    let frame = camera.send(&[700, 700]);
    viewer.expect(&frame);
    assert_eq!(receive_dscp(&tap), 46);
    let sealed = tap.receive();
    assert_eq!(sealed[TRUNK_HEADER_BYTES..], frame[1]);

    for at in [1, 9, TRUNK_HEADER_BYTES, sealed.len() - 1] {
        let mut altered = sealed.clone();
        altered[at] ^= 1;
        tap.send(&altered, c.video);
    }
    tap.send(&sealed, c.audio);
    c.expect_dropped("trunk_forged", 5);
    tap.send(&sealed[..TRUNK_HEADER_BYTES - 1], c.video);
    c.expect_dropped("malformed", 1);
    c.api.revoke(GROUP, "camera");
    tap.send(&sealed, c.video);
    c.expect_dropped("trunk_not_granted", 1);
    viewer.expect_nothing();

    let alone = Relay::start(Engine::Sockets);
    tap.send(&sealed, alone.video);
    alone.expect_dropped("malformed", 1);
}

/// The datagrams that the kernel has dropped at the full sockets of an IPv4 address.
fn overflows(address: SocketAddr) -> usize {
    let SocketAddr::V4(address) = address else {
        panic!("{address} is not IPv4");
    };
    let ip = u32::from_ne_bytes(address.ip().octets());
    let local = format!(": {ip:08X}:{:04X} ", address.port());
    let table = fs::read_to_string("/proc/net/udp").unwrap();
    let sockets = table.lines().filter(|line| line.contains(&local));
    sockets
        .map(|line| {
            line.split_whitespace()
                .last()
                .unwrap()
                .parse::<usize>()
                .unwrap()
        })
        .sum()
}

#[test]
#[ignore = "needs etcd"]
fn each_hop_repairs_its_own_losses_and_keyframe_requests_are_merged() {
    let (workers, group) = (
        "receive_buffer_bytes = 65536",
        json!({ "keyframe_interval_ms": 60_000 }),
    );
    let cluster = start(3, LONG_LEASE, Engine::Sockets, workers, group);
    let [a, b, c] = [0, 1, 2].map(|index| &cluster[index]);
    let viewers = [b, b, c].into_iter().zip(["one", "two", "three"]);
    let viewers: Vec<_> = viewers
        .map(|(site, id)| (site, join(site, id, json!({}))))
        .collect();
    let mut camera = Camera::granted(a, "camera", json!({}));
    let keyframe = camera.keyframe();
    viewers.iter().for_each(|(_, it)| it.expect(&keyframe));

    let (viewer, witness) = (&viewers[0].1, &viewers[2].1);
    viewer
        .rtcp()
        .send(&feedback(Some(&keyframe[1])), rtcp_port(b));
    viewer.expect(&keyframe[1..2]);
    expect_count(b, "retransmitted_packets_total", 1);
    expect_count(a, "trunk_packets_received_total", 0);

    for (site, viewer) in &viewers {
        viewer.rtcp().send(&feedback(None), rtcp_port(site));
    }
    expect_count(a, "feedback_accepted_total{type=\"keyframe_request\"}", 2);
    let request = camera.endpoint.rtcp().receive();
    assert!(request.ends_with(&SSRC.to_be_bytes()) && request[request.len() - 11] == 206);

    let mut sent = Vec::new();
    b.while_stopped(|| {
        while overflows(b.video) == 0 {
            sent.extend(camera.send(&[1200]));
            witness.expect(&sent[sent.len() - 1..]);
        }
    });
    let mut got: Vec<_> = (0..sent.len() - overflows(b.video))
        .map(|_| viewer.receive())
        .collect();
    sent.extend(camera.send(&[100]));
    got.extend((got.len()..sent.len()).map(|_| viewer.receive()));
    assert!(sent.iter().all(|packet| got.contains(packet)));
    expect_count(a, "retransmitted_packets_total", overflows(b.video));
    witness.expect(&sent[sent.len() - 1..]);
    witness.expect_nothing();
    camera.endpoint.rtcp().expect_nothing();
}

#[test]
#[ignore = "needs etcd"]
fn media_follows_the_members_of_a_dead_node_and_other_streams_go_on() {
    let group = json!({ "max_transmitters": 2 });
    let mut cluster = start(3, "", Engine::Sockets, "", group);
    let viewers = [0, 1, 2].map(|n| join(&cluster[n], &format!("viewer-{n}"), json!({})));
    let mut steady = Camera::granted(&cluster[0], "steady", json!({}));
    let mut moving = Camera::granted(&cluster[2], "moving", json!({}));
    moving.stream = Stream::new(5);
    let first = moving.send(&[300]);
    viewers.iter().for_each(|viewer| viewer.expect(&first));
    let keyframe = steady.keyframe();
    viewers.iter().for_each(|viewer| viewer.expect(&keyframe));

    cluster[2].kill();
    let mut past = keyframe;
    wait_until("the dead node's member to be served again", || {
        let frame = steady.send(&[100]);
        viewers[..2].iter().for_each(|viewer| viewer.expect(&frame));
        past.extend(frame);
        sleep(Duration::from_millis(50));
        viewers[2].socket.set_nonblocking(true).unwrap();
        viewers[2].socket.peek(&mut [0]).is_ok()
    });
    viewers[2].socket.set_nonblocking(false).unwrap();
    viewers[2].expect(&past);

    let stand_in = cluster.wait_taken_over("c");
    moving.to = cluster[stand_in].video;
    wait_until("the moved camera's video", || {
        moving.send(&[300]);
        !viewers[1 - stand_in].drain().is_empty()
    });
    let last = moving.send(&[200]).remove(0);
    for viewer in &viewers {
        while viewer.receive() != last {}
    }
}

#[test]
#[ignore = "needs etcd"]
fn any_node_explains_what_happens_at_the_others() {
    let cluster = plain(3, json!({}));
    let [a, b, c] = [0, 1, 2].map(|index| &cluster[index]);
    let _viewer = join(c, "viewer", json!({}));
    let mut camera = Camera::granted(b, "camera", json!({ "ssrc": SSRC }));
    let explained = |code| [a, b, c].map(|site| expect_explained(site, "viewer", code));
    explained("no_packets");
    camera.keyframe();
    let mut keep_sending = |code, sites: &[&Site]| {
        std::thread::scope(|scope| {
            let asking = scope.spawn(|| {
                sites
                    .iter()
                    .for_each(|it| expect_explained(it, "viewer", code))
            });
            while !asking.is_finished() {
                camera.send(&[100]);
                sleep(Duration::from_millis(20));
            }
        });
    };
    keep_sending("sending", &[a, b, c]);
    a.api.revoke(GROUP, "camera");
    keep_sending("not_granted", &[a, b, c]);
    a.api.grant(GROUP, "camera");
    cluster.cut_links(1);
    expect_explained(c, "viewer", "link_down");
    expect_explained(b, "viewer", "node_unreachable");
}
