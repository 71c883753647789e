//! What a hop adds to a packet's latency, and the costs by which a deployment is sized.

use std::net::SocketAddr;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, anyhow};
use clap::value_parser;
use serde_json::json;

use super::cast::{self, Cast};
use super::deployment::Deployment;
use super::row;
use crate::bench::Bench;
use crate::interrupt;
use crate::report::{Delivery, Figure, Measurement};
use crate::rig::sites::{Class, Site, Traffic, VIDEO_PORT};
use crate::traffic::{
    Generator, GeneratorPlan, Load, Path, Received, Shape, Sink, SinkPlan, Witness,
};
use crate::trial::{figure, summarise};

const LATENCY: &str = "One stream from site a to a receiver there and to one at b, in the same \
    load. Latency runs from the intended send time to the kernel's receive timestamp, and what the \
    hop adds is the difference. The links themselves add no delay.";
const CPU: &str = "The CPU of a node's worker for each packet of the stream, with one receiver at \
    the source's site and at no, one or two other sites. A first trunk is the difference between \
    one and none, and a further one that between two and one. Both include the far end's IP input, \
    which a veth pair runs on the sender's time.";
const CONTROL: &str = "Bytes with their IP and TCP headers, in both directions and summed over \
    the three sites. The idle rate is taken off the other rows. Links are between relays, clients \
    are relays that talk to etcd, and peers are etcd's members. Grant changes are made one by one.";
const STREAM: &str = "960 packets/s of 1,200 bytes, in frames of 8";

const SOURCE: Site = Site::A;
const PACKET_BYTES: usize = 1200;
const UDP_AND_IP_BYTES: f64 = 28.0;
/// What has not come after so long without an arrival is lost.
const SILENCE: Duration = Duration::from_secs(5);
/// For what a node writes behind.
const AFTERMATH: Duration = Duration::from_millis(300);
const GRANT_CHANGES: u32 = 100;
const GROUP_MEMBERS: u16 = 20;

const SOURCE_CPU: &str = "Worker at a";
const FAR_CPU: &str = "Worker at b";

#[derive(clap::Args)]
#[group(skip)]
pub(crate) struct Args {
    /// The length of each load
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u64).range(1..=600))]
    seconds: u64,
    /// How often to put each load on
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u8).range(1..=100))]
    repeats: u8,
    /// Groups of 20 to define, for the cost of a definition
    #[arg(long, default_value_t = 2000, value_parser = value_parser!(u16).range(1..=30_000))]
    groups: u16,
}

pub(super) fn run(args: &Args, bench: &Bench, deployment: &mut Deployment) -> Result<()> {
    let cast = Cast::one_camera(SOURCE, SOURCE);
    media(args, bench, deployment, &cast)?;
    control(args, bench, deployment, &cast)
}

fn media(args: &Args, bench: &Bench, deployment: &Deployment, cast: &Cast) -> Result<()> {
    let (mut costs, mut latencies) = (<[Vec<_>; 3]>::default(), <[Vec<_>; 2]>::default());
    let client = deployment.client(SOURCE);
    for repeat in 0..args.repeats {
        for (far_sites, costs) in costs.iter_mut().enumerate() {
            let sites = &Site::ALL[..=far_sites];
            cast.define(deployment, sites)?;
            client.put(&cast.transmission_path(0), &json!({}))?;
            let load = Load {
                id: u32::from(repeat) << 8 | far_sites as u32,
                streams: 1,
                shape: Shape::Frames(vec![8; 60]),
                packet_bytes: PACKET_BYTES,
                packet_rate: 960.0,
                paced: false,
                duration: Duration::from_secs(args.seconds),
            };
            let (cost, received) = put_on(deployment, cast, sites, &load)?;
            client.delete(&cast::group_path(0))?;
            costs.push(cost);
            if let [local, far] = &received[..] {
                latencies[0].push(latency(deployment, "receiver at a", local, Vec::new()));
                latencies[1].push(latency(
                    deployment,
                    "receiver at b",
                    far,
                    added(local, far)?,
                ));
            }
        }
    }
    let latencies = latencies.iter().filter_map(|repeats| summarise(repeats));
    bench.add_section("Hop", LATENCY, latencies.collect());
    let mut costs: Vec<_> = costs
        .iter()
        .filter_map(|repeats| summarise(repeats))
        .collect();
    for (far_sites, name) in [(1, "First trunk"), (2, "Further trunk")] {
        let [with, without] = [far_sites, far_sites - 1].map(|row| costs[row].extra(SOURCE_CPU));
        let more = with
            .zip(without)
            .map(|(with, without)| figure(name, with - without, "ns"));
        costs[far_sites].extras.extend(more);
    }
    for Measurement {
        label, delivery: d, ..
    } in &costs
    {
        if d.lost + d.duplicated + d.reordered + d.corrupt + d.leaked > 0 {
            bench.fail(format!("with {label}, delivery was wrong: {d:?}"));
        }
    }
    bench.add_section("Trunks", CPU, costs);
    Ok(())
}

