//! What a worker does with the recent past of clear streams: it answers NACKs, brings new receivers
//! up to date, and splices transmitters into one stream for continuous members.

mod continuous;
mod emitter;
mod join;
mod mapping;
mod recording;
mod reserve;
mod stock;
mod tape;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

pub(super) use self::emitter::Tools;
use self::emitter::{Emitter, Target};
pub(super) use self::join::MAX_JOINS;
use self::join::{Join, PACING_INTERVAL};
use self::mapping::Mapping;
use self::recording::{Recording, Switch};
use self::reserve::MAX_TAPES;
pub(super) use self::reserve::Reserve;
use self::stock::{Needs, Stock};
use super::batcher::Batcher;
use super::clock::Time;
use super::fan_out::{Audience, Content};
use super::mailbox::Retransmission;
use super::{Notice, Settings};
use crate::policy::{GrantId, MAX_GRANTS, Route, Table};
use crate::sys::Engine;
use crate::wire::MediaKind;
use crate::wire::rtp::Header;

/// How soon a stream that sends nothing learns of a newcomer, or of the end of its grant.
const TEND_INTERVAL: Duration = Duration::from_millis(100);
/// A picture this old misleads more than it helps, so a stream silent for as long is forgotten.
const MAX_SILENCE: Duration = Duration::from_secs(10);
/// A trunk stops when its last receiver leaves, while the stream goes on. What it brought would
/// then lead the next receiver into a gap; the transmitter's node sends its own cache instead.
const MAX_IDLE_TRUNK: Duration = Duration::from_millis(300);

pub(super) struct Repair {
    table: Arc<Table>,
    join_kbps: u32,
    stock: Stock,
    recordings: Vec<Recording>,
    /// By grant slot, the place in `recordings`. It and `audio` grow within their capacity.
    places: Vec<Option<u16>>,
    audio: Vec<Option<(GrantId, Mapping)>>,
    joins: Vec<Join>,
    /// Who is catching up on the stream in hand, sorted.
    joining: Vec<SocketAddr>,
    emitter: Emitter,
    next_tend: Option<Time>,
}

impl Repair {
    pub fn new(settings: &Settings, table: Arc<Table>, reserve: Arc<Reserve>) -> Self {
        Self {
            table,
            join_kbps: settings.join_kbps,
            stock: Stock::new(reserve),
            recordings: Vec::with_capacity(MAX_TAPES),
            places: Vec::with_capacity(MAX_GRANTS),
            audio: Vec::with_capacity(MAX_GRANTS),
            joins: Vec::with_capacity(MAX_JOINS),
            joining: Vec::with_capacity(MAX_JOINS),
            emitter: Emitter::new(settings.segmentation),
            next_tend: None,
        }
    }

    /// Takes in a run that is about to go to the direct members, and sends the continuous ones their
    /// part. Returns the members that are to be left out because they are catching up.
    pub fn record<E: Engine>(
        &mut self,
        tools: &mut Tools<'_, '_, E>,
        route: &Arc<Route>,
        from: SocketAddr,
        packets: &[Bytes],
        headers: &[Header],
    ) -> io::Result<&[SocketAddr]> {
        self.joining.clear();
        match (route.kind, route.splice.as_deref()) {
            (MediaKind::Video, _) if route.is_clear => {
                if let Some(place) = self.place_for(tools, route, from) {
                    self.append(tools, place, packets, headers);
                    self.serve(tools, place)?;
                }
                if self.stock.reserve.wants_top_up() {
                    tools.notifier.wake();
                }
            }
            (MediaKind::Audio, Some(splice)) if route.is_featured => {
                let target = Target {
                    route,
                    from,
                    audience: Audience::Continuous { joining: &[] },
                };
                let mapping = slot(&mut self.audio, route.grant);
                mapping.take_if(|(grant, _)| *grant != route.grant);
                continuous::send_audio(mapping, splice, tools, &mut self.emitter, target, packets)?;
            }
            _ => {}
        }
        Ok(&self.joining)
    }

    /// The grant's next video packet follows frames that the relay itself left out.
    pub fn interrupt(&mut self, grant: GrantId) {
        if let Some(place) = self.place_of(grant) {
            self.recordings[place].tape.interrupt();
        }
    }

    /// Passes a transmitter's RTCP on to the continuous members, if it is the one that they see.
    pub fn report<E: Engine>(
        &mut self,
        tools: &mut Tools<'_, '_, E>,
        route: &Arc<Route>,
        from: SocketAddr,
        content: Content,
        report: &[u8],
    ) -> io::Result<()> {
        let Some(splice) = route.splice.as_deref() else {
            return Ok(());
        };
        let mapping = match route.kind {
            MediaKind::Audio => slot(&mut self.audio, route.grant)
                .filter(|(grant, _)| *grant == route.grant && route.is_featured)
                .map(|(_, mapping)| mapping),
            MediaKind::Video => match self
                .place_of(route.grant)
                .map(|at| self.recordings[at].switch)
            {
                Some(Switch::On { mapping, .. }) => Some(mapping),
                _ => None,
            },
        };
        let Some(mapping) = mapping.filter(|mapping| mapping.holds(splice)) else {
            return Ok(());
        };
        let target = Target {
            route,
            from,
            audience: Audience::Continuous { joining: &[] },
        };
        continuous::send_report(&mapping, splice, tools, target, content, report)
    }

