//! What grants cost: giving them, changing them, and refusing packets that have none.

use std::net::{SocketAddr, UdpSocket};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use mcrelay::wire::Ssrc;
use mcrelay::wire::rtp::Header;

use super::Bound::{AtMost, Under};
use super::{REPEATS, Targets, case, cpu, held, ratio, scenario};
use crate::bench::{self, Bench, Case};
use crate::report::Measurement;
use crate::rig;
use crate::scenario::{Churn, ChurnGroup, Scenario};
use crate::traffic::{Latencies, Shape};
use crate::trial::{Drain, GRANT_CHANGES, Layout, Trial, figure};

const GRANT_MEDIAN: &str = "Grant p50";
const UNGRANTED_CPU: &str = "CPU per ungranted";

const PROBED_GROUPS: usize = 50;
const PROBES_PER_GROUP: u16 = 4;
pub(super) const PROBE_BYTES: usize = 1200;
const PROBE_PAUSE: Duration = Duration::from_millis(2);

pub(super) fn many_groups(targets: &Targets) -> Result<()> {
    let cases = [1000, 10_000].map(|groups| {
        let scenario = Scenario {
            groups,
            active_groups: 10,
            receivers: 20,
            packet_rate: 240.0,
            ..scenario(1000)
        };
        case(&format!("{groups} groups"), scenario)
    });
    let results = targets.bench.section(
        "Many groups",
        "Memory is the peak resident size, with every group made through the API and holding a \
         grant. A grant's time runs from starting its PUT until a packet sent on the reply reaches \
         the group's last receiver: 200 grants in 50 groups, while ten other groups transmit.",
        &cases,
        REPEATS,
        time_grants,
    )?;
    let megabytes = held(&results[1]).and_then(|m| Some(m.rss_bytes? as f64 / 1e6));
    targets.judge(
        "Memory, 10,000 groups of 20",
        Under(256.0),
        " MB",
        megabytes,
    );
    let time = |case: usize| held(&results[case])?.extra(GRANT_MEDIAN);
    targets.judge(
        "A grant takes effect, 10,000 groups",
        AtMost(1.5),
        "× 1,000 groups",
        ratio(time(1), time(0)),
    );
    Ok(())
}

fn time_grants(bench: &Bench, case: &Case) -> Result<Measurement> {
    let (rig, scenario) = (bench.rig(case.rig)?, &case.scenario);
    let mut layout = Layout::new(scenario, &rig)?;
    let idle = scenario.active_groups..scenario.groups;
    let mut probes = Vec::new();
    for group in idle.clone().step_by(idle.len().div_ceil(PROBED_GROUPS)) {
        let receiver = layout.expose_last_receiver(&rig, group);
        let transmitter = layout.topology.groups[group].transmitters[0];
        probes.push(rig.on_member_side(|| Probe::bind(group, transmitter, receiver))?);
    }
    let trial = Trial::start_with(layout, &rig, &case.relay, scenario)?;
    let (mut outcome, times) = trial.alongside(scenario, Drain::Patient, || {
        let mut times = Latencies::default();
        for sequence in 0..PROBES_PER_GROUP {
            for probe in &probes {
                times.record(probe.time_grant(&trial, sequence)?);
            }
        }
        times.percentiles().context("no group was probed")
    })?;
    // The probed groups' other receivers are behind the rig's counter too.
    let replicas = probes.len() * usize::from(PROBES_PER_GROUP) * (scenario.receivers - 1);
    outcome.counted.offered += replicas as u64;
    outcome.counted.offered_bytes += (replicas * PROBE_BYTES) as u64;
    Ok(Measurement {
        // Most of it is the API's.
        cpu_ns_per_replica: None,
        extras: vec![
            figure(GRANT_MEDIAN, times.p50, "µs"),
            figure("Grant p99", times.p99, "µs"),
        ],
        ..outcome.measurement(trial.heading(scenario))
    })
}

/// A whole frame, so that the relay does not wait for more.
pub(super) fn probe_packet(sequence: u16, ssrc: Ssrc) -> Vec<u8> {
    let header = Header {
        marker: true,
        payload_type: 96,
        sequence,
        timestamp: 0,
        ssrc,
    };
    let mut packet = header.to_bytes().to_vec();
    packet.resize(PROBE_BYTES, 0);
    packet
}

/// Both ends of a group that has no stream.
struct Probe {
    group: usize,
    transmitter: UdpSocket,
    receiver: UdpSocket,
}

impl Probe {
    fn bind(group: usize, transmitter: SocketAddr, receiver: SocketAddr) -> Result<Self> {
        let receiver = UdpSocket::bind(receiver)?;
        receiver.set_read_timeout(Some(Duration::from_secs(5)))?;
        Ok(Self {
            group,
            transmitter: UdpSocket::bind(transmitter)?,
            receiver,
        })
    }

