//! Notices when a granted member's stream comes from another port of its host, as after a NAT
//! rebinding. It only reports: anybody can forge a packet, so a packet never moves a member.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use tracing::{info, warn};

use super::LogLimit;
use super::group::member_policy;
use crate::config::{GroupId, Member, MemberId};
use crate::policy::{GrantId, Source};
use crate::wire::{MediaKind, Ssrc};

/// How long a mismatch is shown after the last sign of it.
const MISMATCH_LIFETIME: Duration = Duration::from_secs(30);

/// The video or audio that one grant leads us to expect.
struct Stream {
    group: GroupId,
    member: MemberId,
    source: Source,
    is_from_trunk: bool,
    configured: Option<Ssrc>,
    heard: Option<Ssrc>,
    mismatch: Option<(SocketAddr, Instant)>,
}

/// What a stream is recognised by once its port has changed.
type Signature = (IpAddr, MediaKind, Option<Ssrc>);

impl Stream {
    fn signature(&self, kind: MediaKind) -> Signature {
        (self.source.ip, kind, self.configured.or(self.heard))
    }

    fn mismatch(&self, now: Instant) -> Option<SocketAddr> {
        let (address, seen) = self.mismatch?;
        (now < seen + MISMATCH_LIFETIME).then_some(address)
    }
}

pub(super) struct SourceWatch {
    streams: HashMap<(GrantId, MediaKind), Box<Stream>>,
    by_signature: BTreeMap<Signature, BTreeSet<GrantId>>,
    mismatch_log: LogLimit,
    stranger_log: LogLimit,
}

impl Default for SourceWatch {
    fn default() -> Self {
        Self {
            streams: HashMap::new(),
            by_signature: BTreeMap::new(),
            mismatch_log: LogLimit::every(Duration::from_secs(1)),
            stranger_log: LogLimit::every(Duration::from_secs(60)),
        }
    }
}

impl SourceWatch {
    pub fn holder(&self, grant: GrantId) -> Option<(GroupId, MemberId)> {
        let stream = self.streams.get(&(grant, MediaKind::Video))?;
        Some((stream.group.clone(), stream.member.clone()))
    }

    /// The holder of a grant whose transmitter this node serves. Only its node speaks for a stream.
    pub fn local_holder(&self, grant: GrantId) -> Option<(GroupId, MemberId)> {
        let stream = self.streams.get(&(grant, MediaKind::Video))?;
        self.holder(grant).filter(|_| !stream.is_from_trunk)
    }

    pub fn mismatch(&self, grant: GrantId, kind: MediaKind, now: Instant) -> Option<SocketAddr> {
        self.streams.get(&(grant, kind))?.mismatch(now)
    }

    /// Starts to watch a grant, or follows a change in its holder's definition. A stream from
    /// another node comes from the address of its `trunk`, which no stranger has.
    pub fn expect(
        &mut self,
        grant: GrantId,
        group: &GroupId,
        member: &Member,
        trunk: Option<Source>,
    ) {
        for (kind, configured) in [
            (MediaKind::Video, member.ssrc),
            (MediaKind::Audio, member.audio_ssrc),
        ] {
            let Some(source) = trunk.or(member_policy(member).sources(kind).last()) else {
                continue;
            };
            let known = self.streams.get(&(grant, kind));
            if known.is_some_and(|known| (known.source, known.configured) == (source, configured)) {
                continue;
            }
            let stream = Stream {
                group: group.clone(),
                member: member.id.clone(),
                source,
                is_from_trunk: trunk.is_some(),
                configured,
                heard: self.remove(grant, kind).and_then(|old| old.heard),
                mismatch: None,
            };
            self.insert(grant, kind, Box::new(stream));
        }
    }

    pub fn forget(&mut self, grant: GrantId) {
        for kind in MediaKind::ALL {
            self.remove(grant, kind);
        }
    }

