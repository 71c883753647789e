//! The log of changes of state that `/v1/events` reports.
//!
//! All readers share one bounded log and each keeps only its place in it, so publishing never
//! waits for a reader. One whose place has left the log is told so.

#[cfg(test)]
mod tests;

use std::collections::{HashMap, VecDeque};
use std::fmt;
use std::str::FromStr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant, SystemTime};

use serde::Serialize;
use serde_json::{Map, Value, json};
use tokio::sync::Notify;

use crate::config::{GroupId, MemberId};

pub(crate) const MAX_READERS: usize = 256;
/// Readers of one user's events count apart, so that users cannot lock the operator out.
pub(crate) const MAX_USER_READERS: usize = 512;
pub(crate) const MAX_READERS_OF_A_USER: usize = 8;
const MAX_EVENTS: usize = 16_384;
const MAX_BYTES: usize = 8 << 20;
/// How long events are still kept after the last reader has left, for it to come back.
const RESUME_WINDOW: Duration = Duration::from_secs(600);
/// The most events in one read, which bounds what a stalled connection holds.
const BATCH: usize = 64;

/// A place in the log: the number of events so far, in one run of the relay.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct EventId {
    run: u64,
    serial: u64,
}

impl fmt::Display for EventId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}-{}", self.run, self.serial)
    }
}

impl FromStr for EventId {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let (run, serial) = text.split_once('-').ok_or(())?;
        Ok(Self {
            run: u64::from_str_radix(run, 16).map_err(drop)?,
            serial: serial.parse().map_err(drop)?,
        })
    }
}

#[derive(Debug)]
pub(crate) struct Entry {
    pub id: EventId,
    pub name: &'static str,
    /// One line.
    pub json: String,
    group: Option<GroupId>,
    audience: Audience,
}

/// Whose event it is, besides the operator's.
#[derive(Debug)]
enum Audience {
    /// The members of its group, if it has one.
    Group,
    /// Sorted.
    Users(Box<[MemberId]>),
}

impl Entry {
    /// The group whose members it is for, unless it is for users by name.
    pub fn for_members_of(&self) -> Option<&GroupId> {
        (self.group.as_ref()).filter(|_| matches!(self.audience, Audience::Group))
    }

    fn bytes(&self) -> usize {
        match &self.audience {
            Audience::Group => self.json.len(),
            Audience::Users(users) => self.json.len() + size_of_val(&**users),
        }
    }

    fn new(
        id: EventId,
        name: &'static str,
        group: Option<&GroupId>,
        member: Option<&MemberId>,
        data: impl Serialize,
    ) -> Self {
        let mut object = match serde_json::to_value(data) {
            Ok(Value::Object(object)) => object,
            Ok(Value::Null) | Err(_) => Map::new(),
            Ok(other) => Map::from_iter([("data".into(), other)]),
        };
        let time = humantime::format_rfc3339_millis(SystemTime::now().max(SystemTime::UNIX_EPOCH));
        object.insert("type".into(), name.into());
        object.insert("time".into(), time.to_string().into());
        object.extend(group.map(|id| ("group".into(), id.as_str().into())));
        object.extend(member.map(|id| ("member".into(), id.as_str().into())));
        Self {
            id,
            name,
            json: Value::Object(object).to_string(),
            group: group.cloned(),
            audience: member.map_or(Audience::Group, |id| Audience::Users([id.clone()].into())),
        }
    }
}

/// Which events a reader wants.
#[derive(Default)]
pub(crate) struct Filter {
    pub group: Option<GroupId>,
    /// Only this user's events, and those [for the members](Entry::for_members_of) of any group.
    /// The log does not know who the members are.
    pub user: Option<MemberId>,
}

impl Filter {
    fn passes(&self, entry: &Entry) -> bool {
        let is_for_user = match (&self.user, &entry.audience) {
            (None, _) => true,
            (Some(_), Audience::Group) => entry.group.is_some(),
            (Some(user), Audience::Users(users)) => users.binary_search(user).is_ok(),
        };
        is_for_user && (self.group.is_none() || self.group == entry.group)
    }
}

#[derive(Clone, Default)]
pub(crate) struct Events(Arc<Shared>);

#[derive(Default)]
struct Shared {
    log: Mutex<Log>,
    grown: Notify,
}

struct Log {
    /// The latest events, without gaps, up to `newest`.
    entries: VecDeque<Arc<Entry>>,
    bytes: usize,
    newest: EventId,
    readers: usize,
    /// How many of `readers` follow each user.
    user_readers: HashMap<MemberId, usize>,
    last_left: Option<Instant>,
}

