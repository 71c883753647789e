//! Runs rounds of faults, and records all that happens.

use std::collections::BTreeSet;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use fastrand::Rng;
use nix::sys::signal::Signal;
use serde_json::json;

use super::clients::{self, Clients, Job, ROSTER};
use super::history::{Call, Fault, History, Round, Takeover, View};
use super::schedule::{self, Plan};
use super::{Args, PERIOD};
use crate::cluster::cast::{Camera, Cast, Floor, Group};
use crate::cluster::client::Client;
use crate::cluster::crowd::{Clock, Crowd, SECOND, Time, lock};
use crate::cluster::deployment::Deployment;
use crate::interrupt;
use crate::rig::sites::Site;

/// Calls on a whole cluster, before each round's faults.
const CALM: Duration = Duration::from_secs(1);
/// In every other round the clients stop so long before the healing, which leaves its outcome to
/// the priorities alone. In the rest they go on for so long after it.
const AROUND_HEALING: Duration = Duration::from_secs(1);
/// Nodes that have not agreed so long after the healing never will.
const SETTLING: Duration = Duration::from_secs(60);
/// How long the screens are watched for a view.
const WATCH: Duration = Duration::from_millis(200);
const POST_POLL: Duration = Duration::from_millis(200);

/// A group at each home, with two cameras at every site. No two in a group have one priority.
fn cast(random: &mut Rng) -> Cast {
    let group = |home, limit, queueing| Group {
        home,
        limit,
        queueing,
    };
    let groups = vec![
        group(Site::A, 1, false),
        group(Site::B, 1, true),
        group(Site::C, 2, true),
    ];
    let mut cameras = Vec::new();
    for group in 0..groups.len() {
        let mut priorities = [1, 2, 3, 4, 5, 6];
        random.shuffle(&mut priorities);
        let seats = priorities.into_iter().zip(Site::ALL.into_iter().cycle());
        cameras.extend(seats.map(|(priority, site)| Camera {
            group,
            site,
            priority,
        }));
    }
    Cast { groups, cameras }
}

/// Sets a flag however its scope ends, so that the scope's threads do too.
struct Raise<'a>(&'a AtomicBool);

impl Drop for Raise<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

struct Recorder<'a> {
    cast: &'a Cast,
    clock: Clock,
    crowd: &'a Crowd,
    clients: Clients<'a>,
    apis: [Client; 3],
    /// By post, the latest epoch seen and its holder.
    posts: Mutex<[(i64, Site); 3]>,
    takeovers: Mutex<Vec<Takeover>>,
}

/// The history, and why it ended early if it did.
pub(super) fn record(args: &Args, deployment: &mut Deployment) -> Result<(History, Result<()>)> {
    let mut random = Rng::with_seed(args.seed);
    let (cast, clock) = (cast(&mut random), Clock::start());
    cast.define(deployment, &Site::ALL)?;
    deployment.client(Site::A).put(ROSTER, &json!({}))?;
    let crowd = Crowd::gather(&deployment.network, &cast, clock, PERIOD)?;
    let recorder = Recorder {
        cast: &cast,
        clock,
        crowd: &crowd,
        clients: Clients::new(&cast, clock),
        apis: Site::ALL.map(|site| deployment.client(site)),
        posts: Mutex::new(Site::ALL.map(|site| (0, site))),
        takeovers: Mutex::default(),
    };
    let (mut calls, mut rounds, stop) = (Vec::new(), Vec::new(), AtomicBool::new(false));
    let ended = thread::scope(|scope| {
        let _stop = Raise(&stop);
        for api in &recorder.apis {
            scope.spawn(|| recorder.follow_posts(api, &stop));
        }
        let plans = schedule::plans(args.seed).take_while(|_| clock.now() < args.seconds * SECOND);
        for (index, plan) in plans.enumerate() {
            let (struck, healing) =
                recorder.strike(deployment, &plan, index % 2 == 0, &mut random, &mut calls)?;
            let round = recorder.settle(deployment, plan.faults, struck, healing)?;
            let has_settled = round.agreed().is_some_and(View::is_steady);
            rounds.push(round);
            if !has_settled {
                break;
            }
        }
        Ok(())
    });
    calls.sort_by_key(|call| call.start);
    let takeovers = lock(&recorder.takeovers).clone();
    let receptions = crowd.disperse()?;
    let history = History {
        seed: args.seed,
        cut_off: args.cut_off,
        cast,
        calls,
        rounds,
        takeovers,
        receptions,
    };
    Ok((history, ended))
}

