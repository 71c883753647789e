//! GStreamer's RTCP through the relay: keyframe requests, and SRTCP in both directions.

use std::fs;
use std::net::SocketAddr;

use serde_json::json;

use crate::common::packets::{receiver_report, rtcp};
use crate::common::{Engine, Setup, wait_until};
use crate::players::Player;
use crate::stage::{Stage, contains};
use crate::tools::{FFMPEG, GSTREAMER, Studio, free_port_pair};
use crate::{FRAMES, SIZE};

const CAMERA_SSRC: u32 = 1111;
const VIEWER_SSRC: u32 = 2222;
const H264: &str = "media=video,encoding-name=H264,clock-rate=90000,payload=96";

/// Sends RTP from `port` to the relay.
fn rtp_sink(port: u16, relay: SocketAddr) -> String {
    let to = relay.port();
    format!("udpsink host=127.0.0.1 port={to} bind-address=127.0.0.1 bind-port={port}")
}

/// Sends RTCP from the port above. It shares that port with [`rtcp_source`], which gets all that
/// arrives because only it names the address.
fn rtcp_sink(port: u16, relay: SocketAddr) -> String {
    let (from, to) = (port + 1, relay.port() + 1);
    format!(
        "udpsink host=127.0.0.1 port={to} bind-address=0.0.0.0 bind-port={from} \
         sync=false async=false"
    )
}

fn rtcp_source(port: u16) -> String {
    format!("udpsrc address=127.0.0.1 port={}", port + 1)
}

#[test]
#[ignore = "needs ffmpeg and GStreamer"]
fn gstreamer_answers_the_relays_keyframe_requests() {
    let studio = Studio::new();
    // With no cache and no keyframe due, only an answered request can bring a picture.
    let setup = Setup::new(Engine::Sockets).workers("cache_bytes = 0");
    let stage = Stage::new(setup, json!({}));
    let screen = free_port_pair();
    let player = Player::ffmpeg(&studio, screen, FRAMES);
    let (port, relay) = (stage.camera, stage.relay.video);
    let _camera = studio.spawn(&format!(
        "{GSTREAMER} rtpbin name=rtp rtp-profile=avpf \
         videotestsrc is-live=true num-buffers=3000 pattern=ball \
         ! video/x-raw,format=I420,width=320,height=240,framerate=30/1 \
         ! x264enc tune=zerolatency speed-preset=ultrafast key-int-max=100000 \
         ! rtph264pay config-interval=-1 ssrc={CAMERA_SSRC} ! rtp.send_rtp_sink_0 \
         rtp.send_rtp_src_0 ! {} rtp.send_rtcp_src_0 ! {} {} ! rtp.recv_rtcp_sink_0",
        rtp_sink(port, relay),
        rtcp_sink(port, relay),
        rtcp_source(port),
    ));
    let has_keyframe = |packets: Vec<Vec<u8>>| {
        const SEQUENCE_PARAMETER_SET: u8 = 7;
        (packets.iter()).any(|packet| packet[12] & 0x1f == SEQUENCE_PARAMETER_SET)
    };
    let quiet_second = || wait_until("no keyframe", || !has_keyframe(stage.watch(30)));

    quiet_second();
    stage.join(screen);
    wait_until("the late receiver's pictures", || {
        player.pictures(&studio).len() == FRAMES
    });

    stage.witness.drain();
    quiet_second();
    let ssrcs = [VIEWER_SSRC, CAMERA_SSRC].map(u32::to_be_bytes).concat();
    let picture_loss = [receiver_report(VIEWER_SSRC), rtcp(206, 1, &ssrcs)].concat();
    let rtcp_port = SocketAddr::new(relay.ip(), relay.port() + 1);
    stage.witness.rtcp().send(&picture_loss, rtcp_port);
    wait_until("the answer to a PLI", || has_keyframe(stage.watch(1)));
}

