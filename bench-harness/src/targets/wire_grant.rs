//! From a TS 24.581 Transmission Request to the first packet relayed under its grant.

use std::io::ErrorKind;
use std::net::{SocketAddr, UdpSocket};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use mcrelay::wire::mcv::{self, Field, Kind, Message, VideoSsrcField};

use super::Bound::Under;
use super::control::{PROBE_BYTES, probe_packet};
use super::{Targets, half_load, held};
use crate::bench::{Bench, Case};
use crate::contender::GroupPlan;
use crate::report::Measurement;
use crate::traffic::Latencies;
use crate::trial::{Drain, Layout, Trial, figure};
use crate::{interrupt, rig};

const METHOD: &str = "The relay carries half the loss-free load found above, with its store on \
    disk. In 20 more groups every member speaks TS 24.581 and acknowledges. Their transmitters take \
    turns, a random 0 to 16 ms apart: each sends a Transmission Request and, on Granted, one packet \
    under the assigned SSRC, and then ends. The time runs from sending the request until the last \
    of the 10 receivers has read that packet, so it includes the harness's two wake-ups. The \
    control thread and the store share the worker's core.";

const FIRST_PACKET_P99: &str = "First packet p99";

const PROBED_GROUPS: usize = 20;
const LEAST_SAMPLES: usize = 500;
const LOAD: Duration = Duration::from_secs(10);
/// Keeps the last sample within the load.
const MARGIN: Duration = Duration::from_millis(200);
/// Random pauses meet every phase of the load and of the store's writes.
const LONGEST_PAUSE_US: u64 = 16_000;
const PATIENCE: Duration = Duration::from_secs(5);
/// An Ack's Source field for a transmission participant.
const PARTICIPANT: u16 = 0;

pub(super) fn wire_grant(targets: &Targets) -> Result<()> {
    let title = "Loss-free load for requests over the wire";
    let mut p99 = None;
    if let Some(half) = half_load::find(targets, title, LOAD)? {
        let title = "Requests over the wire";
        let timed = (targets.bench).section(title, METHOD, &[half], 1, time_requests)?;
        p99 = held(&timed[0]).and_then(|m| m.extra(FIRST_PACKET_P99));
    }
    targets.judge(
        "Request to first relayed packet, p99 at half load",
        Under(5.0),
        " ms",
        p99.map(|microseconds| microseconds / 1e3),
    );
    Ok(())
}

fn time_requests(bench: &Bench, case: &Case) -> Result<Measurement> {
    let (rig, scenario) = (bench.rig(case.rig)?, &case.scenario);
    let mut layout = Layout::new(scenario, &rig)?;
    let groups: Vec<_> = (0..PROBED_GROUPS)
        .map(|_| layout.add_exposed_group(&rig, scenario.receivers))
        .collect();
    let trial = Trial::start_with(layout, &rig, &case.relay, scenario)?;
    let (api, mut calls) = (trial.api()?, Vec::new());
    let control = api.control_address()?;
    for group in groups {
        let (plan, video) = (
            &trial.layout.topology.groups[group],
            trial.running.ingress(group),
        );
        calls.push(rig.on_member_side(|| Call::bind(plan, video, control))?);
        api.hand_to_wire(plan, control_of)?;
    }
    let (mut granted, mut relayed, mut samples) = (Latencies::default(), Latencies::default(), 0);
    let (outcome, ()) = trial.alongside(scenario, Drain::Patient, || {
        let end = Instant::now() + scenario.duration - MARGIN;
        for call in calls.iter().cycle().take_while(|_| Instant::now() < end) {
            interrupt::check()?;
            thread::sleep(Duration::from_micros(fastrand::u64(..LONGEST_PAUSE_US)));
            let sample = call.transmit(samples as u16)?;
            granted.record(sample.granted);
            relayed.record(sample.relayed);
            samples += 1;
        }
        Ok(())
    })?;
    let times = granted.percentiles().zip(relayed.percentiles());
    let (granted, relayed) = (times.filter(|_| samples >= LEAST_SAMPLES))
        .with_context(|| format!("{samples} requests were served, not {LEAST_SAMPLES}"))?;
    Ok(Measurement {
        // Part of it is the control plane's and the store's.
        cpu_ns_per_replica: None,
        extras: vec![
            figure("Samples", samples as f64, "requests"),
            figure("Granted p50", granted.p50, "µs"),
            figure("Granted p99", granted.p99, "µs"),
            figure("First packet p50", relayed.p50, "µs"),
            figure(FIRST_PACKET_P99, relayed.p99, "µs"),
        ],
        ..outcome.measurement(trial.heading(scenario))
    })
}

