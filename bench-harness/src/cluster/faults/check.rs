//! Judges a history. No I/O.

use std::collections::{BTreeMap, BTreeSet};

use super::PERIOD;
use super::history::{Action, Fault, History, Outcome, Round, View};
use super::ledger::{Ledger, Window};
use crate::cluster::crowd::{Reception, SECOND, Time};
use crate::cluster::deployment::{CutOff, Server};
use crate::rig::sites::{Cut, Site};

/// Streams that share less time may just have changed places twice between two packets.
const LEAST_OVERLAP: Time = 2 * PERIOD;
/// By then the lease of a node that is alone has run out, with a second to spare.
const LEASE_OVER: Time = 3 * SECOND;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    GrantsOverLimit,
    StreamsOverLimit,
    GrantWhileCutOff,
    GrantLost,
    Disagreement,
    LimitNotRestored,
    PriorityIgnored,
    DefinitionLost,
    RevocationInexact,
    Leak,
}

#[derive(Debug)]
pub(super) struct Violation {
    pub kind: Kind,
    pub evidence: String,
}

/// The violations, and how much there was to judge.
#[derive(Debug, Default)]
pub(super) struct Verdict {
    pub violations: Vec<Violation>,
    /// Revocations that cut a running stream, and after which no request was under way.
    pub revocations: usize,
    /// Pairs of a round and a path with an acknowledged write.
    pub definitions: usize,
    /// Times that a group had more streams than its limit while the network was cut.
    pub excesses: usize,
    /// Grants that gave way to higher priorities at a healing.
    pub displaced: usize,
    /// Times that a screen got more than the limit from two relays together.
    pub doubly_served: usize,
}

pub(super) fn check(history: &History) -> Verdict {
    let mut judge = Judge {
        history,
        ledger: Ledger::of(history),
        verdict: Verdict::default(),
    };
    for group in 0..history.cast.groups.len() {
        judge.streams(group);
        if history.cut_off == CutOff::Hold {
            judge.grants(group);
        }
    }
    for round in &history.rounds {
        judge.round(round);
    }
    for camera in 0..history.cast.cameras.len() {
        judge.revocations(camera);
    }
    judge.verdict
}

struct Judge<'a> {
    history: &'a History,
    ledger: Ledger<'a>,
    verdict: Verdict,
}

/// Something that a camera had from one time until a later one.
struct Span<T> {
    camera: usize,
    from: Time,
    until: Time,
    of: T,
}

/// The spans under way at each start that takes their cameras past `limit`.
fn crowds<T>(spans: &mut [Span<T>], limit: usize) -> Vec<Vec<&Span<T>>> {
    spans.sort_by_key(|span| span.from);
    let (mut open, mut crowds) = (Vec::<&Span<T>>::new(), Vec::new());
    for span in spans.iter().filter(|span| span.from < span.until) {
        open.retain(|earlier| earlier.until > span.from);
        open.push(span);
        if cameras(open.iter().copied()).len() > limit {
            crowds.push(open.clone());
        }
    }
    crowds
}

fn cameras<'a, T: 'a>(spans: impl IntoIterator<Item = &'a Span<T>>) -> BTreeSet<usize> {
    spans.into_iter().map(|span| span.camera).collect()
}

/// The times at which more than `limit` cameras were being both sent and received, with those
/// cameras. Times of sending alone would blame a node for a decision that was on its way to it.
fn overlaps<'a>(
    receptions: impl Iterator<Item = &'a Reception>,
    limit: usize,
) -> Vec<(Time, BTreeSet<usize>)> {
    let mut sent: Vec<_> = receptions
        .filter_map(|reception| {
            let (first, last) = (reception.packets.first()?, reception.packets.last()?);
            let (camera, until) = (
                reception.route.camera,
                last.sent.saturating_sub(LEAST_OVERLAP),
            );
            Some(Span {
                camera,
                from: first.sent,
                until,
                of: (first.arrived, last.arrived),
            })
        })
        .collect();
    let also_arrived = |crowd: Vec<&Span<(Time, Time)>>| {
        let arrived = |span: &&Span<(Time, Time)>| Span {
            camera: span.camera,
            from: span.of.0,
            until: span.of.1,
            of: (),
        };
        let mut arrived: Vec<_> = crowd.iter().map(arrived).collect();
        let crowd = crowds(&mut arrived, limit).into_iter().next()?;
        Some((crowd.last()?.from, cameras(crowd)))
    };
    crowds(&mut sent, limit)
        .into_iter()
        .filter_map(also_arrived)
        .collect()
}