    pub fn retransmit<E: Engine>(
        &mut self,
        tools: &mut Tools<'_, '_, E>,
        order: &Retransmission,
    ) -> io::Result<()> {
        let mut sent = 0;
        if let Some(place) = self
            .place_of(order.grant)
            .filter(|&place| self.refresh(place))
            && let recording = &self.recordings[place]
            && let Some((place, receiver)) =
                recording.route.receiver_at(order.to, 0, recording.from)
        {
            let target = recording.target(Audience::One(place));
            for &sequence in order.sequences() {
                if let Some((entry, header)) = recording.tape.find(sequence, receiver.is_continuous)
                {
                    self.emitter
                        .emit(tools, target, entry.packet.clone(), header)?;
                    sent += 1;
                }
            }
            self.emitter.flush(tools, target)?;
        }
        let counters = tools.fan_out.link.counters;
        counters.retransmitted_packets.add(sent);
        counters
            .retransmit_misses
            .add(order.sequences().len() - sent);
        Ok(())
    }

    /// Does what is due, and returns when to call again.
    pub fn tend<E: Engine>(
        &mut self,
        tools: &mut Tools<'_, '_, E>,
        batcher: &Batcher,
    ) -> io::Result<Option<Time>> {
        let now = tools.now;
        if self.next_tend.take_if(|at| *at <= now).is_some() {
            for place in (0..self.recordings.len()).rev() {
                if !self.refresh(place) || is_outdated(&self.recordings[place], now) {
                    self.forget(tools, place);
                    continue;
                }
                let needs = self.needs(place);
                let recording = &mut self.recordings[place];
                self.stock.trim(&mut recording.tape, tools.pool, needs, now);
                // A run still held under the old route would pass a newcomer by.
                if recording.route.last_ticket() > recording.ticket
                    && !batcher.holds(&recording.route)
                {
                    self.serve(tools, place)?;
                }
            }
            if self.stock.settle(tools.pool) || !self.recordings.is_empty() {
                self.next_tend = Some(now + TEND_INTERVAL);
            }
        }
        for index in (0..self.joins.len()).rev() {
            let place = self
                .place_of(self.joins[index].grant)
                .filter(|&place| self.refresh(place));
            let goes_on = match place.map(|place| &self.recordings[place]) {
                Some(recording) if batcher.holds(&recording.route) => true,
                Some(recording) => self.joins[index].advance(
                    recording,
                    tools,
                    &mut self.emitter,
                    self.join_kbps,
                )?,
                None => false,
            };
            if !goes_on {
                self.joins.swap_remove(index);
            }
        }
        let next_step = (!self.joins.is_empty()).then(|| now + PACING_INTERVAL);
        Ok(next_step.or(self.next_tend))
    }

    /// Sends at once what is being held back, since another process would not know of it: the rest
    /// for receivers that are catching up, and for continuous members the frames not yet whole.
    pub fn flush<E: Engine>(
        &mut self,
        tools: &mut Tools<'_, '_, E>,
        batcher: &Batcher,
    ) -> io::Result<()> {
        for join in &mut self.joins {
            join.credit = isize::MAX / 2;
        }
        self.tend(tools, batcher)?;
        self.joins.clear();
        for place in 0..self.recordings.len() {
            if self.refresh(place)
                && let recording = &mut self.recordings[place]
                && matches!(recording.switch, Switch::On { .. })
            {
                let end = recording.tape.held().end;
                recording.splice_up_to(end, tools, &mut self.emitter, &[])?;
            }
        }
        Ok(())
    }

    fn place_of(&self, grant: GrantId) -> Option<usize> {
        let place = usize::from((*self.places.get(grant.slot())?)?);
        (self.recordings[place].route.grant == grant).then_some(place)
    }

    /// Finds or starts the route's recording. There is none while no tape can be had.
    fn place_for<E: Engine>(
        &mut self,
        tools: &mut Tools<'_, '_, E>,
        route: &Arc<Route>,
        from: SocketAddr,
    ) -> Option<usize> {
        if let Some(place) = slot(&mut self.places, route.grant).map(usize::from) {
            let recording = &mut self.recordings[place];
            if recording.route.grant == route.grant {
                if !Arc::ptr_eq(&recording.route, route) {
                    recording.route = route.clone();
                }
                recording.from = from;
                return Some(place);
            }
            self.forget(tools, place);
        }
        let mut tape = self.stock.reserve.tapes.pop()?;
        tape.reset(&route.parameter_sets);
        *slot(&mut self.places, route.grant) = Some(self.recordings.len() as u16);
        self.recordings.push(Recording {
            tape,
            route: route.clone(),
            from,
            last_packet: tools.now,
            ticket: route.last_ticket(),
            switch: Switch::Off,
            keyframes_told: (0, 0),
        });
        self.next_tend.get_or_insert(tools.now + TEND_INTERVAL);
        Some(self.recordings.len() - 1)
    }