fn control_of(video: SocketAddr) -> SocketAddr {
    SocketAddr::new(video.ip(), video.port() + 4)
}

/// The times from sending a request.
struct Sample {
    granted: Duration,
    relayed: Duration,
}

/// Every member of a group that has no stream.
struct Call {
    transmitter: Participant,
    receivers: Vec<Participant>,
}

impl Call {
    fn bind(plan: &GroupPlan, video: SocketAddr, control: SocketAddr) -> Result<Self> {
        let bind = |&address| Participant::bind(address, video, control);
        let receivers: Vec<_> = plan.receivers.iter().map(bind).collect::<Result<_>>()?;
        for receiver in &receivers {
            receiver.control.set_nonblocking(true)?;
        }
        Ok(Self {
            transmitter: bind(&plan.transmitters[0])?,
            receivers,
        })
    }

    fn transmit(&self, sequence: u16) -> Result<Sample> {
        let start = Instant::now();
        (self.transmitter).send(&Message::new(Kind::TransmissionRequest))?;
        let grant = self.transmitter.wait_for(Kind::TransmissionGranted)?;
        let granted = start.elapsed();
        let ssrc = grant.video_ssrc().context("the grant has no SSRC")?;
        let (packet, mut copy) = (probe_packet(sequence, ssrc), [0; PROBE_BYTES]);
        self.transmitter.video.send(&packet)?;
        for receiver in self.receivers.iter().rev() {
            rig::receive(&receiver.video, &mut copy)
                .context("a packet sent on Granted was lost")?;
            ensure!(packet == copy, "another packet came than was sent");
        }
        let relayed = start.elapsed();

        let end = Message::new(Kind::TransmissionEndRequest).with(Field::VideoSsrc(ssrc));
        self.transmitter.send(&end)?;
        self.transmitter.wait_for(Kind::TransmissionEndResponse)?;
        for receiver in &self.receivers {
            while receiver.next()?.is_some() {}
        }
        Ok(Sample { granted, relayed })
    }
}

/// A member's sockets, each connected to the relay.
struct Participant {
    video: UdpSocket,
    control: UdpSocket,
}

impl Participant {
    fn bind(address: SocketAddr, video: SocketAddr, control: SocketAddr) -> Result<Self> {
        let open = |local, relay| -> Result<_> {
            let socket = UdpSocket::bind(local)?;
            socket.connect(relay)?;
            socket.set_read_timeout(Some(PATIENCE))?;
            Ok(socket)
        };
        Ok(Self {
            video: open(address, video)?,
            control: open(control_of(address), control)?,
        })
    }

    fn send(&self, message: &Message) -> Result<()> {
        self.control
            .send(&message.encode(VideoSsrcField::default()))?;
        Ok(())
    }

    /// Acknowledges it if that is wanted. `None` if no message came.
    fn next(&self) -> Result<Option<Message>> {
        let mut datagram = [0; 1500];
        let length = match rig::receive(&self.control, &mut datagram) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(None),
            length => length?,
        };
        let message = (mcv::decode(&datagram[..length]).next()).context("no control message")??;
        if message.ack_wanted {
            self.send(&Message::ack(&message, PARTICIPANT))?;
        }
        Ok(Some(message))
    }

    fn wait_for(&self, kind: Kind) -> Result<Message> {
        while let Some(message) = self.next()? {
            if message.kind == kind {
                return Ok(message);
            }
        }
        bail!("no {kind:?} came within {PATIENCE:?}")
    }
}