#[test]
#[ignore = "needs ffmpeg and GStreamer"]
fn srtp_and_srtcp_pass_end_to_end_through_a_protected_group() {
    const KEY: &str = "000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d";
    let keyed = |kind: &str, ssrc: u32| {
        format!(
            "caps=application/x-{kind},ssrc=(uint){ssrc},srtp-key=(buffer){KEY},\
             srtp-cipher=aes-128-icm,srtp-auth=hmac-sha1-80,\
             srtcp-cipher=aes-128-icm,srtcp-auth=hmac-sha1-80"
        )
    };
    let studio = Studio::new();
    studio.run(&format!(
        "{FFMPEG} -f lavfi -i testsrc2=size={SIZE}:rate=30 -frames:v {FRAMES} \
         -c:v libx264 -tune zerolatency -pix_fmt yuv420p -b:v 300k once.mkv"
    ));
    studio.run(&format!(
        "{FFMPEG} -stream_loop 120 -i once.mkv -c copy film.mkv"
    ));
    let source = studio.decode("-i once.mkv");

    let stage = Stage::new(Setup::new(Engine::Sockets), json!({"media": "protected"}));
    let (screen, relay) = (free_port_pair(), stage.relay.video);
    // Each end writes down the RTCP that passed its authentication, decrypted.
    let session = |name: &str, port: u16, peer: u32| {
        format!(
            "{GSTREAMER} rtpsession name=rtp rtcp-min-interval=200000000 \
             sdes=application/x-rtp-source-sdes,cname={name}-cname srtpenc name=protect key={KEY} \
             rtp.send_rtcp_src ! protect.rtcp_sink_0 protect.rtcp_src_0 ! {} \
             srtpdec name=reports {} {} ! reports.rtcp_sink reports.rtcp_src \
             ! filesink location={name}.rtcp buffer-mode=unbuffered async=false",
            rtcp_sink(port, relay),
            rtcp_source(port),
            keyed("srtcp", peer),
        )
    };
    // The branch that sends nothing fixes the SSRC of its reports, which the camera's key needs.
    let mut viewer = studio.spawn(&format!(
        "{} udpsrc address=127.0.0.1 port=0 caps=application/x-rtp,ssrc=(uint){VIEWER_SSRC} \
         ! rtp.send_rtp_sink rtp.send_rtp_src ! fakesink async=false \
         udpsrc address=127.0.0.1 port={screen} buffer-size=200000 {},{H264} \
         ! srtpdec ! rtp.recv_rtp_sink rtp.recv_rtp_src ! rtph264depay ! avdec_h264 max-threads=1 \
         ! video/x-raw,format=I420 ! filesink location=viewer.yuv async=false",
        session("viewer", screen, CAMERA_SSRC),
        keyed("srtp", CAMERA_SSRC),
    ));
    viewer.wait_until_bound(screen);
    stage.join(screen);
    let _camera = studio.spawn(&format!(
        "{} filesrc location=film.mkv ! matroskademux \
         ! rtph264pay config-interval=-1 ssrc={CAMERA_SSRC} ! rtp.send_rtp_sink \
         rtp.send_rtp_src ! protect.rtp_sink_0 protect.rtp_src_0 ! {}",
        session("camera", stage.camera, VIEWER_SSRC),
        rtp_sink(stage.camera, relay),
    ));

    for (at, from) in [("viewer", "camera"), ("camera", "viewer")] {
        wait_until(&format!("the {from}'s SRTCP at the {at}"), || {
            let reports = fs::read(studio.path(&format!("{at}.rtcp"))).unwrap_or_default();
            contains(&reports, format!("{from}-cname").as_bytes())
        });
    }
    wait_until("the pictures", || {
        let bytes = fs::metadata(studio.path("viewer.yuv")).unwrap().len();
        bytes >= (FRAMES * 320 * 240 * 3 / 2) as u64
    });
    drop(viewer);
    let pictures = format!("-f rawvideo -video_size {SIZE} -i viewer.yuv -frames:v {FRAMES}");
    assert_eq!(studio.decode(&pictures), source);
    // The encoder signs its first picture, and names are plain text in RTCP.
    assert!(!contains(&stage.watch(2).concat(), b"x264"));
    assert!(!contains(&stage.witness.rtcp().receive(), b"camera-cname"));
}
