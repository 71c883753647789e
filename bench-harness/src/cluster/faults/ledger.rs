//! What is certain, and what is possible, given the calls of a history.
//!
//! A call takes effect at some time in its window. The window closes with the answer, unless that
//! leaves the call unfinished. Nothing here depends on how fast a thread or a node ran.

use super::history::{Action, Call, History, Outcome, Round};
use crate::cluster::crowd::{SECOND, Time};
use crate::rig::sites::Site;

/// How long TCP may go on delivering a request whose sender has given up: over twice the longest
/// cut, since its retransmissions back off.
const LINGER: Time = 15 * SECOND;

#[derive(Clone, Copy)]
pub(super) struct Window<'a> {
    pub call: &'a Call,
    pub closes: Time,
}

/// A camera was granted at `from`, and nobody had begun to revoke that before `until`.
pub(super) struct Holding {
    pub camera: usize,
    pub from: Time,
    /// At the latest, the end of the round.
    pub until: Time,
}

pub(super) struct Ledger<'a> {
    pub history: &'a History,
    /// By camera, the calls that may have had an effect.
    requests: Vec<Vec<Window<'a>>>,
    pub revocations: Vec<Vec<Window<'a>>>,
    pub definitions: Vec<Window<'a>>,
    pub holdings: Vec<Holding>,
}

impl<'a> Ledger<'a> {
    pub fn of(history: &'a History) -> Self {
        let by_camera = vec![Vec::new(); history.cast.cameras.len()];
        let mut ledger = Self {
            history,
            requests: by_camera.clone(),
            revocations: by_camera,
            definitions: Vec::new(),
            holdings: Vec::new(),
        };
        for call in &history.calls {
            let Some(closes) = ledger.closes(call) else {
                continue;
            };
            let windows = match call.action {
                Action::Request(camera) => &mut ledger.requests[camera],
                Action::Revoke(camera) => &mut ledger.revocations[camera],
                Action::Define { .. } => &mut ledger.definitions,
            };
            windows.push(Window { call, closes });
        }
        ledger.holdings = ledger.holdings();
        ledger
    }

    /// `None` if it had no effect.
    fn closes(&self, call: &Call) -> Option<Time> {
        let is_definition = matches!(call.action, Action::Define { .. });
        match &call.outcome {
            Outcome::Refused { .. } | Outcome::NotSent => None,
            Outcome::Acknowledged { unreachable, .. }
                if unreachable.is_empty() || is_definition =>
            {
                Some(call.end)
            }
            // The rest of the cluster learns of it when it heals.
            Outcome::Acknowledged { .. } | Outcome::CutOff => Some(self.settled_after(call.end)),
            Outcome::Unknown { .. } => Some(self.settled_after(call.end).max(call.end + LINGER)),
        }
    }

    fn settled_after(&self, time: Time) -> Time {
        let mut ends = self.history.rounds.iter().map(|round| round.settled);
        ends.find(|&settled| settled > time).unwrap_or(Time::MAX)
    }

    /// From each acknowledged grant, and from each grant that the nodes agreed on.
    fn holdings(&self) -> Vec<Holding> {
        let acknowledged = self
            .requests
            .iter()
            .enumerate()
            .flat_map(|(camera, requests)| {
                let grants = requests
                    .iter()
                    .map(|it| it.call)
                    .filter(|call| call.is_grant());
                grants.map(move |grant| (camera, grant.end, self.next_revocation(camera, grant)))
            });
        let agreed = self.history.rounds.iter().flat_map(|round| {
            let floors = round.agreed().into_iter().flat_map(|view| &view.floors);
            floors.flat_map(|floor| &floor.transmitters).map(|&camera| {
                let open = |window: &Window| window.closes > round.settled;
                (
                    camera,
                    round.settled,
                    first(&self.revocations[camera], open),
                )
            })
        });
        let holding = |(camera, from, revoked): (usize, Time, Time)| {
            let until = revoked.min(self.settled_after(from));
            (from < until).then_some(Holding {
                camera,
                from,
                until,
            })
        };
        acknowledged.chain(agreed).filter_map(holding).collect()
    }

    fn next_revocation(&self, camera: usize, request: &Call) -> Time {
        first(&self.revocations[camera], |it| !it.precedes(request))
    }

    /// Whether a request of `camera` was queued in `round`, was seen to be served, and was not
    /// revoked before the round's end.
    pub fn was_promoted(&self, camera: usize, round: &Round) -> bool {
        let is_served = |call: &Call| {
            let own = (self.history.receptions.iter()).filter(|it| it.route.camera == camera);
            own.flat_map(|it| &it.packets)
                .any(|it| call.end < it.sent && it.arrived < round.healing)
        };
        (self.requests[camera].iter().map(|request| request.call))
            .filter(|call| {
                call.unreachable().is_some() && self.settled_after(call.end) == round.settled
            })
            .filter(|call| self.next_revocation(camera, call) > round.settled)
            .any(is_served)
    }

    pub fn first_request(&self, camera: usize) -> Time {
        first(&self.requests[camera], |_| true)
    }

    /// The earliest that `camera` may have been granted by a request that `revocation` did not end.
    pub fn next_request(&self, camera: usize, revocation: &Call) -> Time {
        first(&self.requests[camera], |it| !it.precedes(revocation))
    }

    /// Whether `site` may have had `camera` down as granted before `call`.
    pub fn may_have_held(&self, camera: usize, site: Site, call: &Call) -> bool {
        let is_undone = |request: &Window| {
            self.revocations[camera].iter().any(
                |Window {
                     call: revocation, ..
                 }| {
                    revocation
                        .unreachable()
                        .is_some_and(|nodes| !nodes.contains(&site))
                        && request.precedes(revocation)
                        && revocation.end < call.start
                },
            )
        };
        (self.requests[camera].iter())
            .filter(|request| {
                request.call.start < call.start && request.call.outcome != Outcome::CutOff
            })
            .any(|request| !is_undone(request))
    }
}

impl Window<'_> {
    /// Whether it surely took effect before `later`. Calls on one side of a cut keep their order,
    /// although the other side has yet to learn of them.
    fn precedes(&self, later: &Call) -> bool {
        let is_on_the_same_side = (self.call.unreachable().zip(later.unreachable()))
            .is_some_and(|(before, after)| before == after);
        self.closes <= later.start || (is_on_the_same_side && self.call.end <= later.start)
    }
}

/// The earliest start among the windows that are `wanted`.
fn first(windows: &[Window], wanted: impl Fn(&Window) -> bool) -> Time {
    let starts = windows
        .iter()
        .filter(|it| wanted(it))
        .map(|it| it.call.start);
    starts.min().unwrap_or(Time::MAX)
}
