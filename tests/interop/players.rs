//! Receivers that decode what the relay sends them.

use std::fs;

use crate::tools::{FFMPEG, GSTREAMER, Studio, Tool};

const SDP: &str = include_str!("../../examples/viewer.sdp");
pub const EXAMPLE_VIEWER_PORT: &str = "6010";

/// It ends by itself after a given number of pictures. RTP has no end of file, and decoders hold some
/// pictures back, so the sender must send more than that.
pub struct Player {
    tool: Tool,
    port: u16,
    frames: usize,
    output: Output,
}

enum Output {
    Checksums,
    Pictures { size: &'static str },
}

impl Player {
    /// ffmpeg, reading the example's SDP file with only its port changed.
    pub fn ffmpeg(studio: &Studio, port: u16, frames: usize) -> Self {
        Self::ffmpeg_for("H264", studio, port, frames)
    }

    /// The same, with another encoding name in that file.
    pub fn ffmpeg_for(encoding: &str, studio: &Studio, port: u16, frames: usize) -> Self {
        let sdp = SDP.replace(EXAMPLE_VIEWER_PORT, &port.to_string());
        let sdp = sdp.replace("H264", encoding);
        fs::write(studio.path(&format!("{port}.sdp")), sdp).unwrap();
        let tool = studio.spawn(&format!(
            "{FFMPEG} -protocol_whitelist file,udp,rtp -localaddr 127.0.0.1 -listen_timeout 60 \
             -buffer_size 4000000 -probesize 32 -threads 1 -i {port}.sdp -fps_mode passthrough \
             -enc_time_base 1:90000 -frames:v {frames} -flush_packets 1 -f framemd5 {port}.md5"
        ));
        Self::when_bound(tool, port, frames, Output::Checksums)
    }

    pub fn gstreamer(studio: &Studio, port: u16, frames: usize, size: &'static str) -> Self {
        // `identity` may keep the buffer on which it ends the stream.
        let buffers = frames + 1;
        let tool = studio.spawn(&format!(
            "{GSTREAMER} udpsrc address=127.0.0.1 port={port} buffer-size=200000 \
             caps=application/x-rtp,media=video,encoding-name=H264,clock-rate=90000 \
             ! rtph264depay ! avdec_h264 max-threads=1 ! video/x-raw,format=I420 \
             ! identity eos-after={buffers} ! filesink location={port}.yuv"
        ));
        Self::when_bound(tool, port, frames, Output::Pictures { size })
    }

    fn when_bound(mut tool: Tool, port: u16, frames: usize, output: Output) -> Self {
        tool.wait_until_bound(port);
        Self {
            tool,
            port,
            frames,
            output,
        }
    }

    /// The checksums of the pictures that ffmpeg has decoded so far.
    pub fn pictures(&self, studio: &Studio) -> Vec<String> {
        let name = format!("{}.md5", self.port);
        match studio.path(&name).exists() {
            true => studio.checksums(&name),
            false => Vec::new(),
        }
    }

    /// Its warnings and errors so far, but for the one that the short probe always causes.
    pub fn complaints(&self) -> Vec<String> {
        let log = self.tool.log();
        let lines = log
            .lines()
            .filter(|line| !line.contains("to estimate rate"));
        lines.map(str::to_owned).collect()
    }

    /// Waits for it to end, and insists that its pictures have these checksums.
    #[track_caller]
    pub fn expect(mut self, studio: &Studio, source: &[String]) {
        self.tool.finish();
        let Self { port, frames, .. } = self;
        let decoded = match self.output {
            Output::Checksums => studio.checksums(&format!("{port}.md5")),
            Output::Pictures { size } => studio.decode(&format!(
                "-f rawvideo -video_size {size} -i {port}.yuv -frames:v {frames}"
            )),
        };
        assert_eq!(decoded.len(), frames, "pictures decoded on port {port}");
        assert_eq!(decoded, source, "pictures decoded on port {port}");
    }
}