fn latency(
    deployment: &Deployment,
    label: &str,
    received: &Received,
    extras: Vec<Figure>,
) -> Measurement {
    Measurement {
        packet_latency_us: received.packet_latency.percentiles(),
        frame_latency_us: received.frame_latency.percentiles(),
        ..row(deployment, label, STREAM, extras)
    }
}

fn added(local: &Received, far: &Received) -> Result<Vec<Figure>> {
    let [local, far] = [local, far].map(|received| received.packet_latency.percentiles());
    let (local, far) = local.zip(far).context("a receiver got nothing")?;
    Ok(vec![
        figure("Added at p50", far.p50 - local.p50, "µs"),
        figure("Added at p99", far.p99 - local.p99, "µs"),
    ])
}

/// Sends `load` to the screens at `sites`, and returns its cost and what each screen saw.
fn put_on(
    deployment: &Deployment,
    cast: &Cast,
    sites: &[Site],
    load: &Load,
) -> Result<(Measurement, Vec<Received>)> {
    let meters = [deployment.meter(SOURCE)?, deployment.meter(Site::B)?];
    let worker_cpu = |node: usize| {
        meters[node]
            .read()?
            .worker_cpu
            .context("the relay has no worker")
    };
    let (cpu, before) = (
        [worker_cpu(0)?, worker_cpu(1)?],
        deployment.network.traffic()?,
    );
    let (packets, received) = send(deployment, cast, sites, load)?;
    let per_packet =
        |node| anyhow::Ok((worker_cpu(node)? - cpu[node]).as_nanos() as f64 / packets as f64);
    let mut figures = vec![figure(SOURCE_CPU, per_packet(0)?, "ns")];
    if sites.contains(&Site::B) {
        figures.push(figure(FAR_CPU, per_packet(1)?, "ns"));
        let trunk = (deployment.network.traffic()? - &before).of(Class::Trunk, SOURCE, Site::B);
        let header = trunk.bytes as f64 / packets as f64 - UDP_AND_IP_BYTES - PACKET_BYTES as f64;
        figures.push(figure("Trunk header", header, "bytes"));
    }
    let sum = |of: fn(&Received) -> u64| received.iter().map(of).sum::<u64>();
    let (offered, delivered) = (packets * sites.len() as u64, sum(|it| it.delivered));
    let label = ["no far site", "1 far site", "2 far sites"][sites.len() - 1];
    let cost = Measurement {
        delivery: Delivery {
            offered,
            delivered,
            lost: offered.saturating_sub(delivered),
            duplicated: sum(|it| it.duplicated),
            reordered: sum(|it| it.reordered),
            corrupt: sum(|it| it.corrupt),
            leaked: sum(|it| it.leaked),
        },
        ..row(deployment, label, STREAM, figures)
    };
    Ok((cost, received))
}

/// Returns the number of packets sent, and what each screen saw.
fn send(
    deployment: &Deployment,
    cast: &Cast,
    sites: &[Site],
    load: &Load,
) -> Result<(u64, Vec<Received>)> {
    let network = &deployment.network;
    let plan = GeneratorPlan {
        load: load.clone(),
        streams: vec![Path {
            from: cast.camera_address(0),
            to: (SOURCE.server(), VIDEO_PORT).into(),
        }],
        ungranted: None,
    };
    let generator = network.at(SOURCE).within(|| Generator::bind(&plan))?;
    let sinks = sites.iter().map(|&site| {
        let witnesses = vec![Witness {
            address: cast::screen_address(0, site),
            stream: 0,
        }];
        network.at(site).within(|| {
            Sink::bind(&SinkPlan {
                load: load.clone(),
                witnesses,
            })
        })
    });
    let sinks: Vec<_> = sinks.collect::<Result<_>>()?;
    let start = SystemTime::now() + Duration::from_millis(50);
    let (stop, sent) = (&AtomicBool::new(false), &OnceLock::new());
    thread::scope(|scope| {
        let watch = |sink: Sink| {
            let mut progress = (0, Instant::now());
            scope.spawn(move || {
                sink.run(start, |delivered| {
                    stop.fetch_or(interrupt::check().is_err(), Relaxed);
                    if delivered > progress.0 {
                        progress = (delivered, Instant::now());
                    }
                    sent.get()
                        .is_some_and(|&sent| delivered >= sent || progress.1.elapsed() > SILENCE)
                })
            })
        };
        let sinks: Vec<_> = sinks.into_iter().map(watch).collect();
        // On a thread of its own, since it changes that thread's priority.
        let outcome = joined(scope.spawn(|| generator.run(start, stop)));
        let packets = *sent.get_or_init(|| outcome.as_ref().map_or(0, |it| it.streams[0].packets));
        let received = sinks.into_iter().map(joined).collect::<Result<_>>()?;
        outcome.and(interrupt::check())?;
        Ok((packets, received))
    })
}

