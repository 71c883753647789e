//! Link quality as operators see it.

use std::time::Instant;

use super::{Feedback, Live, Receiver};
use crate::call::feedback::LinkQuality;
use crate::config::{GroupId, MemberId};

/// The recent reports of one group's members.
#[derive(Debug)]
pub(crate) struct LinkSummary {
    pub group: GroupId,
    pub members: usize,
    pub loss: Spread,
    pub jitter_ms: Spread,
    pub round_trip_ms: Option<Spread>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Spread {
    pub mean: f64,
    pub max: f64,
}

impl Spread {
    fn of(links: &[LinkQuality], read: fn(&LinkQuality) -> Option<f32>) -> Option<Self> {
        let values = || links.iter().filter_map(read).map(f64::from);
        Some(Self {
            max: values().reduce(f64::max)?,
            mean: values().sum::<f64>() / values().count() as f64,
        })
    }
}

impl Receiver {
    /// Of several streams, that with the most loss.
    fn link(&self, now: Instant) -> Option<LinkQuality> {
        let links = self.receptions.iter().filter_map(|it| it.link);
        (links.filter(|link| link.is_recent(now))).max_by(|a, b| a.loss.total_cmp(&b.loss))
    }
}

impl Feedback {
    pub fn link(&self, group: &GroupId, member: &MemberId, now: Instant) -> Option<LinkQuality> {
        self.live.get(group)?.receivers.get(member)?.link(now)
    }

    /// Of the groups with recent reports, the `limit` with the highest mean loss.
    pub fn summaries(&self, limit: usize, now: Instant) -> Vec<LinkSummary> {
        let summary = |(group, live): (&GroupId, &Live)| {
            let links = live.receivers.values().filter_map(|it| it.link(now));
            let links: Vec<_> = links.collect();
            Some(LinkSummary {
                loss: Spread::of(&links, |link| Some(link.loss))?,
                jitter_ms: Spread::of(&links, |link| Some(link.jitter_ms))?,
                round_trip_ms: Spread::of(&links, |link| link.round_trip_ms),
                members: links.len(),
                group: group.clone(),
            })
        };
        let mut summaries: Vec<_> = self.live.iter().filter_map(summary).collect();
        summaries.sort_by(|a, b| b.loss.mean.total_cmp(&a.loss.mean));
        summaries.truncate(limit);
        summaries
    }
}
