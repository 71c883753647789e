//! Decides which datagrams are a member's messages, and makes datagrams of the relay's. No I/O.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use super::protection::Protection;
use super::{Counts, Dropped};
use crate::config::{GroupId, Member, MemberId, member_ssrc, relay_ssrc};
use crate::wire::mcv::{self, Message, VideoSsrcField};
use crate::wire::{Ssrc, rtcp};

/// Twice what a message with every field at its longest takes.
pub(super) const MAX_DATAGRAM: usize = 4096;
/// A member may send 2,000 messages a second, and a second's worth at once.
const MESSAGE_COST: Duration = Duration::from_micros(500);
const BURST: Duration = Duration::from_secs(1);
/// Entries that may gather before those of former members are looked for.
const SWEEP_SLACK: usize = 4096;

/// A member, and the group in which it is one.
pub(super) type Seat<'a> = (&'a GroupId, &'a Member);

/// What a member's accepted messages have shown.
struct Link {
    /// The relay's address that it last sent to.
    local: IpAddr,
    /// When its messages so far would have been due, at the highest rate allowed.
    paid_until: Instant,
}

pub(super) struct Gate {
    pub counts: Counts,
    video_ssrc_field: VideoSsrcField,
    links: HashMap<(SocketAddr, GroupId), Link>,
    pub protection: Protection,
    sweep_at: usize,
}

impl Gate {
    pub fn new(video_ssrc_field: VideoSsrcField) -> Self {
        Self {
            counts: Counts::default(),
            video_ssrc_field,
            links: HashMap::new(),
            protection: Protection::default(),
            sweep_at: SWEEP_SLACK,
        }
    }

    /// The acceptable messages of a datagram that reached `local`. `seats` are the members whose
    /// `control` it came from.
    pub fn admit(
        &mut self,
        seats: &[Seat],
        datagram: &[u8],
        local: IpAddr,
        now: Instant,
    ) -> Vec<(GroupId, MemberId, Message)> {
        let mut admitted = Vec::new();
        let result = self.open(seats, datagram).map(|(first, plain)| {
            for message in mcv::decode(&plain) {
                let checked = message.map_err(Dropped::from).and_then(|message| {
                    let (group, member) = seat_of(seats, first, &message)?;
                    self.charge((group, member), local, now)?;
                    Ok((group.clone(), member.id.clone(), message))
                });
                match checked {
                    Ok(message) => admitted.push(message),
                    Err(reason) => self.counts.add(reason, 1),
                }
            }
        });
        if let Err(reason) = result {
            self.counts.add(reason, 1);
        }
        self.counts.received += admitted.len() as u64;
        admitted
    }

    /// The member whom the first header names, and the datagram without its protection.
    fn open<'a>(
        &mut self,
        seats: &[Seat<'a>],
        datagram: &[u8],
    ) -> Result<(Seat<'a>, Vec<u8>), Dropped> {
        if seats.is_empty() {
            return Err(Dropped::UnknownSource);
        } else if datagram.len() > MAX_DATAGRAM {
            return Err(Dropped::TooLarge);
        }
        let ssrc = rtcp::Header::parse(datagram)
            .ok_or(Dropped::Malformed)?
            .ssrc;
        let seat @ (_, member) = named(seats, ssrc)?;
        let plain = match &member.control_key {
            Some(key) => self.protection.open(key, member, ssrc, datagram)?,
            None => datagram.to_vec(),
        };
        Ok((seat, plain))
    }

    /// Comes after authentication, so that a forger cannot use up a member's allowance.
    fn charge(
        &mut self,
        (group, member): Seat,
        local: IpAddr,
        now: Instant,
    ) -> Result<(), Dropped> {
        let address = **member.control.as_ref().ok_or(Dropped::UnknownSource)?;
        let new = Link {
            local,
            paid_until: now,
        };
        let link = self.links.entry((address, group.clone())).or_insert(new);
        if link.paid_until >= now + BURST {
            return Err(Dropped::RateLimited);
        }
        link.paid_until = link.paid_until.max(now) + MESSAGE_COST;
        link.local = local;
        Ok(())
    }

    /// The datagram for a member. `seats` are all the members at its address.
    pub fn seal<'a>(
        &mut self,
        (group, member): Seat,
        mut seats: impl Iterator<Item = Seat<'a>>,
        mut message: Message,
        now: Instant,
    ) -> Result<Vec<u8>, Dropped> {
        message.ssrc = member_ssrc(group, member);
        let packet = message.encode(self.video_ssrc_field);
        let Some(key) = &member.control_key else {
            return Ok(packet);
        };
        // The member may have used that SSRC already, before a restart. A member that has just
        // been removed is not among the seats.
        let accepted = |group| relay_ssrc(group) == message.ssrc;
        if accepted(group) || seats.any(|(group, _)| accepted(group)) {
            return Err(Dropped::SsrcClash);
        }
        self.protection
            .seal(key, member, message.ssrc, &packet, now)
    }

    /// The relay's address that a member expects messages from.
    pub fn local(&self, (group, member): Seat, address: SocketAddr) -> Option<IpAddr> {
        let link = self.links.get(&(address, group.clone()));
        link.map(|link| link.local)
            .or(member.via.as_deref().copied())
    }

    /// Forgets former members, if enough has gathered to be worth a walk through `everyone`.
    pub fn sweep<'a>(&mut self, everyone: impl Iterator<Item = Seat<'a>>) {
        if self.links.len() + self.protection.len() < self.sweep_at {
            return;
        }
        let (mut links, mut contexts) = (HashMap::new(), HashSet::new());
        for (group, member) in everyone {
            if let Some(address) = &member.control {
                links.extend(self.links.remove_entry(&(**address, group.clone())));
            }
            if let Some(key) = &member.control_key {
                let ssrcs = [relay_ssrc(group), member_ssrc(group, member)];
                contexts.extend(ssrcs.map(|ssrc| ((**key).clone(), ssrc)));
            }
        }
        self.links = links;
        self.protection.retain(&contexts);
        self.sweep_at = 2 * (self.links.len() + self.protection.len()) + SWEEP_SLACK;
    }
}

/// The one member that a header's SSRC can mean.
///
/// Any SSRC will do for a member without a key whose address is in one group. With a key it must
/// be the group's, or a message recorded in one group could be played into another.
fn named<'a>(seats: &[Seat<'a>], ssrc: Ssrc) -> Result<Seat<'a>, Dropped> {
    let mut matching = seats.iter().filter(|(group, _)| relay_ssrc(group) == ssrc);
    match (matching.next(), matching.next(), seats) {
        (Some(&seat), None, _) => Ok(seat),
        (_, _, &[seat]) if seat.1.control_key.is_none() => Ok(seat),
        _ => Err(Dropped::WrongSsrc),
    }
}

/// Whose message this is, in a datagram that was opened as coming from `first`.
fn seat_of<'a>(seats: &[Seat<'a>], first: Seat, message: &Message) -> Result<Seat<'a>, Dropped> {
    if message.kind.is_for_participants() || message.kind.is_for_seconds() {
        return Err(Dropped::UnknownMessage);
    }
    let seat = named(seats, message.ssrc)?;
    // A message must not get into a group with a key on the back of one for another group.
    if seat.0 != first.0 && seat.1.control_key.is_some() {
        return Err(Dropped::NotAuthentic);
    }
    Ok(seat)
}
