//! Brings what members say and do to the node that decides. No I/O.

use std::time::{Duration, Instant};

use super::message::{Input, Item};
use super::outlook::Reach;
use super::role::Role;
use crate::config::{GroupId, MemberId, NodeName};
use crate::control::group::Changing;
use crate::control::{Actor, Registry};
use crate::wire::MediaKind;

/// How many inputs wait for a new home. Members repeat what finds no room.
const MAX_WAITING: usize = 8192;
/// After this a participant has given its request up: T100 times C100.
const MAX_WAIT: Duration = Duration::from_secs(3);

pub(super) struct Waiting {
    group: GroupId,
    input: Input,
    /// It came from another node, and goes no further.
    is_passed_on: bool,
    since: Instant,
}

impl Registry {
    /// Acts on an input from this node's own members, or passes it to the group's home.
    pub(in crate::control) fn feed(&mut self, id: &GroupId, input: Input, now: Instant) {
        let _ = self.change(id, now, |changing| {
            changing.feed(input);
            Ok(())
        });
    }

    pub(super) fn feed_passed_on(
        &mut self,
        from: &NodeName,
        id: &GroupId,
        input: Input,
        now: Instant,
    ) {
        // Two nodes may each take a member for their own, and would never cease to correct each other.
        if let Input::Media(member, _) = &input
            && let Ok(member) = self.group(id).and_then(|group| group.member(member))
            && self.map().is_some_and(|map| map.server_of(member) != from)
        {
            return;
        }
        let waiting = Waiting {
            group: id.clone(),
            input,
            is_passed_on: true,
            since: now,
        };
        self.route(waiting, now);
    }

    /// Has the home greet a member that this node now serves, and give its stream time to follow.
    pub(super) fn welcome(&mut self, id: &GroupId, member: MemberId, now: Instant) {
        self.around
            .sharing
            .arrived
            .remove(&(id.clone(), member.clone()));
        let _ = self.change(id, now, |changing| {
            let group = &*changing.group;
            let is_participant = group.member(&member)?.control.is_some();
            if group.call.stream_of(&member).is_some() && !group.is_flowing(&member) {
                changing.feed(Input::Media(member.clone(), Some(0)));
            }
            if is_participant {
                changing.feed(Input::Arrived(member));
            }
            Ok(())
        });
    }

    /// Tries again with the inputs that found no home.
    pub(super) fn feed_waiting(&mut self, now: Instant) {
        for waiting in std::mem::take(&mut self.around.sharing.waiting) {
            if now < waiting.since + MAX_WAIT {
                self.route(waiting, now);
            }
        }
    }

    fn route(&mut self, waiting: Waiting, now: Instant) {
        let _ = self.change(&waiting.group.clone(), now, |changing| {
            if changing.group.role.is_some() {
                changing.route(waiting);
            }
            Ok(())
        });
    }
}

impl Changing<'_> {
    pub(in crate::control) fn feed(&mut self, input: Input) {
        if self.group.role.as_ref().is_none_or(Role::decides) {
            return self.act_on(input);
        }
        self.route(Waiting {
            group: self.group.settings.id.clone(),
            input,
            is_passed_on: false,
            since: self.now,
        });
    }

    fn route(&mut self, mut waiting: Waiting) {
        let is_end = matches!(waiting.input, Input::Ended(_));
        match &self.group.role {
            Some(Role::Alone) if waiting.is_passed_on && !is_end => return,
            Some(role) if role.decides() => return self.act_on(waiting.input),
            _ => {}
        }
        if let (Input::Ended(serials), true) = (&waiting.input, waiting.is_passed_on) {
            // Its sender may not reach the home, and has promised that the stream has stopped.
            if !self.turn(|turn, _| turn.end_requests(serials)) {
                return;
            }
            waiting.is_passed_on = false;
        }
        let post = self.group.settings.home.as_ref();
        let reach = (post.zip(self.outlook())).map(|(post, it)| it.reach(post, self.now));
        let sharing = &mut self.around.sharing;
        match (reach, &waiting.input) {
            (Some(Reach::Linked(home)), _) if !waiting.is_passed_on => {
                (sharing.out).push((Some(home), waiting.group, Item::Input(waiting.input)));
            }
            // These are told again by themselves.
            (_, Input::Media(..) | Input::Loss(..) | Input::Unpermitted(_)) => {}
            _ if sharing.waiting.len() < MAX_WAITING => sharing.waiting.push_back(waiting),
            _ => {}
        }
    }

    fn act_on(&mut self, input: Input) {
        let now = self.now;
        match input {
            Input::Control(member, from, message) => {
                Actor::Member(member.clone(), from).does(|| {
                    let _ = self.turn_of(&member, |turn, from| turn.receive(from, &message.0));
                })
            }
            Input::Media(member, quiet_ms) => {
                let quiet = quiet_ms.map(|ms| Duration::from_millis(ms.into()));
                let since = quiet.map(|quiet| now.checked_sub(quiet).unwrap_or(now));
                self.turn(|turn, _| turn.media_changed(&member, since));
            }
            Input::VideoSsrc(member, ssrc) => {
                self.turn(|turn, _| turn.ssrc_heard(&member, MediaKind::Video, ssrc));
            }
            Input::AudioSsrc(member, ssrc) => {
                self.turn(|turn, _| turn.ssrc_heard(&member, MediaKind::Audio, ssrc));
            }
            Input::Unpermitted(member) => {
                let _ = self.turn_of(&member, |turn, it| turn.media_without_permission(it));
            }
            Input::Loss(member, loss) => self.adapt_to_loss(&member, loss),
            Input::Arrived(member) => drop(self.turn_of(&member, |turn, it| turn.greet(it))),
            Input::Ended(serials) => {
                Actor::Cluster.does(|| self.turn(|turn, _| turn.end_requests(&serials)));
            }
        }
    }

    /// Corrects what the call says of the media of this node's transmitters, which a new home or a
    /// member's last node may have left wrong.
    pub(super) fn report_flows(&mut self) {
        let (group, Some(map)) = (&*self.group, &self.around.map) else {
            return;
        };
        // New workers have yet to say what flows.
        let is_waking = self.outlook().is_none_or(|it| it.is_waking(self.now));
        let wrong = group.call.streams().iter().filter_map(|stream| {
            let member = group.member(&stream.member).ok()?;
            let flows = group.is_flowing(&member.id);
            let is_wrong = map.serves(member) && flows != stream.is_flowing();
            (is_wrong && (flows || !is_waking)).then(|| (member.id.clone(), flows))
        });
        for (member, flows) in wrong.collect::<Vec<(MemberId, _)>>() {
            self.feed(Input::Media(member, (!flows).then_some(0)));
        }
    }
}
