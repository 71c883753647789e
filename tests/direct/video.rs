//! ffmpeg's video among four nodes and a unicast member, while the link and the nodes fail.

use std::collections::HashSet;
use std::fs;

use nix::sys::signal::Signal;

use crate::common::namespace::{Namespace, run};
use crate::common::tools::{FFMPEG, Studio, Tool};
use crate::common::wait_until;
use crate::link::Link;
use crate::node::{Node, PLAIN, Plan};

const SDP: &str = include_str!("../../examples/viewer.sdp");
const CLIP_FRAMES: usize = 30;
/// Two groups of pictures.
const WATCHED_FRAMES: usize = 10;

/// The two ends of the cable between the gateway and its unicast member.
const GATEWAY: &str = "10.98.0.1";
const REMOTE: &str = "10.98.0.2";
const LOOPBACK: &str = "127.0.0.1";

/// A place with a camera that never stops, so that only grants decide what is seen.
struct Site<'a> {
    name: &'a str,
    namespace: &'a Namespace,
    ip: &'static str,
    /// The checksums of its clip, which is like no other site's.
    pictures: Vec<String>,
    _camera: Tool,
}

impl<'a> Site<'a> {
    fn of(studio: &Studio, node: &'a Node) -> Self {
        Self::new(studio, &node.user, &node.host.namespace, LOOPBACK, LOOPBACK)
    }

    fn new(
        studio: &Studio,
        name: &'a str,
        namespace: &'a Namespace,
        ip: &'static str,
        relay: &str,
    ) -> Self {
        let hue = u32::from(name.as_bytes()[0]) * 40 % 360;
        studio.run(&format!(
            "{FFMPEG} -f lavfi -i testsrc2=size=160x120:rate=15 -vf hue=h={hue} \
             -frames:v {CLIP_FRAMES} -c:v libx264 -pix_fmt yuv420p -g 5 -bf 0 {name}.mkv"
        ));
        let pictures = studio.decode(&format!("-i {name}.mkv"));
        studio.run(&format!(
            "{FFMPEG} -stream_loop 150 -i {name}.mkv -c copy looped-{name}.mkv"
        ));
        namespace.enter();
        let camera = studio.spawn(&format!(
            "{FFMPEG} -re -i looped-{name}.mkv -c copy -bsf:v h264_mp4toannexb \
             -f rtp rtp://{relay}:5004?localaddr={ip}&localrtpport=6000"
        ));
        Self {
            name,
            namespace,
            ip,
            pictures,
            _camera: camera,
        }
    }

    /// Insists that a player at each of `viewers` decodes an unbroken run of this site's pictures.
    #[track_caller]
    fn is_seen_at(&self, studio: &Studio, viewers: &[&Site]) {
        let watch = |Site { name, ip, .. }: &Site| {
            fs::write(
                studio.path(&format!("{name}.sdp")),
                SDP.replace(LOOPBACK, ip),
            )
            .unwrap();
            studio.spawn(&format!(
                "{FFMPEG} -protocol_whitelist file,udp,rtp -localaddr {ip} -listen_timeout 60 \
                 -probesize 32 -threads 1 -i {name}.sdp \
                 -fps_mode passthrough -frames:v {WATCHED_FRAMES} -f framemd5 -y {name}.md5"
            ))
        };
        let players = viewers.iter().map(|site| {
            site.namespace.enter();
            (site.name, watch(site))
        });
        let looped = [&self.pictures[..], &self.pictures].concat();
        for (viewer, mut player) in players.collect::<Vec<_>>() {
            player.finish();
            let decoded = studio.checksums(&format!("{viewer}.md5"));
            assert!(
                looped.windows(WATCHED_FRAMES).any(|run| run == decoded),
                "{viewer} did not see {}, but {decoded:?}",
                self.name,
            );
        }
    }
}

/// Waits until the nodes are in one call under one of them, where only `sender`'s `member` transmits.
#[track_caller]
fn settle(nodes: &[&Node], sender: &Node, member: &str) {
    wait_until(&format!("all to settle on {}", sender.user), || {
        let view = sender.status();
        let agrees = |node: &&Node| {
            let status = node.status();
            let is_in_order = match node.user == sender.user {
                true => node.transmits(member) && node.admitted().is_empty(),
                false => status["permission"] != "granted" && node.admitted() == [&*sender.user],
            };
            is_in_order
                && status["call"]["id"] == view["call"]["id"]
                && status["arbitrator"] == view["arbitrator"]
        };
        nodes.iter().all(agrees) && nodes.iter().any(|node| view["arbitrator"] == node.user)
    });
}

#[test]
#[ignore = "needs ffmpeg, and root and iproute2 for network namespaces"]
fn video_survives_a_partition_its_healing_and_the_death_of_the_arbitrator() {
    Link::run(|link| {
        let camera = "priority = 5";
        let a = Node::start(link.host(), "a", Plan { camera, ..PLAIN });
        let [b, c] = ["b", "c"].map(|user| Node::start(link.host(), user, PLAIN));

        let (host, behind) = (link.host(), Namespace::new());
        behind.connect("uplink", "uplink");
        run(&format!("ip address add {GATEWAY}/24 dev uplink"));
        behind.inside(|| run(&format!("ip address add {REMOTE}/24 dev uplink")));
        let more_members = &format!(
            "[[group.member]]\nid = 'remote'\nvideo = '{REMOTE}:6010'\nsource = '{REMOTE}:6000'"
        );
        let plan = Plan {
            more_members,
            ..PLAIN
        };
        let d = Node::start(host, "d", plan);

        let studio = &Studio::new();
        let [at_a, at_b, at_c, at_d] = [&a, &b, &c, &d].map(|node| Site::of(studio, node));
        let remote = Site::new(studio, "remote", &behind, REMOTE, GATEWAY);
        let sites = [&at_a, &at_b, &at_c, &at_d, &remote];
        let distinct: HashSet<_> = sites.iter().flat_map(|site| &site.pictures).collect();
        assert_eq!(distinct.len(), sites.len() * CLIP_FRAMES);

        a.ask("camera");
        settle(&[&a, &b, &c, &d], &a, "camera");
        at_a.is_seen_at(studio, &[&at_b, &at_c, &at_d, &remote]);

        // Each side of a partition has an arbitrator and a transmitter of its own.
        link.cut_off(&[&c.host, &d.host]);
        d.ask("remote");
        settle(&[&c, &d], &d, "remote");
        settle(&[&a, &b], &a, "camera");
        remote.is_seen_at(studio, &[&at_c, &at_d]);
        at_a.is_seen_at(studio, &[&at_b]);

        // Together again, they return to the limit, and the higher priority stays.
        link.bring_back(&[&c.host, &d.host]);
        settle(&[&a, &b, &c, &d], &a, "camera");
        at_a.is_seen_at(studio, &[&at_b, &at_c, &at_d, &remote]);

        assert_eq!(b.status()["arbitrator"], "a");
        a.relay.signal(Signal::SIGKILL);
        d.ask("remote");
        settle(&[&b, &c, &d], &d, "remote");
        remote.is_seen_at(studio, &[&at_b, &at_c, &at_d]);

        b.ask("camera");
        d.release("remote");
        settle(&[&b, &c, &d], &b, "camera");
        at_b.is_seen_at(studio, &[&at_c, &at_d, &remote]);
    });
}
