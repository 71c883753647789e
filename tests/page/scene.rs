//! Members, and cameras that film while a test looks on.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::thread::{JoinHandle, spawn};
use std::time::Duration;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};

use crate::common::namespace::{Namespace, run};
use crate::common::packets::rtcp;
use crate::common::{Endpoint, Engine, Relay, Setup, Stream};

pub const SSRC: u32 = 7;

pub fn encoded(id: &str) -> String {
    utf8_percent_encode(id, NON_ALPHANUMERIC).to_string()
}

pub fn join(relay: &Relay, group: &str, member: &str, mut keys: Value) -> Arc<Endpoint> {
    let endpoint = Endpoint::new();
    keys["video"] = json!(endpoint.address());
    (relay.api).put_member(&encoded(group), &encoded(member), keys);
    endpoint.into()
}

/// A receiver report on [`SSRC`] with 2 ms of jitter.
pub fn report(relay: &Relay, from: &Endpoint, fraction_lost: u8) {
    let words = [77, SSRC, u32::from(fraction_lost) << 24, 0, 180, 0, 0];
    from.send(
        &rtcp(201, 1, &words.map(u32::to_be_bytes).concat()),
        relay.video,
    );
}

/// Sends a frame every 40 ms until it is dropped.
pub struct Camera(Option<(Sender<()>, JoinHandle<()>)>);

impl Camera {
    /// With a keyframe in every ten frames.
    pub fn start(from: &Arc<Endpoint>, to: SocketAddr) -> Self {
        Self::with(from, to, SSRC, true)
    }

    pub fn with(from: &Arc<Endpoint>, to: SocketAddr, ssrc: u32, has_keyframes: bool) -> Self {
        let (from, (stop, stopped)) = (from.clone(), channel());
        let film = move || {
            let mut stream = Stream::new(ssrc);
            for number in 0.. {
                let mut frame = stream.frame(3 + number % 5);
                if has_keyframes && number % 10 == 0 {
                    for (packet, unit) in frame.iter_mut().zip([0x67, 0x68, 0x65]) {
                        packet[12..14].copy_from_slice(&[unit, 0x88]);
                    }
                }
                from.send_all(&frame, to);
                if stopped.recv_timeout(Duration::from_millis(40)) != Err(RecvTimeoutError::Timeout)
                {
                    break;
                }
            }
        };
        Self(Some((stop, spawn(film))))
    }
}

impl Drop for Camera {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            // A panic there has been printed already.
            let _ = thread.join();
        }
    }
}

/// Groups `unit-00000` and on, and the group `stadium` with as many members, from `seat-00000` on.
pub fn crowd(count: usize) -> String {
    let group = |n| format!("[[group]]\nid = 'unit-{n:05}'\n");
    let member = |n| {
        format!(
            "[[group.member]]\nid = 'seat-{n:05}'\nvideo = '127.0.0.9:{}'\n",
            10_000 + 2 * n
        )
    };
    let stadium = ["[[group]]\nid = 'stadium'\n".into()];
    (0..count)
        .map(group)
        .chain(stadium)
        .chain((0..count).map(member))
        .collect()
}

/// Gives this thread's namespace the device `radio`, 10.99.0.1/24, and returns its other end's.
pub fn lay_link() -> Namespace {
    let other = Namespace::new();
    other.connect("radio", "radio");
    run("ip address add 10.99.0.1/24 dev radio");
    other
}

/// A relay whose group `g` is an off-network group, with the member `viewer`.
pub fn device(interface: &str, user: &str, keys: &str) -> Relay {
    let tables = format!(
        "[[group]]\nid = 'g'\n\
         [group.direct]\nmulticast = '239.255.10.1'\ninterface = '{interface}'\nuser = '{user}'\n{keys}\n\
         [[group.member]]\nid = 'viewer'\nvideo = '127.0.0.1:6010'"
    );
    let setup = Setup::new(Engine::Auto).listen("video = '0.0.0.0:5004'");
    setup.tables(&tables).start()
}
