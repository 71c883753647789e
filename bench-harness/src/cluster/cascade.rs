//! ffmpeg's video from one site to receivers at all three.

use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::value_parser;
use serde_json::json;

use super::cast::{self, Cast};
use super::deployment::Deployment;
use super::row;
use crate::bench::Bench;
use crate::picture::FILM;
use crate::picture::tools::{Tools, checksums, wait_for};
use crate::report::{Delivery, Measurement};
use crate::rig::sites::{Class, Site, Traffic, VIDEO_PORT};
use crate::traffic::arrivals::{self, Batch};
use crate::trial::figure;

const METHOD: &str = "The camera is at site a, and the group's home at b. A tap beside the camera \
    keeps each packet, and every receiver must get them all, byte for byte and in order. One more \
    receiver, at c, is an ffmpeg whose pictures must be the source's. nftables counts the UDP \
    packets that cross each link.";

const SOURCE: Site = Site::A;
const VIEWER: Site = Site::C;
const KEYFRAME_INTERVAL: Duration = Duration::from_secs(1);
/// Sent but not decoded: a decoder hands a picture over only once it has seen the next ones.
const TAIL_PICTURES: usize = 15;
/// What has not come after so long without an arrival is lost.
const SILENCE: Duration = Duration::from_secs(10);
/// Without RTCP and fragments, a trunk should carry just the packets that the tap has seen.
const RTP_OPTIONS: &str = "-rtpflags skip_rtcp -pkt_size 1400";
const FIRST_RECEIVER_PORT: u16 = 10_000;

#[derive(clap::Args)]
#[group(skip)]
pub(crate) struct Args {
    /// Receivers at each site
    #[arg(long, default_value_t = 50, value_parser = value_parser!(u16).range(1..=1000))]
    receivers: u16,
    /// The length of the film
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u64).range(1..=30))]
    seconds: u64,
}

struct Receiver {
    site: Site,
    socket: UdpSocket,
    /// How many of the camera's packets it has had, in their order.
    intact: usize,
    others: u64,
}

pub(super) fn run(args: &Args, bench: &Bench, deployment: &mut Deployment) -> Result<()> {
    let cast = Cast::one_camera(SOURCE, Site::B);
    cast.define(deployment, &[VIEWER])?;
    let mut receivers = join(deployment, args.receivers)?;
    deployment
        .client(SOURCE)
        .put(&cast.transmission_path(0), &json!({}))?;

    let (network, tools) = (&deployment.network, Tools::new(&deployment.harness)?);
    let film = tools.film(Duration::from_secs(args.seconds), KEYFRAME_INTERVAL)?;
    let judged = &film[..film.len() - TAIL_PICTURES];
    let decode = || tools.decode(cast::screen_address(0, VIEWER), judged.len());
    let decoder = network.at(VIEWER).within(decode)?;
    let before = network.traffic()?;
    let (tap, camera) = network.at(SOURCE).within(|| {
        let (tap, encoder) = (cast.camera_address(0), cast::address(SOURCE, 2));
        anyhow::Ok((
            arrivals::bind(tap)?,
            tools.roll(1, encoder, tap, RTP_OPTIONS)?,
        ))
    })?;
    let sent = carry(&tap, &mut receivers, || camera.has_succeeded())?;
    let traffic = network.traffic()? - &before;

    let rows = Site::ALL.map(|site| Measurement {
        delivery: delivery(receivers.iter().filter(|it| it.site == site), sent.len()),
        ..row(
            deployment,
            &format!("{} receivers at {site}", args.receivers),
            FILM,
            Vec::new(),
        )
    });
    for Measurement {
        label, delivery, ..
    } in &rows
    {
        if delivery.lost + delivery.corrupt > 0 {
            bench.fail(format!(
                "{label} did not get exactly what was sent: {delivery:?}"
            ));
        }
    }
    bench.add_section("Cascade", METHOD, rows.into());
    report_links(bench, deployment, &traffic, &sent);
    wait_for("the decoder's last picture", || decoder.has_succeeded())?;
    ensure!(
        checksums(&decoder)? == judged,
        "the pictures at {VIEWER} are not the source's"
    );
    bench.note(format!(
        "ffmpeg at {VIEWER} decoded {} pictures, all the source's.",
        judged.len()
    ));
    Ok(())
}