    /// A stream was admitted under `grant`, which may have ended since.
    pub fn heard(&mut self, grant: GrantId, kind: MediaKind, ssrc: Ssrc) {
        if let Some(mut stream) = self.remove(grant, kind) {
            stream.heard = Some(ssrc);
            stream.mismatch = None;
            self.insert(grant, kind, stream);
        }
    }

    /// RTP came from an address that is nobody's. Returns the grants in which that shows a new mismatch.
    pub fn stranger(
        &mut self,
        from: SocketAddr,
        kind: MediaKind,
        ssrc: Ssrc,
        now: Instant,
    ) -> Vec<GrantId> {
        let from = SocketAddr::new(from.ip().to_canonical(), from.port());
        let grants = self.suspects(from.ip(), kind, ssrc);
        if grants.is_empty() && self.stranger_log.allows(now) {
            info!(
                "dropping {} from {from} (SSRC {}): no member sends from there; such drops are \
                 counted as unknown_source and logged once a minute at most",
                kind.as_str(),
                ssrc.0,
            );
        }
        let mut found = Vec::new();
        for grant in grants {
            let Some(stream) = self.streams.get_mut(&(grant, kind)) else {
                continue;
            };
            // The notice may be older than the definition that made this address the member's.
            if stream.source.port.is_none_or(|port| port == from.port()) {
                continue;
            }
            let is_new = stream.mismatch(now) != Some(from);
            stream.mismatch = Some((from, now));
            found.extend(is_new.then_some(grant));
            if is_new && self.mismatch_log.allows(now) {
                let key = match kind {
                    MediaKind::Video => "source",
                    MediaKind::Audio => "audio_source",
                };
                warn!(
                    "the {} of member {:?} in group {:?} seems to come from {from}, not {}, and is \
                     dropped; if the member has moved, set its `{key}`",
                    kind.as_str(),
                    stream.member.as_str(),
                    stream.group.as_str(),
                    stream.source,
                );
            }
        }
        found
    }

    /// The grants of the one sender at `ip` whose stream this could be. A sender has several if it
    /// transmits in several groups. Where two senders fit, neither is named.
    fn suspects(&self, ip: IpAddr, kind: MediaKind, ssrc: Ssrc) -> Vec<GrantId> {
        if let Some(same_ssrc) = self.by_signature.get(&(ip, kind, Some(ssrc))) {
            return self.if_one_sender(kind, same_ssrc, same_ssrc.iter());
        }
        let Some(silent) = self.by_signature.get(&(ip, kind, None)) else {
            return Vec::new();
        };
        let host = (ip, kind, None)..=(ip, kind, Some(Ssrc(u32::MAX)));
        let at_host = self.by_signature.range(host).flat_map(|(_, grants)| grants);
        self.if_one_sender(kind, silent, at_host)
    }

    fn if_one_sender<'a>(
        &self,
        kind: MediaKind,
        suspects: &BTreeSet<GrantId>,
        rivals: impl Iterator<Item = &'a GrantId>,
    ) -> Vec<GrantId> {
        let mut sources = rivals.map(|&grant| self.streams[&(grant, kind)].source);
        let first = sources.next();
        if sources.all(|source| Some(source) == first) {
            suspects.iter().copied().collect()
        } else {
            Vec::new()
        }
    }

    fn insert(&mut self, grant: GrantId, kind: MediaKind, stream: Box<Stream>) {
        self.by_signature
            .entry(stream.signature(kind))
            .or_default()
            .insert(grant);
        self.streams.insert((grant, kind), stream);
    }

    fn remove(&mut self, grant: GrantId, kind: MediaKind) -> Option<Box<Stream>> {
        let stream = self.streams.remove(&(grant, kind))?;
        let signature = stream.signature(kind);
        let grants = self.by_signature.get_mut(&signature)?;
        grants.remove(&grant);
        if grants.is_empty() {
            self.by_signature.remove(&signature);
        }
        Some(stream)
    }
}