    fn time_grant(&self, trial: &Trial, sequence: u16) -> Result<Duration> {
        let (api, group) = (trial.api()?, &trial.layout.topology.groups[self.group].id);
        let packet = probe_packet(sequence, Ssrc(1));
        let mut relayed = vec![0; PROBE_BYTES];
        api.revoke(group, 0)?;
        thread::sleep(PROBE_PAUSE);
        let start = Instant::now();
        api.grant(group, 0)?;
        (self.transmitter).send_to(&packet, trial.running.ingress(self.group))?;
        rig::receive(&self.receiver, &mut relayed)
            .context("a packet sent under a new grant was lost")?;
        let time = start.elapsed();
        ensure!(relayed == packet, "another packet came than was sent");
        Ok(time)
    }
}

pub(super) fn grant_changes(targets: &Targets) -> Result<()> {
    const RATE: f64 = 1000.0;
    let cases = [
        ("no changes", None),
        ("in an idle group", Some(ChurnGroup::Idle)),
        ("in the transmitting group", Some(ChurnGroup::Active)),
    ];
    let cases = cases.map(|(label, group)| {
        let churn = group.map(|group| Churn {
            changes_per_second: RATE,
            group,
        });
        let scenario = Scenario {
            churn,
            ..scenario(1500)
        };
        case(label, scenario)
    });
    let results = targets.bench.section(
        "Grant changes",
        "A silent member's grant is ended and given by turns, through the API, in a group of 100 \
         receivers. The control thread shares the worker's core and keeps it from idling, which \
         can make the worker look cheaper than without changes.",
        &cases,
        // The margin is within the spread of a few repeats.
        2 * REPEATS + 1,
        bench::under_load,
    )?;
    let worker = |case: usize| held(&results[case])?.worker_cpu_ns_per_replica;
    for case in 1..cases.len() {
        let rate = held(&results[case]).and_then(|m| m.extra(GRANT_CHANGES));
        let more = ratio(worker(case), worker(0)).map(|ratio| (ratio - 1.0) * 100.0);
        targets.judge(
            &format!("1,000 grant changes/s {}", cases[case].label),
            Under(5.0),
            " % more worker CPU",
            more.filter(|_| rate.is_some_and(|rate| rate >= 0.95 * RATE)),
        );
    }
    Ok(())
}

pub(super) fn ungranted(targets: &Targets) -> Result<()> {
    let singles = Scenario {
        shape: Shape::Frames(vec![1]),
        ..scenario(1500)
    };
    let flood = Scenario {
        receivers: 1,
        packet_rate: 1.0,
        ungranted_rate: Some(50_000.0),
        ..singles.clone()
    };
    let results = targets.bench.section(
        "Ungranted packets",
        "A member without a grant sends 50,000 packets a second, 50 each millisecond. The relay's \
         CPU is divided by the packets that it counts as not_granted; their way up to its socket \
         runs on the sender's core. Against that stand replicas of 1-packet frames.",
        &[case("flood", flood), case("unsegmented replicas", singles)],
        REPEATS,
        under_flood,
    )?;
    let cost = held(&results[0]).and_then(|m| m.extra(UNGRANTED_CPU));
    targets.judge(
        "An ungranted packet",
        AtMost(1.0),
        "× an unsegmented replica",
        ratio(cost, cpu(&results[1])),
    );
    Ok(())
}

fn under_flood(bench: &Bench, case: &Case) -> Result<Measurement> {
    if case.scenario.ungranted_rate.is_none() {
        return bench::under_load(bench, case);
    }
    let rig = bench.rig(case.rig)?;
    let trial = Trial::start(&rig, &case.relay, &case.scenario)?;
    let before = refused(&trial)?;
    let outcome = trial.run(&case.scenario, Drain::Patient)?;
    let packets = refused(&trial)? - before;
    ensure!(packets > 0.0, "the relay refused no packet");
    let ns = outcome.cpu().context("no usage")?.as_nanos() as f64 / packets;
    let mut measurement = outcome.measurement(trial.heading(&case.scenario));
    measurement.extras.push(figure(UNGRANTED_CPU, ns, "ns"));
    // The few granted packets only show that the relay still forwards.
    measurement.cpu_ns_per_replica = None;
    measurement.worker_cpu_ns_per_replica = None;
    Ok(measurement)
}

fn refused(trial: &Trial) -> Result<f64> {
    (trial.api()?).metric(r#"mcrelay_packets_dropped_total{reason="not_granted"}"#)
}
