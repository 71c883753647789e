//! A real encoder behind `mcrelay client` follows a throttled link down and up, driven only by a
//! real receiver's reports.

use std::fs;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::common::{Engine, Relay, Seat, wait_until};
use crate::tools::{FFMPEG, GSTREAMER, Studio, free_port_pair};

const OPEN_KBPS: u32 = 100_000;
const THROTTLED_KBPS: u32 = 450;

/// A member's address: a token bucket towards its player, and a free way back for RTCP.
struct Link {
    port: u16,
    kbps: Arc<AtomicU32>,
}

impl Link {
    fn open(player: u16, relay: SocketAddr) -> Self {
        let link = Self {
            port: free_port_pair(),
            kbps: Arc::new(OPEN_KBPS.into()),
        };
        link.forward(link.port, move |_| player);
        let relay_rtcp = relay.port() + 1;
        link.forward(link.port + 1, move |from| match from == relay_rtcp {
            true => player + 1,
            false => relay_rtcp,
        });
        link
    }

    /// Runs until the link is dropped. Each port has a bucket of its own, which RTCP never empties.
    fn forward(&self, port: u16, route: impl Fn(u16) -> u16 + Send + 'static) {
        const BUCKET_BYTES: f64 = 20_000.0;
        let socket = UdpSocket::bind(("127.0.0.1", port)).unwrap();
        (socket.set_read_timeout(Some(Duration::from_millis(100)))).unwrap();
        let kbps = Arc::downgrade(&self.kbps);
        thread::spawn(move || {
            let (mut packet, mut credit, mut filled) = ([0; 2048], BUCKET_BYTES, Instant::now());
            while let Some(kbps) = kbps.upgrade().map(|kbps| kbps.load(Relaxed)) {
                let Ok((len, from)) = socket.recv_from(&mut packet) else {
                    continue;
                };
                let idle = std::mem::replace(&mut filled, Instant::now()).elapsed();
                credit = BUCKET_BYTES.min(credit + idle.as_secs_f64() * f64::from(kbps) * 125.0);
                if credit >= len as f64 {
                    credit -= len as f64;
                    let to = ("127.0.0.1", route(from.port()));
                    socket.send_to(&packet[..len], to).unwrap();
                }
            }
        });
    }
}

#[test]
#[ignore = "needs ffmpeg and GStreamer"]
fn a_throttled_link_steps_an_encoder_down_and_later_up() {
    let (studio, relay) = (Studio::new(), Relay::start(Engine::Auto));
    let high = json!({"width": 480, "height": 270, "frame_rate": 25, "kbps": 1200});
    let low = json!({"width": 256, "height": 144, "frame_rate": 15, "kbps": 150});
    let settings = json!({
        "ladder": [high, low], "step_down_after_ms": 1500, "step_up_after_ms": 4000,
        "silence_timeout_s": 0,
    });
    relay.api.put_group("g", settings);

    let port = free_port_pair();
    let link = Link::open(port, relay.video);
    let viewer = json!({"video": format!("127.0.0.1:{}", link.port), "rtcp_mux": false});
    relay.api.put_member("g", "viewer", viewer);
    let mut player = studio.spawn(&format!(
        "{GSTREAMER} rtpsession name=session rtcp-min-interval=500000000 bandwidth=1000000 \
         udpsrc address=127.0.0.1 port={port} \
         caps=application/x-rtp,media=video,encoding-name=H264,clock-rate=90000,payload=96 \
         ! session.recv_rtp_sink session.recv_rtp_src ! rtph264depay \
         ! video/x-h264,stream-format=byte-stream \
         ! filesink location=seen.h264 buffer-mode=unbuffered async=false \
         udpsrc address=127.0.0.1 port={} ! session.recv_rtcp_sink session.send_rtcp_src \
         ! udpsink host=127.0.0.1 port={} bind-address=127.0.0.1 sync=false async=false",
        port + 1,
        link.port + 1,
    ));
    player.wait_until_bound(port);

    // The client's command writes the encoder's options, and the test stands in for the service
    // manager that restarts it, so that no process outlives the test.
    let (script, options) = (studio.path("retune.sh"), studio.path("options"));
    let line = r#"echo "$MCRELAY_WIDTH $MCRELAY_HEIGHT $MCRELAY_FRAME_RATE $MCRELAY_KBPS" > "$1""#;
    fs::write(&script, line).unwrap();
    let seat = Seat::join(&relay, "g", "cam", json!({"role": "send_only"}));
    let flags = format!(
        "--api {} --group g --member cam --retune sh --retune-arg {} --retune-arg {}",
        relay.api.address,
        script.display(),
        options.display(),
    );
    let mut client = seat.start(&relay, &flags);
    let encode = |options: &str| {
        let [width, height, rate, kbps] = options.split_whitespace().collect::<Vec<_>>()[..] else {
            panic!("the command wrote {options:?}");
        };
        studio.spawn(&format!(
            "{FFMPEG} -re -f lavfi -i testsrc2=size={width}x{height}:rate={rate} -t 60 \
             -c:v libx264 -preset ultrafast -tune zerolatency -pix_fmt yuv420p -g 10 \
             -b:v {kbps}k -maxrate {kbps}k -bufsize {kbps}k -f rtp rtp://{}?localaddr=127.0.0.1",
            seat.camera,
        ))
    };
    let wait_to_see = |rung: &Value| {
        wait_until(&format!("pictures of {rung}"), || {
            thread::sleep(Duration::from_millis(500));
            let _ = fs::remove_file(studio.path("widths"));
            // The tail, cut anywhere, is enough to tell the present size.
            let seen = fs::read(studio.path("seen.h264")).unwrap_or_default();
            fs::write(
                studio.path("tail.h264"),
                &seen[seen.len().saturating_sub(200_000)..],
            )
            .unwrap();
            let mut probe = studio.spawn(
                "ffprobe -loglevel quiet -f h264 -show_entries frame=width -of csv=p=0 -o widths tail.h264",
            );
            wait_until("ffprobe", || !probe.is_running());
            let widths = fs::read_to_string(studio.path("widths")).unwrap_or_default();
            let last = widths.split_whitespace().last();
            last.is_some_and(|width| {
                width.trim_end_matches(',').parse().ok() == rung["width"].as_u64()
            })
        });
    };

    let mut encoder = encode("480 270 25 1200");
    wait_to_see(&high);
    let status = relay.api.get("/v1/groups/g/parameter-updates").json();
    assert!(status["last"].is_null(), "an open link needs no step");
    for (kbps, trigger, rung) in [
        (THROTTLED_KBPS, "step_down", &low),
        (OPEN_KBPS, "step_up", &high),
    ] {
        link.kbps.store(kbps, Relaxed);
        client.expect(json!({"event": "update_accepted", "trigger": trigger}));
        client.expect(json!({"event": "retuned", "kbps": rung["kbps"]}));
        drop(encoder);
        encoder = encode(&fs::read_to_string(&options).unwrap());
        wait_to_see(rung);
    }
    assert!(encoder.is_running() && player.is_running());
}