impl Judge<'_> {
    fn report(&mut self, kind: Kind, evidence: String) {
        self.verdict.violations.push(Violation { kind, evidence });
    }

    fn grants(&mut self, group: usize) {
        let cast = &self.history.cast;
        let mut spans: Vec<_> = (self.ledger.holdings.iter())
            .filter(|holding| cast.cameras[holding.camera].group == group)
            .map(|it| Span {
                camera: it.camera,
                from: it.from,
                until: it.until,
                of: (),
            })
            .collect();
        for crowd in crowds(&mut spans, cast.groups[group].limit) {
            let spans: Vec<_> = crowd
                .iter()
                .map(|it| (it.camera, it.from..it.until))
                .collect();
            self.report(
                Kind::GrantsOverLimit,
                format!("group {group} had these cameras granted, in µs: {spans:?}"),
            );
        }
    }

    fn streams(&mut self, group: usize) {
        let History {
            cast,
            receptions,
            rounds,
            cut_off,
            ..
        } = self.history;
        let limit = cast.groups[group].limit;
        let in_group = || receptions.iter().filter(move |it| it.route.group == group);
        for Reception { route, .. } in in_group() {
            if cast.cameras[route.camera].group != group {
                self.report(Kind::Leak, format!("a stream left its group: {route:?}"));
            }
        }
        let is_cut = |time| {
            let round = rounds
                .iter()
                .find(|it| (it.struck..it.healing).contains(&time));
            round.is_some_and(|round| round.faults.iter().any(|it| matches!(it, Fault::Cut(_))))
        };
        let anywhere = overlaps(in_group(), limit);
        self.verdict.excesses += anywhere.iter().filter(|(time, _)| is_cut(*time)).count();
        for screen in Site::ALL.into_iter().filter(|_| *cut_off == CutOff::Hold) {
            let here = || in_group().filter(move |it| it.route.screen == screen);
            let mut by_one_relay = 0;
            for relay in Site::ALL {
                for (time, cameras) in overlaps(here().filter(|it| it.route.relay == relay), limit)
                {
                    by_one_relay += 1;
                    let evidence = format!(
                        "at {time} µs relay {relay} sent the cameras {cameras:?} to the screen at {screen}"
                    );
                    self.report(Kind::StreamsOverLimit, evidence);
                }
            }
            self.verdict.doubly_served +=
                overlaps(here(), limit).len().saturating_sub(by_one_relay);
        }
    }

    fn round(&mut self, round: &Round) {
        for fault in round
            .faults
            .iter()
            .filter(|_| self.history.cut_off == CutOff::Hold)
        {
            if let Fault::Cut(Cut::Alone(site)) = *fault {
                self.alone(round, site);
            }
        }
        let Some(view) = round.agreed().filter(|view| view.is_steady()) else {
            let evidence = format!(
                "after {:?} until {} µs: {}",
                round.faults,
                round.healing,
                differences(round)
            );
            return self.report(Kind::Disagreement, evidence);
        };
        for (group, floor) in view.floors.iter().enumerate() {
            if floor.transmitters.len() > self.history.cast.groups[group].limit {
                self.report(
                    Kind::LimitNotRestored,
                    format!("at {} µs group {group} had {floor:?}", round.settled),
                );
            }
        }
        self.survivors(round, view);
        self.definitions(round, view);
    }

    /// A node that is alone acknowledges no new grant, and starts no stream from its queue.
    fn alone(&mut self, round: &Round, site: Site) {
        for call in &self.history.calls {
            if let Action::Request(camera) = call.action
                && call.is_grant()
                && call.site == site
                && round.struck < call.start
                && call.end < round.healing
                && !self.ledger.may_have_held(camera, site, call)
            {
                self.report(Kind::GrantWhileCutOff, call.to_string());
            }
        }
        let relayed = || {
            self.history
                .receptions
                .iter()
                .filter(|it| it.route.relay == site)
        };
        let late = round.struck + LEASE_OVER;
        for Reception { route, packets, .. } in relayed() {
            let Some(first) = packets
                .first()
                .filter(|it| late < it.sent && it.arrived < round.healing)
            else {
                continue;
            };
            let was_running = |earlier: &Reception| {
                earlier.route.camera == route.camera
                    && earlier.has_packet_sent_after(round.struck)
                    && earlier.packets[0].sent <= late
            };
            if !relayed().any(was_running) {
                self.report(
                    Kind::GrantWhileCutOff,
                    format!("at {} µs a stream began: {route:?}", first.sent),
                );
            }
        }
    }

    /// A grant that nobody revoked outlasts the round. Under `local` it may give way, but only to
    /// as many of higher priority as the limit.
    fn survivors(&mut self, round: &Round, view: &View) {
        let cast = &self.history.cast;
        let unrevoked = self
            .ledger
            .holdings
            .iter()
            .filter(|it| it.until == round.settled);
        let mut holders = BTreeSet::from_iter(unrevoked.map(|holding| holding.camera));
        // Under `hold`, a grant from the queue is promised to nobody before etcd has it.
        if self.history.cut_off == CutOff::Local {
            holders
                .extend((0..cast.cameras.len()).filter(|&it| self.ledger.was_promoted(it, round)));
        }
        for camera in holders {
            let own = cast.cameras[camera];
            let floor = &view.floors[own.group];
            if floor.transmitters.contains(&camera) {
                continue;
            }
            let evidence = format!(
                "at {} µs camera {camera}, never revoked, was not in {floor:?}",
                round.settled
            );
            if self.history.cut_off == CutOff::Hold {
                self.report(Kind::GrantLost, evidence);
                continue;
            }
            // A rival may have displaced it and then been revoked, but not before its last packet.
            let last_sent = |camera| {
                let own = self
                    .history
                    .receptions
                    .iter()
                    .filter(|it| it.route.camera == camera);
                let sent = own.flat_map(|it| it.packets.iter().map(|packet| packet.sent));
                sent.filter(|&sent| sent < round.settled).max().unwrap_or(0)
            };
            let since = last_sent(camera).min(round.healing);
            let may_have_won = |rival: &usize| {
                let was_revoked =
                    |it: &Window| it.call.start < round.settled && it.call.end > since;
                floor.transmitters.contains(rival)
                    || self.ledger.revocations[*rival].iter().any(was_revoked)
                    || last_sent(*rival) > since
            };
            let rivals = (cast.cameras_of(own.group))
                .filter(|&rival| cast.cameras[rival].priority > own.priority)
                .filter(may_have_won);
            match rivals.count() < cast.groups[own.group].limit {
                true => self.report(Kind::PriorityIgnored, evidence),
                false => self.verdict.displaced += 1,
            }
        }
    }

    /// Each path shows a write that no acknowledged write has surely replaced.
    fn definitions(&mut self, round: &Round, view: &View) {
        let mut writes: BTreeMap<_, Vec<_>> = view
            .definitions
            .keys()
            .map(|path| (path, Vec::new()))
            .collect();
        for window in self
            .ledger
            .definitions
            .iter()
            .filter(|it| it.call.start < round.settled)
        {
            if let Action::Define { path, version } = &window.call.action {
                writes.entry(path).or_default().push((*version, *window));
            }
        }
        for (path, writes) in writes {
            let shown = view.definitions.get(path).copied();
            let calls = writes.iter().map(|(_, window)| window.call);
            let acknowledged =
                calls.filter(|call| matches!(call.outcome, Outcome::Acknowledged { .. }));
            let last = acknowledged.max_by_key(|call| call.start);
            let stands = |window: &Window| last.is_none_or(|last| window.closes >= last.start);
            let is_explained = (last.is_none() && shown.is_none())
                || writes
                    .iter()
                    .any(|(version, window)| *version == shown && stands(window));
            self.verdict.definitions += usize::from(last.is_some());
            if !is_explained {
                let last = last.map_or("no acknowledged call".into(), ToString::to_string);
                self.report(
                    Kind::DefinitionLost,
                    format!(
                        "at {} µs {path} had version {shown:?}, after {last}",
                        round.settled
                    ),
                );
            }
        }
    }

    /// No node that confirmed a revocation relays a packet that was sent after the answer, until
    /// the camera may have asked again. Nor is anything relayed before its first request.
    fn revocations(&mut self, camera: usize) {
        let history = self.history;
        let receptions: Vec<_> = (history.receptions.iter())
            .filter(|it| it.route.camera == camera)
            .collect();
        let first_request = self.ledger.first_request(camera);
        if let Some(early) = receptions
            .iter()
            .find(|it| it.packets[0].arrived < first_request)
        {
            self.report(
                Kind::Leak,
                format!("a stream came before any request: {:?}", early.route),
            );
        }
        for Window { call, .. } in self.ledger.revocations[camera].clone() {
            let Some(unreachable) = call.unreachable() else {
                continue;
            };
            let mut until = self.ledger.next_request(camera, call);
            if !unreachable.is_empty() {
                // What a node has not yet told the others dies with it.
                let kills = |round: &&Round| {
                    round.faults.iter().any(
                        |it| matches!(it, Fault::Kill(Server::Relay(site)) if *site == call.site),
                    )
                };
                let mut restarts = history
                    .rounds
                    .iter()
                    .filter(kills)
                    .filter(|it| it.struck > call.end);
                until = until.min(restarts.next().map_or(Time::MAX, |round| round.struck));
            }
            let mut was_running = false;
            for reception in receptions
                .iter()
                .filter(|it| !unreachable.contains(&it.route.relay))
            {
                let packets = &reception.packets;
                let (before, after) =
                    packets.split_at(packets.partition_point(|it| it.sent <= call.end));
                was_running |= before
                    .last()
                    .is_some_and(|it| it.sent + LEAST_OVERLAP > call.start);
                if let Some(packet) = after.first().filter(|packet| packet.arrived < until) {
                    let evidence = format!("{:?} carried {packet:?} after {call}", reception.route);
                    self.report(Kind::RevocationInexact, evidence);
                    break;
                }
            }
            self.verdict.revocations +=
                usize::from(was_running && until > call.end + LEAST_OVERLAP);
        }
    }
}

/// Each site's view, less the definitions that all have alike.
fn differences(round: &Round) -> String {
    let is_common = |path: &String, version: &mut u64| {
        (round.views.iter().flatten()).all(|view| view.definitions.get(path) == Some(version))
    };
    let mut views = round.views.clone();
    for view in views.iter_mut().flatten() {
        view.definitions
            .retain(|path, version| !is_common(path, version));
    }
    format!("{views:?}")
}