impl Default for Log {
    fn default() -> Self {
        Self {
            entries: VecDeque::new(),
            bytes: 0,
            newest: EventId {
                run: fastrand::u64(..),
                serial: 0,
            },
            readers: 0,
            user_readers: HashMap::new(),
            last_left: None,
        }
    }
}

impl Log {
    fn is_wanted(&self) -> bool {
        self.readers > 0
            || self
                .last_left
                .is_some_and(|at| at.elapsed() < RESUME_WINDOW)
    }

    /// The earliest place from which nothing is missing.
    fn start(&self) -> EventId {
        EventId {
            serial: self.newest.serial - self.entries.len() as u64,
            ..self.newest
        }
    }
}

impl Events {
    fn log(&self) -> MutexGuard<'_, Log> {
        self.0.log.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Reports an event. The keys of `data` join `type`, `time`, `group` and `member`, and must
    /// not use those names for anything else. With nobody to read it, the event is only counted.
    pub fn publish(
        &self,
        name: &'static str,
        group: Option<&GroupId>,
        member: Option<&MemberId>,
        data: impl Serialize,
    ) {
        self.append(|id| Entry::new(id, name, group, member, data));
    }

    /// Reports an event that is for `users` and the operator alone. If it is for one user, that is
    /// its `member`.
    pub fn publish_to(
        &self,
        users: &[MemberId],
        name: &'static str,
        group: Option<&GroupId>,
        data: impl Serialize,
    ) {
        self.append(|id| {
            let member = users.first().filter(|_| users.len() == 1);
            let mut users: Box<[_]> = users.into();
            users.sort_unstable();
            Entry {
                audience: Audience::Users(users),
                ..Entry::new(id, name, group, member, data)
            }
        });
    }

    fn append(&self, entry: impl FnOnce(EventId) -> Entry) {
        let log = &mut *self.log();
        log.newest.serial += 1;
        if !log.is_wanted() {
            (log.entries, log.bytes, log.last_left) = (VecDeque::new(), 0, None);
            return;
        }
        let entry = entry(log.newest);
        log.bytes += entry.bytes();
        log.entries.push_back(Arc::new(entry));
        while (log.entries.len() > MAX_EVENTS || log.bytes > MAX_BYTES)
            && let Some(oldest) = log.entries.pop_front()
        {
            log.bytes -= oldest.bytes();
        }
        self.0.grown.notify_waiters();
    }

    /// A reader of what follows `after`, or of what is yet to come. `None` if there are too many.
    pub fn reader(&self, after: Option<EventId>, filter: Filter) -> Option<Reader> {
        let mut log = self.log();
        let of_users: usize = log.user_readers.values().sum();
        match &filter.user {
            None if log.readers - of_users == MAX_READERS => return None,
            None => {}
            Some(_) if of_users == MAX_USER_READERS => return None,
            Some(user) => match log.user_readers.entry(user.clone()).or_default() {
                &mut MAX_READERS_OF_A_USER => return None,
                count => *count += 1,
            },
        }
        log.readers += 1;
        Some(Reader {
            events: self.clone(),
            place: after.unwrap_or(log.newest),
            filter,
        })
    }
}

pub(crate) struct Reader {
    events: Events,
    place: EventId,
    filter: Filter,
}

impl Reader {
    /// Where to resume. It also moves past events that the filter holds back.
    pub fn place(&self) -> EventId {
        self.place
    }

    /// Waits for the next events. Cancelling it loses none.
    pub async fn next(&mut self) -> Vec<Arc<Entry>> {
        let shared = self.events.0.clone();
        loop {
            let grown = shared.grown.notified();
            let entries = self.take();
            if !entries.is_empty() {
                return entries;
            }
            grown.await;
        }
    }

    fn take(&mut self) -> Vec<Arc<Entry>> {
        let log = self.events.log();
        let start = log.start();
        let gap = if self.place.run != start.run || self.place.serial > log.newest.serial {
            Some(json!({ "reason": "restart" }))
        } else {
            let count = start.serial.saturating_sub(self.place.serial);
            (count > 0).then(|| json!({ "reason": "behind", "count": count }))
        };
        let mut taken = Vec::new();
        if let Some(gap) = gap {
            self.place = start;
            taken.push(Arc::new(Entry::new(start, "missed", None, None, gap)));
        }
        let read = (self.place.serial - start.serial) as usize;
        for entry in log.entries.range(read..) {
            if taken.len() == BATCH {
                break;
            }
            self.place = entry.id;
            if self.filter.passes(entry) {
                taken.push(entry.clone());
            }
        }
        taken
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        let mut log = self.events.log();
        log.readers -= 1;
        if let Some(user) = &self.filter.user
            && let Some(count @ 2..) = log.user_readers.remove(user)
        {
            log.user_readers.insert(user.clone(), count - 1);
        }
        log.last_left = Some(Instant::now());
    }
}