fn joined<T>(thread: thread::ScopedJoinHandle<Result<T>>) -> Result<T> {
    thread
        .join()
        .map_err(|_| anyhow!("a thread of the load panicked"))?
}

const CLASSES: [(Class, &str); 3] = [
    (Class::Link, "Links"),
    (Class::EtcdClient, "etcd clients"),
    (Class::EtcdPeer, "etcd peers"),
];

/// The traffic during `action`, and how many seconds that was.
fn during(deployment: &Deployment, action: impl FnOnce() -> Result<()>) -> Result<(Traffic, f64)> {
    let (before, start) = (deployment.network.traffic()?, Instant::now());
    action()?;
    thread::sleep(AFTERMATH);
    Ok((
        deployment.network.traffic()? - &before,
        start.elapsed().as_secs_f64(),
    ))
}

fn control(args: &Args, bench: &Bench, deployment: &Deployment, cast: &Cast) -> Result<()> {
    cast.define(deployment, &Site::ALL)?;
    thread::sleep(AFTERMATH);
    let end = Instant::now() + Duration::from_secs(args.seconds);
    let (idle, idle_seconds) = during(deployment, || interrupt::sleep_until(end))?;
    let idle_rate = |class| idle.bytes(class) as f64 / idle_seconds;
    let each = |label, (traffic, seconds): (Traffic, f64), count: u32, more: Figure| {
        let figures = CLASSES.map(|(class, name)| {
            let bytes = traffic.bytes(class) as f64 - idle_rate(class) * seconds;
            figure(name, bytes / f64::from(count), "bytes")
        });
        row(
            deployment,
            label,
            "",
            figures.into_iter().chain([more]).collect(),
        )
    };
    let figures = CLASSES.map(|(class, name)| figure(name, idle_rate(class), "bytes"));
    let mut rows = vec![row(deployment, "a second, idle", "", figures.into())];

    for (label, site) in [
        ("a grant change at the home", SOURCE),
        ("a grant change elsewhere", Site::B),
    ] {
        let (client, path) = (deployment.client(site), cast.transmission_path(0));
        let home = deployment.meter(SOURCE)?;
        let before = home.read()?.cpu;
        let traffic = during(deployment, || {
            (0..GRANT_CHANGES / 2).try_for_each(|_| {
                client.put(&path, &json!({}))?;
                client.delete(&path).and_then(|_| interrupt::check())
            })
        })?;
        let cpu = (home.read()?.cpu - before) / GRANT_CHANGES;
        rows.push(each(
            label,
            traffic,
            GRANT_CHANGES,
            figure("CPU at the home", cpu.as_secs_f64() * 1e6, "µs"),
        ));
    }

    let bystander = deployment.meter(Site::C)?;
    let before = bystander.read()?.rss_bytes;
    let traffic = during(deployment, || define_many(deployment, args.groups))?;
    let members = u32::from(args.groups) * u32::from(GROUP_MEMBERS);
    let growth = (bystander.read()?.rss_bytes as f64 - before as f64) / f64::from(members);
    rows.push(each(
        "a member defined",
        traffic,
        members,
        figure("Memory at another node", growth, "bytes"),
    ));
    bench.add_section("Control", CONTROL, rows);
    Ok(())
}

/// Their home and all their members are at the source's site.
fn define_many(deployment: &Deployment, groups: u16) -> Result<()> {
    let client = deployment.client(SOURCE);
    (0..groups).try_for_each(|group| {
        let members = (0..GROUP_MEMBERS).map(|member| {
            let video = SocketAddr::from((SOURCE.host(200 + member as u8), 2000 + 2 * group));
            json!({"id": format!("sip:user-{group}-{member}@example.org"), "video": video})
        });
        client.put(
            &format!("/v1/groups/many-{group}"),
            &json!({"members": Vec::from_iter(members)}),
        )?;
        interrupt::check()
    })
}
