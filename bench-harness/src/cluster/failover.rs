//! How long a group is without its home, and what its streams lose meanwhile.

use std::collections::HashSet;
use std::net::{IpAddr, SocketAddr};

use anyhow::{Context, Result, ensure};
use clap::value_parser;
use serde::Deserialize;
use serde_json::{Value, json};

use super::cast::{self, Camera, Cast, Floor, Group};
use super::crowd::{Clock, Crowd, MILLISECOND, Reception, SECOND, Time};
use super::deployment::{Deployment, Server};
use super::row;
use crate::bench::Bench;
use crate::report::{Delivery, Measurement, TargetRow};
use crate::rig::sites::Site;
use crate::trial::{figure, summarise};

const METHOD: &str = "The home of a group with one transmitter and two queued requests gets \
    SIGKILL, alone or together with the etcd leader. The takeover ends when a survivor, under \
    cut_off = hold, has made a new grant in another group of that home and shows the same \
    transmitter and queue; it is asked every 25 ms. The stream is from one survivor to both, and \
    must lose nothing. The gap is that of a receiver at the dead node's site. Afterwards the grant \
    is ended, and must pass to the head of the queue. The lease and etcd's timers are the defaults.";
const SCENARIO: &str = "one stream of up to 200 packets/s, to a receiver at each site";

const PERIOD: Time = 5 * MILLISECOND;
const TARGET_SECONDS: f64 = 5.0;
const TAKEOVER: &str = "Takeover";

const TRANSMITTER: usize = 0;
const QUEUED: [usize; 2] = [1, 2];
/// The only camera of the second group.
const NEWCOMER: usize = 3;

#[derive(clap::Args)]
#[group(skip)]
pub(crate) struct Args {
    /// How often to measure each case
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u8).range(1..=100))]
    repeats: u8,
}

pub(super) fn run(args: &Args, bench: &Bench, deployment: &mut Deployment) -> Result<()> {
    let mut rows = Vec::new();
    for (label, with_leader) in [("home", false), ("home and etcd leader", true)] {
        let repeats: Vec<_> = (0..args.repeats)
            .map(|_| fail_over(deployment, label, with_leader))
            .collect::<Result<_>>()?;
        let times = repeats.iter().filter_map(|repeat| repeat.extra(TAKEOVER));
        let slowest = times.fold(0.0, f64::max);
        let mut summary = summarise(&repeats).context("nothing was measured")?;
        summary
            .extras
            .push(figure("Slowest takeover", slowest, "s"));
        if summary.delivery.lost > 0 {
            let lost = summary.delivery.lost;
            bench.fail(format!(
                "{label}: a stream between the survivors lost {lost} packets"
            ));
        }
        bench.target(TargetRow {
            measure: format!(
                "Takeover after the death of the {label}, slowest of {}",
                args.repeats
            ),
            target: format!("at most {TARGET_SECONDS} s"),
            result: format!("{slowest:.2} s"),
            met: Some(slowest <= TARGET_SECONDS),
        });
        rows.push(summary);
    }
    bench.add_section("Failover", METHOD, rows);
    Ok(())
}