/// Adds each site's receivers through its own node.
fn join(deployment: &Deployment, each: u16) -> Result<Vec<Receiver>> {
    let mut receivers = Vec::new();
    for site in Site::ALL {
        let mut members = Vec::new();
        for index in 0..each {
            let video = SocketAddr::from((site.host(3), FIRST_RECEIVER_PORT + 2 * index));
            let socket = deployment
                .network
                .at(site)
                .within(|| arrivals::bind(video))?;
            receivers.push(Receiver {
                site,
                socket,
                intact: 0,
                others: 0,
            });
            members.push(cast::receiver(&format!("{site}-{index}"), site, video));
        }
        deployment
            .client(site)
            .put(&cast::group_path(0), &json!({"members": members}))?;
    }
    Ok(receivers)
}

/// Passes what comes to `tap` on to the relay, checks it at the receivers, and returns it.
fn carry(
    tap: &UdpSocket,
    receivers: &mut [Receiver],
    has_ended: impl Fn() -> Result<bool>,
) -> Result<Vec<Vec<u8>>> {
    let (mut batch, mut sent) = (Batch::new(2048), Vec::new());
    let mut last_arrival = Instant::now();
    wait_for("the end of the film", || {
        let (has_ended, passed) = (has_ended()?, sent.len());
        let mut arrivals = batch.receive(tap, |packet, _, _| sent.push(packet.to_vec()))?;
        for packet in &sent[passed..] {
            tap.send_to(packet, (SOURCE.server(), VIDEO_PORT))?;
        }
        for receiver in &mut *receivers {
            arrivals += batch.receive(&receiver.socket, |packet, source, _| {
                let is_next = sent.get(receiver.intact).is_some_and(|next| next == packet);
                match is_next && source == Some(receiver.site.server()) {
                    true => receiver.intact += 1,
                    false => receiver.others += 1,
                }
            })?;
        }
        if arrivals > 0 {
            last_arrival = Instant::now();
        }
        let is_complete = receivers.iter().all(|it| it.intact == sent.len());
        Ok(has_ended && arrivals == 0 && (is_complete || last_arrival.elapsed() > SILENCE))
    })?;
    ensure!(!sent.is_empty(), "ffmpeg sent nothing");
    Ok(sent)
}

/// Whatever follows a fault at a receiver counts as corrupt, and so as lost.
fn delivery<'a>(receivers: impl Iterator<Item = &'a Receiver>, sent: usize) -> Delivery {
    let mut delivery = Delivery::default();
    for receiver in receivers {
        delivery.offered += sent as u64;
        delivery.delivered += receiver.intact as u64;
        delivery.lost += (sent - receiver.intact) as u64;
        delivery.corrupt += receiver.others;
    }
    delivery
}

fn report_links(bench: &Bench, deployment: &Deployment, traffic: &Traffic, sent: &[Vec<u8>]) {
    let (packets, bytes) = (sent.len() as u64, sent.iter().map(Vec::len).sum::<usize>());
    let mut rows = Vec::new();
    for (from, to) in Site::ALL
        .into_iter()
        .flat_map(|from| from.others().map(|to| (from, to)))
    {
        let [trunk, members] =
            [Class::Trunk, Class::Members].map(|class| traffic.of(class, from, to));
        let is_right = match (from, to) {
            (SOURCE, _) => trunk.packets == packets,
            // Requests for a keyframe may go back. They are far shorter than video.
            (_, SOURCE) => trunk.bytes < bytes as u64 / 100,
            _ => trunk.packets == 0,
        };
        if !is_right || members.packets > 0 {
            bench.fail(format!(
                "of {packets} packets sent, {} crossed from {from} to {to} between the relays, and {} otherwise",
                trunk.packets, members.packets
            ));
        }
        let crossed = (trunk.packets + members.packets) as f64;
        let figures = vec![
            figure("Crossed", crossed, "packets"),
            figure("Copies", crossed / packets as f64, "of each"),
            figure(
                "Volume",
                (trunk.bytes + members.bytes) as f64 / bytes as f64,
                "× the RTP",
            ),
        ];
        rows.push(row(deployment, &format!("{from} to {to}"), FILM, figures));
    }
    bench.add_section(
        "Links",
        "UDP by link and direction. The volume includes IP headers.",
        rows,
    );
}
