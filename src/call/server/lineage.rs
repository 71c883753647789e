//! A call that several nodes share: where this node's copy comes from, and how far it has departed
//! from what etcd is known to hold.

use std::collections::{BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::snapshot::{Difference, Entry, Snapshot};
use super::{Call, Output, Turn};
use crate::call::{Authority, EndCause};
use crate::cluster::Epoch;
use crate::config::{Member, MemberId, NodeName};

/// How many ended requests are remembered by name.
const RECENTLY_ENDED: usize = 16;
/// How many takeovers and merges are remembered.
const RECENTLY_SEEN: usize = 8;
/// A node that begins to decide skips at least this many serial numbers, and fewer than 2^40, since
/// others may count on from the same one. So numbers that lie closer were given by one node, in order.
const SERIAL_GAP: u64 = 1 << 20;

/// Of two copies of a call, the one with the greater version is the newer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Version {
    /// etcd's revision when the home took the call over. Unlike an epoch, it also grows when the
    /// group is given another `home`.
    pub term: i64,
    pub step: u64,
}

/// One holder's time in a post.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Tenure {
    pub post: NodeName,
    pub epoch: Epoch,
}

/// A shared call as it goes over links, into etcd and into the store.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Record {
    pub version: Version,
    /// Whose decisions it shows. `None` once a node has decided without being the home.
    pub tenure: Option<Tenure>,
    pub state: Snapshot,
    /// What it has departed from, if etcd may lack the changes since.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub base: Option<Snapshot>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) left_out: Vec<Entry>,
    pub(super) ended: VecDeque<u64>,
    #[serde(default)]
    seen: VecDeque<u64>,
}

#[derive(Debug, Default)]
pub(super) struct Lineage {
    version: Version,
    /// The last that this node has written to etcd.
    committed: Version,
    tenure: Option<Tenure>,
    base: Snapshot,
    has_departed: bool,
    /// Requests that stand, but take no place while their member is out of reach.
    left_out: Vec<(Entry, Instant)>,
    /// The serial numbers of the requests that ended last, so that no merge brings them back.
    ended: VecDeque<u64>,
    /// The last serial number that each takeover or merge has brought. However long ago the
    /// requests up to it have ended, they are not news.
    seen: VecDeque<u64>,
    /// Those of all requests at the last step.
    live: BTreeSet<u64>,
}

impl Call {
    /// Makes a new call the mirror of a shared one.
    pub fn share(&mut self) {
        self.arbiter.authority = Authority::Mirror;
        self.lineage = Some(Box::default());
    }

    pub fn version(&self) -> Version {
        (self.lineage.as_ref()).map_or_else(Version::default, |it| it.version)
    }

    pub fn tenure(&self) -> Option<&Tenure> {
        self.lineage.as_ref()?.tenure.as_ref()
    }

    pub fn has_departed(&self) -> bool {
        self.lineage.as_ref().is_some_and(|it| it.has_departed)
    }

    /// `None` unless the call is shared.
    pub fn record(&self, now: Instant) -> Option<Record> {
        let lineage = self.lineage.as_ref()?;
        let aged = |(entry, at): &(Entry, Instant)| entry.clone().aged(now.duration_since(*at));
        Some(Record {
            version: lineage.version,
            tenure: lineage.tenure.clone(),
            state: self.snapshot(now),
            base: lineage.has_departed.then(|| lineage.base.clone()),
            left_out: lineage.left_out.iter().map(aged).collect(),
            ended: lineage.ended.clone(),
            seen: lineage.seen.clone(),
        })
    }

    /// Says who decides from here on, and since when.
    pub fn set_tenure(&mut self, tenure: Option<Tenure>, term: i64) {
        if let Some(lineage) = &mut self.lineage {
            lineage.tenure = tenure;
            lineage.version.term = lineage.version.term.max(term);
        }
    }

    /// Has the next [`step`](Self::step) count, whatever has changed.
    pub fn touch(&mut self) {
        self.is_touched = true;
    }

    /// Counts what has changed as one step, if anything has, and returns the requests that it ended.
    pub fn step(&mut self) -> Option<Vec<u64>> {
        let is_touched = std::mem::take(&mut self.is_touched);
        if !(self.is_changed || is_touched) || self.arbiter.authority == Authority::Mirror {
            return None;
        }
        let live = self.serials();
        let lineage = self.lineage.as_mut()?;
        let was_idle = lineage.live.is_empty() && lineage.base.withdrawn == self.withdrawn;
        // A definition changes nothing in a call without requests.
        if !is_touched && was_idle && live.is_empty() && !lineage.has_departed {
            return None;
        }
        let ended: Vec<_> = lineage.live.difference(&live).copied().collect();
        lineage.live = live;
        lineage.remember(ended.iter().copied());
        lineage.has_departed = true;
        lineage.version.step += u64::from(lineage.tenure.is_some());
        Some(ended)
    }