impl Recorder<'_> {
    /// Does a signalling server's part: tells the cameras where they are served.
    fn follow_posts(&self, api: &Client, stop: &AtomicBool) {
        let api = api.clone().within(Duration::from_secs(1));
        while !stop.load(Relaxed) {
            for post in api.overview().map(|it| it.posts).unwrap_or_default() {
                let known = &mut lock(&self.posts)[post.name as usize];
                if post.epoch > known.0 {
                    if post.holder != known.1 && post.holder != post.name {
                        let takeover = Takeover {
                            seen: self.clock.now(),
                            post: post.name,
                            holder: post.holder,
                        };
                        lock(&self.takeovers).push(takeover);
                    }
                    *known = (post.epoch, post.holder);
                    self.crowd.follow(post.name, post.holder);
                }
            }
            thread::sleep(POST_POLL);
        }
    }

    /// Brings the faults and heals them while the clients work. Returns the times between which
    /// all were in force, once every call has ended.
    fn strike(
        &self,
        deployment: &mut Deployment,
        plan: &Plan,
        heals_quietly: bool,
        random: &mut Rng,
        calls: &mut Vec<Call>,
    ) -> Result<(Time, Time)> {
        let (stop, wait) = (&AtomicBool::new(false), |time| {
            interrupt::sleep_until(Instant::now() + time)
        });
        thread::scope(|scope| {
            let raise = Raise(stop);
            let jobs = (0..self.cast.groups.len())
                .map(if heals_quietly {
                    Job::OwnCameras
                } else {
                    Job::Group
                })
                .chain([Job::Definitions]);
            let workers: Vec<_> = (jobs.flat_map(|job| Site::ALL.map(|site| (site, job))))
                .map(|(site, job)| {
                    let (api, random) = (&self.apis[site as usize], random.fork());
                    scope.spawn(move || self.clients.work(api, site, job, random, stop))
                })
                .collect();
            wait(CALM)?;
            apply(deployment, &plan.faults)?;
            let struck = self.clock.now();
            let waited = wait(plan.length.saturating_sub(AROUND_HEALING)).and_then(|()| {
                stop.store(heals_quietly, Relaxed);
                wait(plan.length.min(AROUND_HEALING))
            });
            let healing = self.clock.now();
            // Also after an interruption, or calls to a paused relay would hold up the end.
            heal(deployment, &plan.faults)?;
            let waited = waited.and_then(|()| wait(AROUND_HEALING));
            drop(raise);
            for worker in workers {
                calls.extend(worker.join().map_err(|_| anyhow!("a client panicked"))?);
            }
            waited.map(|()| (struck, healing))
        })
    }

    /// Reads the views until they are steady and the same, twice in a row, or time is up.
    fn settle(
        &self,
        deployment: &Deployment,
        faults: Vec<Fault>,
        struck: Time,
        healing: Time,
    ) -> Result<Round> {
        let deadline = Instant::now() + SETTLING;
        let mut round = Round {
            faults,
            struck,
            healing,
            settled: healing,
            views: Default::default(),
        };
        loop {
            deployment.check_alive()?;
            let since = self.clock.now();
            interrupt::sleep_until(Instant::now() + WATCH)?;
            let views = Site::ALL.map(|site| self.view(site, since).ok());
            let is_unchanged = views == round.views;
            (round.views, round.settled) = (views, self.clock.now());
            if is_unchanged && round.agreed().is_some_and(View::is_steady)
                || Instant::now() > deadline
            {
                return Ok(round);
            }
        }
    }

    fn view(&self, site: Site, since: Time) -> Result<View> {
        let (api, groups) = (&self.apis[site as usize], 0..self.cast.groups.len());
        let routes = self.crowd.routes_since(since);
        let receiving = groups.clone().map(|group| {
            let here = routes
                .iter()
                .filter(|route| (route.group, route.screen) == (group, site));
            // A camera that comes from two relays is listed twice.
            let sources = BTreeSet::from_iter(here.map(|route| (route.camera, route.relay)));
            sources.into_iter().map(|(camera, _)| camera).collect()
        });
        Ok(View {
            is_whole: api.overview()?.is_whole(),
            receiving: receiving.collect(),
            floors: groups
                .map(|group| Floor::read(api, group))
                .collect::<Result<_>>()?,
            definitions: clients::definitions(api)?,
        })
    }
}

fn apply(deployment: &mut Deployment, faults: &[Fault]) -> Result<()> {
    let mut cuts = Vec::new();
    for &fault in faults {
        match fault {
            Fault::Kill(server) => deployment.kill(&[server])?,
            Fault::Pause(server) => deployment.signal(server, Signal::SIGSTOP)?,
            Fault::Cut(cut) => cuts.push(cut),
        }
    }
    deployment.network.cut(&cuts)
}

fn heal(deployment: &mut Deployment, faults: &[Fault]) -> Result<()> {
    for &fault in faults {
        match fault {
            Fault::Kill(server) => deployment.launch(server)?,
            Fault::Pause(server) => deployment.signal(server, Signal::SIGCONT)?,
            Fault::Cut(_) => deployment.network.cut(&[])?,
        }
    }
    Ok(())
}
