//! Healing: what a node decided while it was cut off joins what the home decided.

use std::collections::{BTreeMap, BTreeSet};

use super::snapshot::{Entry, Snapshot};
use super::{Record, Turn};
use crate::call::{Authority, EndCause};
use crate::config::MemberId;

impl Turn<'_> {
    /// Applies the changes that `theirs` has over its base. What has ended on either side stays
    /// ended, and the limit is restored by rank. Merging a record twice changes nothing more.
    pub fn merge(&mut self, theirs: Record, takes_grants: bool) {
        let Some(base) = theirs.base else { return };
        let mut entries = [&theirs.state.entries[..], &theirs.left_out].concat();
        let standing: BTreeSet<_> = entries.iter().map(|entry| entry.serial).collect();
        let before: BTreeMap<_, _> = base.entries.iter().map(|it| (it.serial, it)).collect();
        let gone = before.keys().filter(|serial| !standing.contains(serial));
        let ended: Vec<_> = gone.chain(&theirs.ended).copied().collect();
        self.at_once(|turn| {
            let renewed = entries.iter().map(|entry| &entry.member);
            turn.end_serials(&ended, &renewed.collect());
            turn.merge_state(&base, &theirs.state);
            entries.retain(|entry| {
                let before = before.get(&entry.serial).copied();
                let is_new_grant = entry
                    .token()
                    .is_some_and(|it| before.and_then(Entry::token) != Some(it));
                (takes_grants || !is_new_grant) && turn.merge_entry(entry, before)
            });
            entries
        });
        self.call.see_up_to(standing.last().copied());
    }

    /// Ends the requests that have lately ended in another copy of the call.
    pub fn end_as_in(&mut self, theirs: &Record) {
        self.end_requests(&Vec::from_iter(theirs.ended.iter().copied()));
    }

    /// Ends the requests with these serial numbers, which another node has ended, and tells
    /// whether there were any.
    pub fn end_requests(&mut self, serials: &[u64]) -> bool {
        let before = self.call.serials();
        self.at_once(|turn| {
            turn.end_serials(serials, &BTreeSet::new());
            Vec::new()
        });
        serials.iter().any(|serial| before.contains(serial))
    }

    /// The `renewed` members have asked again since, and must not hear of the end.
    fn end_serials(&mut self, serials: &[u64], renewed: &BTreeSet<&MemberId>) {
        let serials: BTreeSet<_> = serials.iter().collect();
        let over = self
            .call
            .requests()
            .filter(|it| serials.contains(&it.arrival));
        for member in over.map(|it| it.member.clone()).collect::<Vec<_>>() {
            match self.group.member(member.as_str()) {
                Some(member) if !renewed.contains(&member.id) => {
                    self.release(member, EndCause::CutOff);
                }
                _ => self.end_unsaid(&member),
            }
        }
        let left_out = self
            .call
            .left_out()
            .filter(|it| serials.contains(&it.serial));
        for member in left_out.map(|it| it.member.clone()).collect::<Vec<_>>() {
            self.call.forget_left_out(&member);
        }
    }

    fn merge_state(&mut self, base: &Snapshot, theirs: &Snapshot) {
        let group = self.group;
        let mut state = self.call.state.clone();
        merge_maps(
            &mut state.declared,
            &base.state.declared,
            &theirs.state.declared,
        );
        // Of two broadcasts that began apart, the home's goes on.
        let (before, after) = (&base.state.broadcaster, &theirs.state.broadcaster);
        if after != before && (state.broadcaster == *before || state.broadcaster.is_none()) {
            state.broadcaster = after.clone();
        }
        let is_member = |id: &MemberId| group.member(id.as_str()).is_some();
        state.declared.retain(|id, _| is_member(id));
        state.broadcaster.take_if(|id| !is_member(id));
        self.change_state(state, None);
        let withdrawn = theirs.withdrawn.difference(&base.withdrawn);
        for member in withdrawn.filter_map(|id| group.member(id.as_str())) {
            self.release(member, EndCause::CutOff);
        }
    }

    /// Applies the changes to a request that both sides have, or tells that it is to be added.
    fn merge_entry(&mut self, theirs: &Entry, before: Option<&Entry>) -> bool {
        let (call, member) = (&mut *self.call, &theirs.member);
        let is_known = |serial| serial == theirs.serial;
        let Some(ours) = call.arbiter.find(member).filter(|it| is_known(it.arrival)) else {
            let is_left_out = call.left_out().any(|it| is_known(it.serial));
            return is_left_out || before.is_none() && !call.has_seen(theirs.serial);
        };
        if before.is_some_and(|before| before.asked != theirs.asked) {
            (ours.asked, call.is_changed) = (theirs.asked, true);
        }
        let Some(stream) = &theirs.stream else {
            return false;
        };
        let before = before.and_then(|entry| entry.stream.as_ref());
        let before = before.filter(|before| before.token == stream.token);
        match self
            .stream_mut(member)
            .filter(|it| it.token == stream.token)
        {
            Some(ours) => {
                let none = BTreeMap::new();
                let before = before.map_or(&none, |before| &before.choices);
                merge_maps(&mut ours.choices, before, &stream.choices);
                self.call.is_changed |= *before != stream.choices;
                false
            }
            None => before.is_none(),
        }
    }

    /// Runs `change`, adds the requests that it returns, and only then fills or clears places.
    pub(super) fn at_once(&mut self, change: impl FnOnce(&mut Self) -> Vec<Entry>) {
        let authority = self.call.arbiter.authority;
        if authority == Authority::Full {
            self.call.arbiter.authority = Authority::Hold;
        }
        let mut entries = change(self);
        entries.retain(|entry| self.holder_of(entry).is_some() && self.makes_way(entry));
        let added: Vec<_> = (entries.iter().map(|it| (it.member.clone(), it.token()))).collect();
        for entry in entries {
            self.call.withdrawn.remove(&entry.member);
            self.call.forget_left_out(&entry.member);
            self.put(entry);
        }
        let call = &mut *self.call;
        if !added.is_empty() {
            call.arbiter.sort_transmitters();
            let granted = call.arbiter.transmitters();
            (call.streams).sort_by_key(|it| granted.iter().position(|r| r.member == it.member));
        }
        call.arbiter.authority = authority;
        call.arbiter.settle(self.now);
        self.follow_arbiter();
        for (member, token) in added {
            // Otherwise it has just been granted or ended, and that has been told.
            if self.call.stream_of(&member).map(|stream| stream.token) == token {
                self.report_standing(&member);
                if token.is_some() {
                    self.call.repeats.stop_idle();
                    self.announce_again(&member);
                }
            }
        }
    }

    /// A member has one request. Of two, a grant stays before a wait, and a stream that flows here
    /// before any other.
    fn makes_way(&mut self, entry: &Entry) -> bool {
        let member = &entry.member;
        match (self.call.stream_of(member), &entry.stream) {
            (Some(ours), Some(_)) if !ours.is_flowing() => self.end_unsaid(member),
            (Some(_), _) => return false,
            (None, Some(_)) => {
                self.call.arbiter.extract(member);
                self.call.over_wire.remove(member);
            }
            (None, None) => return self.call.arbiter.request_of(member).is_none(),
        }
        true
    }
}

/// Makes in `ours` the changes that lead from `base` to `theirs`.
fn merge_maps<V: Copy + PartialEq>(
    ours: &mut BTreeMap<MemberId, V>,
    base: &BTreeMap<MemberId, V>,
    theirs: &BTreeMap<MemberId, V>,
) {
    ours.retain(|key, value| theirs.contains_key(key) || base.get(key) != Some(value));
    let changed = theirs
        .iter()
        .filter(|(key, value)| base.get(*key) != Some(value));
    ours.extend(changed.map(|(key, value)| (key.clone(), *value)));
}