    /// etcd now holds `record`, which this call was earlier.
    pub fn committed(&mut self, record: Record) {
        if let Some(lineage) = self
            .lineage
            .as_mut()
            .filter(|it| it.tenure == record.tenure)
        {
            lineage.has_departed = lineage.version != record.version;
            lineage.committed = record.version;
            lineage.base = record.state;
            lineage.base.entries.extend(record.left_out);
        }
    }

    pub fn is_committed(&self, version: Version) -> bool {
        (self.lineage.as_ref()).is_none_or(|it| !it.has_departed || it.committed >= version)
    }

    /// Whether a request has been in this call, whether or not it still is.
    pub(super) fn has_seen(&self, serial: u64) -> bool {
        let is_covered = |last: &u64| last.wrapping_sub(serial) < SERIAL_GAP;
        (self.lineage.iter()).any(|it| it.ended.contains(&serial) || it.seen.iter().any(is_covered))
    }

    /// Notes the last of another node's requests, and numbers its own well apart from them.
    pub(super) fn see_up_to(&mut self, last: Option<u64>) {
        let gap = self.random.u64(SERIAL_GAP..1 << 40);
        self.arbiter.skip_arrivals(gap);
        if let Some((lineage, last)) = self.lineage.as_mut().zip(last)
            && !lineage.seen.contains(&last)
        {
            lineage.seen.push_front(last);
            lineage.seen.truncate(RECENTLY_SEEN);
        }
    }

    pub(super) fn forget_left_out(&mut self, member: &MemberId) {
        if let Some(lineage) = &mut self.lineage {
            let is_own = |(entry, _): &mut (Entry, Instant)| entry.member == *member;
            self.is_changed |= lineage.left_out.extract_if(.., is_own).count() > 0;
        }
    }

    pub fn members_left_out(&self) -> BTreeSet<MemberId> {
        self.left_out().map(|entry| entry.member.clone()).collect()
    }

    pub(super) fn left_out(&self) -> impl Iterator<Item = &Entry> {
        let left_out = self.lineage.iter().flat_map(|it| &it.left_out);
        left_out.map(|(entry, _)| entry)
    }

    pub(super) fn serials(&self) -> BTreeSet<u64> {
        let present = self.requests().map(|request| request.arrival);
        present.chain(self.left_out().map(|it| it.serial)).collect()
    }
}

impl Lineage {
    fn remember(&mut self, ended: impl Iterator<Item = u64>) {
        self.ended.extend(ended);
        let excess = self.ended.len().saturating_sub(RECENTLY_ENDED);
        self.ended.drain(..excess);
    }
}

