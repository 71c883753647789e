//! How much of a film a receiver that sends NACKs sees over a lossy downlink.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};

use super::lossy_link::{LossyLink, rtcp_of};
use super::studio::Studio;
use super::tools::{checksums, frames, wait_for};
use crate::contender::process::Process;

/// The share of the downlink's packets that is lost.
const LOSS: f64 = 0.05;

const KEYFRAME_INTERVAL: Duration = Duration::from_secs(2);
/// Sent but not judged: a receiver notices a loss only by the packets that follow it.
const TAIL: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug)]
pub struct Viewing {
    pub frames: usize,
    /// Frames decoded to exactly the source's picture.
    pub intact: usize,
    pub packets: usize,
    /// Packets that the link lost when they were first sent.
    pub lost: usize,
    pub retransmitted: f64,
}

impl Studio<'_> {
    /// Shows a film of `length` to GStreamer, whose jitter buffer waits `latency` for a packet.
    pub fn view_with_loss(&self, length: Duration, latency: Duration) -> Result<Viewing> {
        let source = self.tools.film(length + TAIL, KEYFRAME_INTERVAL)?;
        let (judged, tail) = source.split_at(frames(length));
        let (member, screen) = (self.address(0), self.address(1));
        let link = LossyLink::bind(member, self.relay.ingress(0), screen)?;
        let decoder = self
            .tools
            .listen(&pipeline(screen, member, latency), "", screen)?;
        self.join(member)?;

        let stop = AtomicBool::new(false);
        let (decoded, carried) = thread::scope(|scope| {
            let carrier = scope.spawn(|| link.carry(LOSS, &stop));
            let decoded = self.show(&decoder, tail, latency);
            stop.store(true, Ordering::Relaxed);
            (decoded, carrier.join())
        });
        let carried = carried.map_err(|_| anyhow!("the link's thread panicked"))??;
        let decoded = decoded?;
        Ok(Viewing {
            frames: judged.len(),
            intact: judged.iter().filter(|sum| decoded.contains(*sum)).count(),
            packets: carried.offered,
            lost: carried.lost,
            retransmitted: self.api()?.metric("mcrelay_retransmitted_packets_total")?,
        })
    }

    /// Sends the film, and returns the pictures once the decoder has reached `tail` or gone quiet.
    fn show(
        &self,
        decoder: &Process,
        tail: &[String],
        latency: Duration,
    ) -> Result<HashSet<String>> {
        let camera = self.roll(1)?;
        wait_for("the film to end", || camera.has_succeeded())?;
        let (mut decoded, mut changed) = (Vec::new(), Instant::now());
        wait_for("the last pictures", || {
            decoder.check_alive()?;
            let now = checksums(decoder)?;
            if now != decoded {
                (decoded, changed) = (now, Instant::now());
            }
            Ok(tail.iter().any(|sum| decoded.contains(sum)) || changed.elapsed() > 3 * latency)
        })?;
        Ok(decoded.into_iter().collect())
    }
}

/// Without `bandwidth`, which `rtpbin` lacks, the first seconds' NACKs leave up to 0.5 s apart.
fn pipeline(screen: SocketAddr, link: SocketAddr, latency: Duration) -> String {
    let (ip, feedback) = (screen.ip(), rtcp_of(link));
    format!(
        "gst-launch-1.0 --quiet rtpsession name=rtp rtp-profile=avpf bandwidth=1000000 \
         udpsrc address={ip} port={} buffer-size=200000 \
         caps=application/x-rtp,media=video,encoding-name=H264,clock-rate=90000,payload=96 \
         ! rtp.recv_rtp_sink \
         udpsrc address={ip} port={} ! rtp.recv_rtcp_sink \
         rtp.send_rtcp_src ! udpsink host={} port={} bind-address={ip} sync=false async=false \
         rtp.recv_rtp_src ! rtpssrcdemux ! rtpjitterbuffer do-retransmission=true latency={} \
         ! rtph264depay ! avdec_h264 max-threads=1 ! video/x-raw,format=I420 \
         ! checksumsink hash=md5 sync=false",
        screen.port(),
        rtcp_of(screen).port(),
        feedback.ip(),
        feedback.port(),
        latency.as_millis(),
    )
}
