//! Remembers which grants have lately had frames shed or capped.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use crate::media::Throttle;
use crate::policy::GrantId;

/// Workers repeat their notice every second, and a stream over its cap stops and goes.
const LIFETIME: Duration = Duration::from_secs(5);

/// By the grant's slot, so that it needs no clearing to stay bounded.
#[derive(Default)]
pub(super) struct Throttles(HashMap<usize, (GrantId, Throttle, Instant)>);

impl Throttles {
    /// Tells whether it is news.
    pub fn note(&mut self, grant: GrantId, cause: Throttle, now: Instant) -> bool {
        let is_news = self.of(grant, now) != Some(cause);
        self.0.insert(grant.slot(), (grant, cause, now));
        is_news
    }

    pub fn of(&self, grant: GrantId, now: Instant) -> Option<Throttle> {
        let &(known, cause, at) = self.0.get(&grant.slot())?;
        (known == grant && now < at + LIFETIME).then_some(cause)
    }
}