impl Turn<'_> {
    /// Makes a mirror show a record made `age` ago, and tells nobody.
    pub fn adopt(&mut self, mut record: Record, age: Duration) -> Difference {
        let state = std::mem::take(&mut record.state);
        self.replace(state, age, |turn| turn.descend_from(record, age))
    }

    /// Becomes a mirror of a newer record with its own departures merged in, and tells nobody.
    pub fn carry_on(
        &mut self,
        mut record: Record,
        age: Duration,
        takes_grants: bool,
    ) -> Difference {
        self.set_authority(Authority::Mirror);
        let own = self.call.record(self.now).filter(|own| own.base.is_some());
        let state = std::mem::take(&mut record.state);
        self.replace(state, age, |turn| {
            turn.descend_from(record, age);
            if let Some(own) = own {
                turn.merge(own, takes_grants);
                if let Some(lineage) = &mut turn.call.lineage {
                    (lineage.tenure, lineage.has_departed) = (None, true);
                }
            }
        })
    }

    fn descend_from(&mut self, record: Record, age: Duration) {
        let (call, now) = (&mut *self.call, self.now);
        let present = call.requests().map(|request| request.arrival);
        let live = present
            .chain(record.left_out.iter().map(|entry| entry.serial))
            .collect();
        let settled = || {
            let mut settled = call.snapshot(now);
            settled.entries.extend(record.left_out.iter().cloned());
            settled
        };
        let has_departed = record.base.is_some();
        let base = record.base.unwrap_or_else(settled);
        let left_out = record.left_out.into_iter().map(|it| (it.aged(age), now));
        call.lineage = Some(Box::new(Lineage {
            version: record.version,
            committed: Version::default(),
            tenure: record.tenure,
            base,
            has_departed,
            left_out: left_out.collect(),
            ended: record.ended,
            seen: record.seen,
            live,
        }));
    }

    /// A mirror that begins to decide does what the definitions have asked for meanwhile, and gives
    /// silent transmitters their full time again.
    pub fn set_authority(&mut self, authority: Authority) {
        let before = std::mem::replace(&mut self.call.arbiter.authority, authority);
        if before == authority || authority == Authority::Mirror {
            return;
        }
        if before == Authority::Mirror {
            self.resume();
        }
        self.call.arbiter.settle(self.now);
        self.follow_arbiter();
    }

    fn resume(&mut self) {
        let (call, now) = (&mut *self.call, self.now);
        call.see_up_to(call.serials().last().copied());
        for stream in &mut call.streams {
            stream.silent_since = stream.silent_since.and(Some(now));
        }
        let present = call.requests().map(|request| &request.member);
        let known = present.chain(call.left_out().map(|entry| &entry.member));
        let known: BTreeSet<_> = known.chain(&call.withdrawn).collect();
        let is_owed = |member: &&Member| member.granted && !known.contains(&member.id);
        let mut owed: Vec<_> = self.group.members.iter().filter(is_owed).collect();
        owed.sort_by_key(|member| std::cmp::Reverse(member.priority));
        for member in owed.into_iter().filter(|member| member.role.sends()) {
            self.define(member, false);
        }
        let declarers = self.call.state.declared.keys();
        let declarers = declarers.chain(&self.call.state.broadcaster);
        let gone = declarers.filter(|id| self.group.member(id.as_str()).is_none());
        for member in gone.cloned().collect::<Vec<_>>() {
            self.drop_declarations(&member);
        }
    }

    /// Leaves out the requests that are not to count here, and brings back those that do again.
    /// `counts` is told whether the request is granted.
    pub fn confine(&mut self, counts: impl Fn(&Member, bool) -> bool) {
        let (group, now) = (self.group, self.now);
        let counts = |id: &MemberId, is_granted| {
            (group.member(id.as_str())).is_none_or(|member| counts(member, is_granted))
        };
        let call = &*self.call;
        let leaving = call.requests();
        let leaving =
            leaving.filter(|it| !counts(&it.member, call.stream_of(&it.member).is_some()));
        let leaving: Vec<_> = leaving.map(|request| call.entry(request, now)).collect();
        let Some(lineage) = &mut self.call.lineage else {
            return;
        };
        let returning = (lineage.left_out)
            .extract_if(.., |(it, _)| counts(&it.member, it.stream.is_some()))
            .map(|(entry, at)| entry.aged(now.duration_since(at)));
        let returning: Vec<_> = returning.collect();
        if leaving.is_empty() && returning.is_empty() {
            return;
        }
        (lineage.left_out).extend(leaving.iter().map(|entry| (entry.clone(), now)));
        self.at_once(|turn| {
            leaving.iter().for_each(|it| turn.end_unsaid(&it.member));
            returning
        });
    }

    /// Ends a request that its member is to believe in still, or has replaced.
    pub(super) fn end_unsaid(&mut self, member: &MemberId) {
        let told = self.call.outputs.len();
        self.end(member);
        let is_own = |output: &mut Output| matches!(output, Output::Send(to, _) if to == member);
        self.call.outputs.extract_if(told.., is_own).for_each(drop);
        self.call.repeats.forget(member);
    }

    /// Ends the grants that etcd is not known to hold. It has the standing ones as definitions.
    pub fn end_uncommitted(&mut self) {
        let base = self.call.lineage.iter().flat_map(|it| &it.base.entries);
        let known: BTreeSet<_> = base.filter_map(Entry::token).collect();
        let unknown = self
            .call
            .streams
            .iter()
            .filter(|it| !known.contains(&it.token));
        let members = unknown.filter_map(|it| self.group.member(it.member.as_str()));
        for member in members.filter(|it| !it.granted).collect::<Vec<_>>() {
            self.end(&member.id);
        }
    }

    fn end(&mut self, member: &MemberId) {
        (self.call.arbiter).release(member, EndCause::CutOff, self.now);
        self.follow_arbiter();
    }
}
