//! Emergency alerts (TS 23.281 7.1.3.9). They need no call.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use super::floor::MAX_PEERS;
use super::node::{Node, Repeat};
use super::{Alert, Event, Location, Refusal};
use crate::config::{MAX_ID_BYTES, MemberId};
use crate::wire::monp::{Body, Parties};

/// TFE1: how long an alert outlives its last repetition.
const FORGET: Duration = Duration::from_secs(30);
/// TFE2.
const REPEAT: Duration = Duration::from_secs(5);

impl Location {
    fn is_on_earth(&self) -> bool {
        self.latitude.abs() <= 90.0 && self.longitude.abs() <= 180.0
    }

    /// Our coding of the element's content: a `geo` URI (RFC 5870).
    pub(crate) fn encode(self) -> Vec<u8> {
        format!("geo:{:.7},{:.7}", self.latitude, self.longitude).into()
    }

    pub(crate) fn decode(content: &[u8]) -> Option<Self> {
        let mut parts = str::from_utf8(content)
            .ok()?
            .strip_prefix("geo:")?
            .split([',', ';']);
        let mut degrees = || parts.next()?.parse().ok();
        Some(Self {
            latitude: degrees()?,
            longitude: degrees()?,
        })
        .filter(Self::is_on_earth)
    }
}

#[derive(Default)]
pub(super) struct Alerts {
    /// With when it is sent next.
    own: Option<(Alert, Instant)>,
    /// Who has acknowledged the alert or, once that is cancelled, the cancel.
    acknowledged: BTreeSet<MemberId>,
    cancel: Repeat,
    /// With when each is forgotten.
    others: BTreeMap<MemberId, (Alert, Instant)>,
}

impl Alerts {
    pub fn raise(
        &mut self,
        node: &mut Node,
        location: Option<Location>,
        now: Instant,
    ) -> Result<(), Refusal> {
        if location.is_some_and(|location| !location.is_on_earth()) {
            return Err(Refusal::BadLocation);
        }
        // The element may not be empty.
        let organisation = node.config.organisation.clone();
        let alert = Alert {
            user: node.config.user.clone(),
            organisation: organisation.unwrap_or_else(|| node.group.to_string()),
            location,
        };
        node.tell(Event::Alert(alert.clone()));
        if self.own.replace((alert, now)).is_none() {
            self.acknowledged.clear();
        }
        self.cancel = Repeat::default();
        self.on_timeout(node, now);
        Ok(())
    }

    /// Says whether there was an alert to cancel.
    pub fn cancel(&mut self, node: &mut Node, now: Instant) -> bool {
        let Some((Alert { user, .. }, _)) = self.own.take() else {
            return false;
        };
        self.acknowledged.clear();
        self.cancel = Repeat::start(node, Body::AlertCancel(parties(node, &user)), now);
        node.tell(Event::AlertEnded {
            user,
            cancelled: true,
        });
        true
    }

    /// Gives `None` for a message that is ignored.
    pub fn receive(&mut self, node: &mut Node, body: &Body, now: Instant) -> Option<()> {
        match body {
            Body::Alert {
                originator,
                organisation,
                location,
            } => {
                let organisation = &organisation[..organisation.floor_char_boundary(MAX_ID_BYTES)];
                let alert = Alert {
                    user: node.peer(originator)?,
                    organisation: organisation.replace(char::is_control, " "),
                    location: location.as_deref().and_then(Location::decode),
                };
                self.on_alert(node, alert, now);
            }
            Body::AlertCancel(it) => {
                let (user, sender) = (node.peer(&it.originator)?, node.peer(&it.sender)?);
                node.may_cancel(&sender, &user)
                    .then(|| self.others.remove(&user))??;
                node.send(Body::AlertCancelAck(parties(node, &user)));
                node.tell(Event::AlertEnded {
                    user,
                    cancelled: true,
                });
            }
            Body::AlertAck(it) if self.own.is_some() => {
                let user = self.new_acknowledger(node, it)?;
                node.tell(Event::AlertAcknowledged { user });
            }
            Body::AlertCancelAck(it) if self.cancel.deadline().is_some() => {
                let user = self.new_acknowledger(node, it)?;
                node.tell(Event::AlertCancelAcknowledged { user });
            }
            _ => return None,
        }
        Some(())
    }

    fn on_alert(&mut self, node: &mut Node, alert: Alert, now: Instant) {
        let known = self
            .others
            .insert(alert.user.clone(), (alert.clone(), now + FORGET));
        if known.is_none_or(|(known, _)| known != alert) {
            node.send(Body::AlertAck(parties(node, &alert.user)));
            node.tell(Event::Alert(alert));
        }
        // The stalest gives way, so that a full table hides no new alert.
        if self.others.len() > MAX_PEERS
            && let Some((_, until)) = self.others.values_mut().min_by_key(|(_, until)| *until)
        {
            *until = now;
            self.on_timeout(node, now);
        }
    }

    fn new_acknowledger(&mut self, node: &Node, parties: &Parties) -> Option<MemberId> {
        let user = node.peer(&parties.sender)?;
        let new = parties.originator == node.config.user.as_str()
            && self.acknowledged.len() < MAX_PEERS
            && self.acknowledged.insert(user.clone());
        new.then_some(user)
    }

    pub fn on_timeout(&mut self, node: &mut Node, now: Instant) {
        if let Some((alert, next)) = self.own.as_mut().filter(|(_, next)| *next <= now) {
            *next = now + REPEAT;
            node.send(Body::Alert {
                originator: alert.user.to_string(),
                organisation: alert.organisation.clone(),
                location: alert.location.map(Location::encode),
            });
        }
        self.cancel.on_timeout(node, now);
        for (user, _) in self.others.extract_if(.., |_, (_, until)| *until <= now) {
            node.tell(Event::AlertEnded {
                user,
                cancelled: false,
            });
        }
    }

    fn all(&self) -> impl Iterator<Item = &(Alert, Instant)> {
        self.own.iter().chain(self.others.values())
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.all()
            .map(|(_, at)| *at)
            .chain(self.cancel.deadline())
            .min()
    }

    pub fn in_force(&self) -> Vec<Alert> {
        self.all().map(|(alert, _)| alert.clone()).collect()
    }

    pub fn acknowledged_by(&self) -> Vec<MemberId> {
        self.own
            .iter()
            .flat_map(|_| &self.acknowledged)
            .cloned()
            .collect()
    }
}

fn parties(node: &Node, originator: &MemberId) -> Parties {
    Parties {
        originator: originator.to_string(),
        sender: node.config.user.to_string(),
    }
}