    fn append<E: Engine>(
        &mut self,
        tools: &mut Tools<'_, '_, E>,
        place: usize,
        packets: &[Bytes],
        headers: &[Header],
    ) {
        let needs = self.needs(place);
        let recording = &mut self.recordings[place];
        let grant = recording.route.grant;
        for (packet, &header) in packets.iter().zip(headers) {
            if recording.tape.is_restart(&header) {
                self.stock.clear(&mut recording.tape, tools.pool);
                recording.tape.reset(&recording.route.parameter_sets);
                recording.switch = Switch::Off;
                self.joins.retain(|join| join.grant != grant);
            }
            self.stock
                .make_room(&mut recording.tape, tools.pool, needs, tools.now);
            let was_opening = !recording.tape.is_past_first_frame();
            let news = recording.tape.push(packet, header, tools.now);
            recording.last_packet = tools.now;
            if news.keyframe && recording.tells_keyframe(tools.now) {
                tools.notifier.send_if_idle(Notice::Keyframe { grant });
            }
            // The stream's start may have got here before its grant.
            if was_opening
                && recording.route.is_from_trunk
                && recording.tape.is_past_first_frame()
                && recording.tape.keyframe().is_none()
            {
                tools
                    .notifier
                    .send_if_idle(Notice::KeyframeWanted { grant });
            }
            if let Some((first, count)) = news.gap {
                tools.notifier.send_if_idle(Notice::Gap {
                    grant,
                    first,
                    count,
                });
            }
            for join in self.joins.iter_mut().filter(|join| join.grant == grant) {
                join.credit += packet.len() as isize;
            }
        }
    }

    /// Starts the joins of the route's newcomers, and sends the continuous members what is whole.
    fn serve<E: Engine>(&mut self, tools: &mut Tools<'_, '_, E>, place: usize) -> io::Result<()> {
        let recording = &mut self.recordings[place];
        let (route, grant) = (&recording.route, recording.route.grant);
        if route.last_ticket() > recording.ticket {
            tools.notifier.send(Notice::KeyframeWanted { grant });
            // What the transmitter's node sends for a site's first receiver may be half here by now.
            let announced = (recording.tape.announced_keyframe()).filter(|_| route.is_from_trunk);
            let start = recording.tape.keyframe().or(announced);
            for to in route.newcomers_after(recording.ticket) {
                self.joins
                    .retain(|join| (join.grant, join.to) != (grant, to));
                if let Some(keyframe) = start.filter(|_| self.joins.len() < MAX_JOINS) {
                    self.joins.push(Join::new(grant, to, keyframe, tools.now));
                }
            }
            recording.ticket = route.last_ticket();
        }
        self.joining.clear();
        self.joining.extend(
            self.joins
                .iter()
                .filter(|join| join.grant == grant)
                .map(|join| join.to),
        );
        self.joining.sort_unstable();
        recording.splice(tools, &mut self.emitter, &self.joining)
    }

    fn needs(&self, place: usize) -> Needs {
        let Recording {
            tape,
            route,
            switch,
            ..
        } = &self.recordings[place];
        let joins = self.joins.iter().filter(|join| join.grant == route.grant);
        let keyframe = tape.keyframe().map(|keyframe| keyframe.position);
        Needs {
            wanted_from: joins
                .map(|join| join.position)
                .chain(keyframe)
                .min()
                .unwrap_or(u64::MAX),
            kept_from: match *switch {
                Switch::On { position, .. } => position,
                _ if route.is_featured => tape.complete(),
                _ => u64::MAX,
            },
        }
    }

    /// Takes up the grant's present route, so that nothing goes to a member that has left. False if
    /// the grant has ended.
    fn refresh(&mut self, place: usize) -> bool {
        let recording = &mut self.recordings[place];
        if recording.route.is_retired() {
            match self
                .table
                .route_of(recording.from, MediaKind::Video, recording.route.grant)
            {
                Some(route) if route.is_clear => recording.route = route,
                _ => return false,
            }
        }
        true
    }

    fn forget<E: Engine>(&mut self, tools: &mut Tools<'_, '_, E>, place: usize) {
        let Recording {
            mut tape, route, ..
        } = self.recordings.swap_remove(place);
        self.places[route.grant.slot()] = None;
        if let Some(moved) = self.recordings.get(place) {
            self.places[moved.route.grant.slot()] = Some(place as u16);
        }
        self.joins.retain(|join| join.grant != route.grant);
        self.stock.clear(&mut tape, tools.pool);
        let _ = self.stock.reserve.tapes.push(tape);
    }
}

fn is_outdated(recording: &Recording, now: Time) -> bool {
    let (route, quiet) = (&recording.route, now.since(recording.last_packet));
    quiet > MAX_SILENCE
        || route.is_from_trunk && quiet > MAX_IDLE_TRUNK && !route.has_audience(recording.from)
}

fn slot<T: Clone>(slots: &mut Vec<Option<T>>, grant: GrantId) -> &mut Option<T> {
    if grant.slot() >= slots.len() {
        slots.resize(grant.slot() + 1, None);
    }
    &mut slots[grant.slot()]
}
