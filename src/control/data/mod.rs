//! Drives MCData. New data and recipients' answers are stored before they take effect. A purge
//! takes effect first, so that it works on a full disk; the next start would arrive at it again.

mod disk;
mod pace;
mod receive;
mod send;
mod sharing;
mod view;

use std::collections::{BTreeMap, HashSet};
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::SystemTime;

use tokio::sync::{Notify, Semaphore};
use tracing::error;

use super::{Node, Refusal};
use crate::config::{DataSettings, Fault, MemberId, Reference};
use crate::data::{Full, ItemId, Ledger, Moment, Record, Rejection, Unanswerable};
use crate::store::{Batch, Store, WriteError};

pub(crate) use send::{Sent, Upload};
pub(crate) use sharing::{DataNotice, DataQuestion};
pub(crate) use view::DeferredList;

const MAX_DOWNLOADS: usize = 256;

/// Why data was not taken or not given. Nothing has changed.
#[derive(Debug)]
pub(crate) enum DataRefusal {
    Rejected(Rejection),
    Unanswerable(Unanswerable),
    NoUser(Fault),
    Full(Fault),
    /// The relay cannot do it now, or not as it is configured.
    Unavailable(Fault),
    /// The request's body ended early.
    Broken(Fault),
    /// The transaction is that of other data.
    Reused(Fault),
    Other(Refusal),
}

impl From<Rejection> for DataRefusal {
    fn from(rejection: Rejection) -> Self {
        Self::Rejected(rejection)
    }
}

impl From<Unanswerable> for DataRefusal {
    fn from(why: Unanswerable) -> Self {
        Self::Unanswerable(why)
    }
}

impl From<Full> for DataRefusal {
    fn from(Full(fault): Full) -> Self {
        Self::Full(fault)
    }
}

impl From<WriteError> for DataRefusal {
    fn from(error: WriteError) -> Self {
        Self::Other(error.into())
    }
}

impl From<io::Error> for DataRefusal {
    fn from(error: io::Error) -> Self {
        WriteError::from(error).into()
    }
}

fn no_user(field: &str, user: &MemberId) -> DataRefusal {
    let cause = format!("there is no user {:?}", user.as_str());
    let fix = "check the identifier: a user has a profile, or is a member of a group";
    DataRefusal::NoUser(Fault::new(field, cause, fix))
}

/// What only one request at a time may be storing.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Subject {
    Transaction((MemberId, Reference)),
    Delivery(ItemId, MemberId),
}

pub(crate) struct Data {
    /// Only the control thread takes these locks, and never across an `await`.
    ledger: Mutex<Ledger>,
    claimed: Mutex<HashSet<Subject>>,
    unclaimed: Notify,
    uploads: Semaphore,
    queue: Semaphore,
    downloads: Arc<Semaphore>,
    pace: pace::Pace,
}

struct Claim<'a>(&'a Data, Subject);

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.0.claimed().remove(&self.1);
        self.0.unclaimed.notify_waiters();
    }
}

fn now() -> Moment {
    SystemTime::now().into()
}

impl Data {
    /// Takes over what the store held at the start, and clears away what a crash has left.
    pub fn open(
        settings: DataSettings,
        store: Option<&Store>,
        records: BTreeMap<ItemId, Record>,
    ) -> io::Result<Self> {
        let data = Self {
            claimed: Mutex::default(),
            unclaimed: Notify::new(),
            uploads: Semaphore::new(settings.max_transfers),
            queue: Semaphore::new(settings.max_queued_transfers),
            downloads: Arc::new(Semaphore::new(MAX_DOWNLOADS)),
            pace: pace::Pace::new(settings.max_transfer_mbps, std::time::Instant::now()),
            ledger: Mutex::new(Ledger::new(settings)),
        };
        if let Some(store) = store {
            restore(&mut data.ledger(), store, records)?;
        }
        Ok(data)
    }

    pub fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.ledger.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn claimed(&self) -> MutexGuard<'_, HashSet<Subject>> {
        self.claimed.lock().unwrap_or_else(PoisonError::into_inner)
    }

    async fn claim(&self, subject: Subject) -> Claim<'_> {
        loop {
            let unclaimed = self.unclaimed.notified();
            if self.claimed().insert(subject.clone()) {
                return Claim(self, subject);
            }
            unclaimed.await;
        }
    }
}

fn restore(
    ledger: &mut Ledger,
    store: &Store,
    records: BTreeMap<ItemId, Record>,
) -> io::Result<()> {
    let is_awaited = |record: &Record| record.item.ended.is_none() && !record.waiting.is_empty();
    let (files, now, mut batch) = (store.files(), now(), Batch::default());
    let sizes = files.sweep(|id| records.get(&id).is_some_and(is_awaited))?;
    for (id, record) in records {
        let (item, is_awaited) = (record.item.clone(), is_awaited(&record));
        let is_whole = !item.content.is_file() || sizes.get(&id) == Some(&item.content.size());
        if is_awaited && !is_whole && now < item.expires {
            // Forgetting its transaction too lets the sender repeat it.
            error!(
                "the file {id} from {:?} is missing from {} or cut short, and cannot be delivered",
                item.envelope.from.as_str(),
                files.directory().display(),
            );
            batch.remove_item(id);
            files.remove(id);
            continue;
        }
        ledger.insert(record);
        if item.ended.is_none() && !is_awaited {
            ledger
                .end(id, now)
                .inspect(|ended| batch.put_item(&ended.item));
        }
    }
    write_behind(store, batch);
    Ok(())
}

fn write_behind(store: &Store, batch: Batch) {
    if !batch.is_empty() {
        drop(store.write(batch));
    }
}

impl Node {
    /// The store, if it can be expected to answer a write.
    fn data_store(&self) -> Result<&Store, DataRefusal> {
        let Some(store) = self.durable().store() else {
            let cause = "messages and files need a store, and this relay has `persist = false`";
            let fix = "remove `persist = false` under [store], and restart the relay";
            return Err(DataRefusal::Unavailable(Fault::new("store", cause, fix)));
        };
        match store.condition().trouble {
            Some(WriteError::Stuck) => Err(WriteError::Stuck.into()),
            _ => Ok(store),
        }
    }
}

/// Runs `work` to its end even if the caller goes away, so that memory and disk stay in step.
async fn to_the_end<T: Send + 'static>(
    work: impl Future<Output = Result<T, DataRefusal>> + Send + 'static,
) -> Result<T, DataRefusal> {
    tokio::spawn(work).await.map_err(|_| WriteError::Stopped)?
}
