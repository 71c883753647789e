//! A relay that has been set up for a scenario, and the loads that are put on it.

mod layout;
mod outcome;
mod summary;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::{self, ScopedJoinHandle};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result};

use crate::contender::{self, Api, ContenderKind, Running, Tuning};
use crate::interrupt;
use crate::remote::{self, RemoteSink};
use crate::report::Measurement;
use crate::rig::{Rig, RigKind};
use crate::scenario::Scenario;
use crate::traffic::{Flood, Generator, GeneratorPlan, LATE, Path, Received, Sent, Sink, SinkPlan};
use layout::Churner;
pub(crate) use layout::Layout;
pub(crate) use outcome::{Changes, GRANT_CHANGES, Outcome, Tallied, figure};
pub(crate) use summary::summarise;

/// Time for the threads to start, and for the kernel to turn its timestamps on.
const LEAD: Duration = Duration::from_millis(30);
const WARM_UP: Duration = Duration::from_millis(150);
const POLL: Duration = Duration::from_millis(20);
/// What is still missing after so long a silence is lost.
const SILENCE: Duration = Duration::from_secs(2);
const LONGEST_DRAIN: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub(crate) enum Relay {
    /// Started by the harness.
    Own(ContenderKind, Tuning),
    /// An mcrelay that is already running.
    Attached {
        api: mcrelay::cli::http::Endpoint,
        token: Option<String>,
        pid: Option<u32>,
        sink: Option<Arc<RemoteSink>>,
    },
}

impl Relay {
    /// With a sink elsewhere, the load crosses whatever lies between the hosts instead of `rig`.
    pub fn rig_label(&self, rig: RigKind) -> &'static str {
        match self {
            Self::Attached { sink: Some(_), .. } => "network",
            _ => rig.label(),
        }
    }

    pub fn label(&self) -> &'static str {
        match self {
            Self::Own(kind, _) => kind.label(),
            Self::Attached { .. } => "mcrelay (running)",
        }
    }
}

/// How long to wait for packets once the last has been sent.
#[derive(Clone, Copy)]
pub(crate) enum Drain {
    /// Until all have come, or nothing comes any more.
    Patient,
    /// Until the last would be [`LATE`], so that a backlog shows as loss.
    Strict,
}

pub(crate) struct Trial<'r> {
    rig: &'r Rig,
    contender: &'static str,
    rig_label: &'static str,
    remote: Option<Arc<RemoteSink>>,
    pub layout: Layout,
    pub running: Running,
}

/// Runs a sink that is ready, here or on another host: see [`Sink::run`].
type Receive<'a> =
    Box<dyn FnOnce(SystemTime, &dyn Fn(u64) -> bool) -> Result<Received> + Send + 'a>;

/// Tells the threads of a load to end when it is dropped, however that comes about.
struct Raise<'a>(&'a AtomicBool);

impl Drop for Raise<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