/// Leaves the cluster as it found it.
fn fail_over(deployment: &mut Deployment, label: &str, with_leader: bool) -> Result<Measurement> {
    let home = deployment.etcd_leader()?;
    let [near, far] = home.others();
    let camera = |group, site, priority| Camera {
        group,
        site,
        priority,
    };
    let cast = Cast {
        groups: vec![
            Group {
                home,
                limit: 1,
                queueing: true
            };
            2
        ],
        cameras: vec![
            camera(0, near, 0),
            camera(0, far, 2),
            camera(0, home, 1),
            camera(1, near, 0),
        ],
    };
    cast.define(deployment, &Site::ALL)?;
    let (client, clock) = (deployment.client(near), Clock::start());
    let request = |camera| client.put(&cast.transmission_path(camera), &json!({}));
    let survivors = [near, far].map(|site| (site, deployment.client(site)));
    let expect = |transmitter: usize, queue: &[usize]| {
        for (site, client) in &survivors {
            let floor = Floor::read(client, 0)?;
            ensure!(
                floor.transmitters == [transmitter] && floor.queue == queue,
                "site {site} shows {floor:?}"
            );
        }
        Ok(())
    };
    let crowd = Crowd::gather(&deployment.network, &cast, clock, PERIOD)?;
    let wait_for_stream = |deployment: &Deployment| {
        let since = clock.now();
        deployment.wait_for("the stream to reach every site", || {
            let screens: HashSet<_> = (crowd.routes_since(since).iter())
                .filter_map(|route| (route.camera == TRANSMITTER).then_some(route.screen))
                .collect();
            ensure!(screens.len() == Site::ALL.len(), "it reaches {screens:?}");
            Ok(())
        })
    };
    for camera in [TRANSMITTER].into_iter().chain(QUEUED) {
        request(camera)?;
    }
    expect(TRANSMITTER, &QUEUED)?;
    wait_for_stream(deployment)?;
    let events = client.events()?;

    let victims = &[Server::Relay(home), Server::Etcd(home)][..1 + usize::from(with_leader)];
    let killed = clock.now();
    deployment.kill(victims)?;
    deployment.wait_for("a survivor to grant", || request(NEWCOMER).map(drop))?;
    expect(TRANSMITTER, &QUEUED).context("the call did not survive its home")?;
    let takeover = clock.now() - killed;
    wait_for_stream(deployment)?;
    let stand_in = announced_stand_in(events, home)?;
    let receptions = crowd.disperse()?;
    client.delete(&cast.transmission_path(TRANSMITTER))?;
    expect(QUEUED[0], &QUEUED[1..]).context("the new home did not serve the queue")?;

    victims
        .iter()
        .rev()
        .try_for_each(|&server| deployment.launch(server))?;
    deployment.wait_until_whole()?;
    for group in 0..cast.groups.len() {
        client.delete(&cast::group_path(group))?;
    }
    let figures = vec![
        figure(TAKEOVER, takeover as f64 / SECOND as f64, "s"),
        figure(
            "Gap at the dead site",
            gap(&receptions, home, stand_in)? as f64 / SECOND as f64,
            "s",
        ),
    ];
    Ok(Measurement {
        delivery: delivery(&receptions, [near, far]),
        ..row(deployment, label, SCENARIO, figures)
    })
}

/// The site whose relay address an event gives to the screen at `home`.
fn announced_stand_in(mut events: impl Iterator<Item = Value>, home: Site) -> Result<Site> {
    let screen = cast::screen_id(home);
    let event = (events.find(|event| event["type"] == "member_moved" && event["member"] == screen))
        .context("no event told of the members' move")?;
    let site = match SocketAddr::deserialize(&event["relay"]["video"]).map(|video| video.ip()) {
        Ok(IpAddr::V4(ip)) => Site::of_server(ip),
        _ => None,
    };
    site.with_context(|| format!("{event} names no relay's video address"))
}

fn at(receptions: &[Reception], screen: Site) -> impl Iterator<Item = &Reception> {
    (receptions.iter())
        .filter(move |it| it.route.camera == TRANSMITTER && it.route.screen == screen)
}

/// From the last packet by the dead node to the first by its stand-in.
fn gap(receptions: &[Reception], home: Site, stand_in: Site) -> Result<Time> {
    let arrivals = |relay| {
        let by_relay = at(receptions, home).filter(move |it| it.route.relay == relay);
        by_relay
            .flat_map(|it| &it.packets)
            .map(|packet| packet.arrived)
    };
    let (last, first) = (arrivals(home).max().zip(arrivals(stand_in).min()))
        .with_context(|| format!("the stream did not come from {stand_in}, as the event said"))?;
    Ok(first.saturating_sub(last))
}

/// Between each screen's first packet, before the kill, and its last, after the takeover.
fn delivery(receptions: &[Reception], screens: [Site; 2]) -> Delivery {
    let mut delivery = Delivery::default();
    for screen in screens {
        let numbers = at(receptions, screen).flat_map(|it| it.first_number..it.next_number());
        let numbers: HashSet<_> = numbers.collect();
        let span = numbers.iter().min().zip(numbers.iter().max());
        delivery.offered += span.map_or(0, |(first, last)| last - first + 1);
        delivery.delivered += numbers.len() as u64;
    }
    delivery.lost = delivery.offered - delivery.delivered;
    delivery
}