fn join<T>(thread: ScopedJoinHandle<T>) -> T {
    (thread.join()).unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

impl<'r> Trial<'r> {
    /// Sets the relay up and warms it with a moment of the scenario's load.
    pub fn start(rig: &'r Rig, relay: &Relay, scenario: &Scenario) -> Result<Self> {
        Self::start_with(Layout::new(scenario, rig)?, rig, relay, scenario)
    }

    pub fn start_with(
        mut layout: Layout,
        rig: &'r Rig,
        relay: &Relay,
        scenario: &Scenario,
    ) -> Result<Self> {
        let mut remote = None;
        let running = match relay {
            Relay::Own(kind, tuning) => contender::start(*kind, rig, &layout.topology, tuning)?,
            Relay::Attached {
                api,
                token,
                pid,
                sink,
            } => {
                if let Some(sink) = sink {
                    remote::spread_over_hosts(&mut layout, sink, api.authority())?;
                    remote = Some(sink.clone());
                }
                contender::attach_at(api, token.clone(), *pid, &layout.topology)?
            }
        };
        let trial = Self {
            rig,
            contender: relay.label(),
            rig_label: relay.rig_label(rig.kind()),
            remote,
            layout,
            running,
        };
        if let Some(churner) = trial.layout.churner {
            let group = &trial.layout.topology.groups[churner.group];
            trial.api()?.set_max_transmitters(&group.id, 2)?;
        }
        let warm_up = Scenario {
            duration: WARM_UP,
            ..scenario.clone()
        };
        trial.run(&warm_up, Drain::Patient)?;
        Ok(trial)
    }

    pub fn api(&self) -> Result<&Api> {
        (self.running.api()).with_context(|| format!("{} has no grants", self.contender))
    }

    /// A measurement that so far only says what was measured.
    pub fn heading(&self, scenario: &Scenario) -> Measurement {
        Measurement {
            contender: self.contender.to_owned(),
            version: self.running.version().to_owned(),
            rig: self.rig_label.to_owned(),
            scenario: scenario.to_string(),
            repeats: 1,
            ..Measurement::default()
        }
    }

    /// `scenario` may differ from the one that the trial started with in anything but its members.
    pub fn run(&self, scenario: &Scenario, drain: Drain) -> Result<Outcome> {
        Ok(self.alongside(scenario, drain, || Ok(()))?.0)
    }

    /// Runs `action` once the load has begun, then lets the load finish.
    pub fn alongside<T>(
        &self,
        scenario: &Scenario,
        drain: Drain,
        action: impl FnOnce() -> Result<T>,
    ) -> Result<(Outcome, T)> {
        let (generator, sink) = self.bind(scenario)?;
        let counted_before = self.counted_bytes()?;
        let usage_before = self.running.usage()?;
        let (stop_sending, stop_receiving) = (AtomicBool::new(false), AtomicBool::new(false));
        let delivered = AtomicU64::new(0);
        let start = SystemTime::now() + LEAD;
        thread::scope(|scope| {
            let (sending, receiving) = (Raise(&stop_sending), Raise(&stop_receiving));
            let sink = scope.spawn(|| {
                sink(start, &|so_far| {
                    delivered.store(so_far, Relaxed);
                    stop_receiving.load(Relaxed)
                })
            });
            let generator = scope.spawn(|| generator.run(start, &stop_sending));
            thread::sleep(LEAD);
            let churn = (scenario.churn.zip(self.layout.churner)).map(|(churn, churner)| {
                let (rate, stop) = (churn.changes_per_second, &stop_sending);
                scope.spawn(move || self.change_grants(churner, rate, stop))
            });
            let value = action()?;
            // Only the last moments are left to `join`, which cannot notice an interruption.
            let nearly_over = start + scenario.duration.saturating_sub(POLL);
            while !generator.is_finished() && SystemTime::now() < nearly_over {
                interrupt::check()?;
                // A sink that has failed ends the load.
                stop_sending.fetch_or(sink.is_finished(), Relaxed);
                thread::sleep(POLL);
            }
            let sent = join(generator)?;
            drop(sending);
            let counted = self.drain(drain, &sent, &delivered, counted_before)?;
            let usage = usage_before.zip(self.running.usage()?);
            drop(receiving);
            let outcome = Outcome {
                duration: scenario.duration,
                witnessed: self.witnessed(&sent),
                counted,
                received: join(sink)?,
                changes: churn.map(join).transpose()?,
                sent,
                usage,
            };
            Ok((outcome, value))
        })
    }

    fn bind(&self, scenario: &Scenario) -> Result<(Generator, Receive<'_>)> {
        let groups = &self.layout.topology.groups[..scenario.active_groups];
        let path = |group, from| Path {
            from,
            to: self.running.ingress(group),
        };
        let flood = self.layout.intruder.zip(scenario.ungranted_rate);
        let sink = SinkPlan {
            load: scenario.load(),
            witnesses: self.layout.witnesses.clone(),
        };
        let generator = GeneratorPlan {
            load: sink.load.clone(),
            streams: (groups.iter().enumerate())
                .map(|(index, group)| path(index, group.transmitters[0]))
                .collect(),
            ungranted: flood.map(|(from, packet_rate)| Flood {
                path: path(0, from),
                packet_rate,
                is_half_malformed: scenario.is_half_malformed,
            }),
        };
        let generator = self.rig.on_member_side(|| Generator::bind(&generator))?;
        if let Some(remote) = &self.remote {
            let sink = remote.prepare(&sink)?;
            return Ok((generator, Box::new(|start, done| sink.run(start, done))));
        }
        let sink = self.rig.on_member_side(|| Sink::bind(&sink))?;
        Ok((generator, Box::new(|start, done| sink.run(start, done))))
    }

    /// The packets that the witnesses should get between them.
    fn witnessed(&self, sent: &Sent) -> u64 {
        (self.layout.witnesses.iter())
            .map(|witness| sent.streams[witness.stream as usize].packets)
            .sum()
    }

    fn counted_bytes(&self) -> Result<u64> {
        Ok(self.rig.counted()?.map_or(0, |c| c.payload_bytes))
    }

    fn drain(
        &self,
        drain: Drain,
        sent: &Sent,
        delivered: &AtomicU64,
        counted_before: u64,
    ) -> Result<Tallied> {
        let mut counted = Tallied::default();
        for (stream, receivers) in sent.streams.iter().zip(&self.layout.counted) {
            counted.offered += stream.packets * receivers;
            counted.offered_bytes += stream.bytes * receivers;
        }
        let witnessed = self.witnessed(sent);
        let began = Instant::now();
        let (mut progress, mut progressed) = (None, began);
        loop {
            interrupt::check()?;
            thread::sleep(match drain {
                Drain::Patient => POLL,
                Drain::Strict => LATE,
            });
            counted.bytes = self.counted_bytes()? - counted_before;
            let delivered = delivered.load(Relaxed);
            if progress.replace((delivered, counted.bytes)) != Some((delivered, counted.bytes)) {
                progressed = Instant::now();
            }
            if matches!(drain, Drain::Strict)
                || (delivered >= witnessed && counted.bytes >= counted.offered_bytes)
                || progressed.elapsed() > SILENCE
                || began.elapsed() > LONGEST_DRAIN
            {
                return Ok(counted);
            }
        }
    }

    /// Ends and gives a grant by turns, `rate` times a second if the API keeps up.
    fn change_grants(&self, churner: Churner, rate: f64, stop: &AtomicBool) -> Result<Changes> {
        let (api, start) = (self.api()?, Instant::now());
        let group = &self.layout.topology.groups[churner.group].id;
        let mut made = 0_u64;
        while !stop.load(Relaxed) {
            let due = Duration::from_secs_f64(made as f64 / rate);
            if let Some(wait) = due.checked_sub(start.elapsed()) {
                thread::sleep(wait.min(POLL));
                continue;
            }
            match made % 2 {
                0 => api.revoke(group, churner.transmitter)?,
                _ => api.grant(group, churner.transmitter)?,
            }
            made += 1;
        }
        Ok(Changes {
            wanted_rate: rate,
            rate: made as f64 / start.elapsed().as_secs_f64(),
        })
    }
}
