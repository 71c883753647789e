//! Serves recipients: their lists, downloads and answers, and the announcements and purges.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{FutureExt, OptionFuture};
use futures_util::stream::{self, Stream, StreamExt};
use serde_json::json;
use tokio::task::yield_now;
use tokio::time::sleep;

use super::disk::{OffThread, off_thread};
use super::sharing::DataEvent;
use super::view::{DataItem, DeferredList, LISTED_EXPIRED};
use super::{DataRefusal, MAX_DOWNLOADS, Node, Subject, no_user, now, to_the_end, write_behind};
use crate::config::{Fault, MemberId};
use crate::data::{Answer, Content, Item, ItemId};
use crate::store::{Batch, Store};

const READ_BYTES: u64 = 128 << 10;
const ANNOUNCED_ITEMS: usize = 20;
/// Between two users' announcements, so that many do not crowd other events out of the log.
const ANNOUNCE_PAUSE: Duration = Duration::from_millis(1);
const PURGE_INTERVAL: Duration = Duration::from_millis(500);

impl Node {
    /// The deferred list of 7.6.2.5, a page at a time.
    pub fn deferred_list(
        &self,
        user: &MemberId,
        after: Option<ItemId>,
    ) -> Result<DeferredList, DataRefusal> {
        let is_known = self.profile(user).is_some();
        let ledger = self.data().ledger();
        let missed = ledger.missed(user).take(LISTED_EXPIRED);
        let expired: Vec<_> = missed
            .map(|item| DataItem::reference(item, false))
            .collect();
        if !is_known && expired.is_empty() && ledger.deferred_count(user) == 0 {
            return Err(no_user("user", user));
        }
        let waiting = ledger.deferred(user, after);
        let items = waiting.map(|(item, deferred)| DataItem::whole(item, deferred));
        Ok(DeferredList::page(items, expired))
    }

    pub fn deferred_item(&self, user: &MemberId, id: ItemId) -> Result<Arc<Item>, DataRefusal> {
        Ok(self.data().ledger().find(user, id)?.clone())
    }

    /// The bytes in `range`, which lies within the item. A purge does not cut them short.
    pub async fn download(
        &self,
        item: &Item,
        range: Range<u64>,
    ) -> Result<impl Stream<Item = io::Result<Bytes>> + use<>, DataRefusal> {
        if let Content::Message { text } = &item.content {
            let part = &text.as_bytes()[range.start as usize..range.end as usize];
            return Ok(stream::iter([Ok(Bytes::copy_from_slice(part))]).left_stream());
        }
        let unavailable =
            |field, cause: String, fix| DataRefusal::Unavailable(Fault::new(field, cause, fix));
        let place = (self.data().downloads.clone().try_acquire_owned()).map_err(|_| {
            let cause = format!("{MAX_DOWNLOADS} downloads are running");
            unavailable("id", cause, "try again later")
        })?;
        let (files, id) = (self.data_store()?.files(), item.id);
        let file = (OffThread::open(move || files.open(id)).await).map_err(|error| {
            let cause = format!("the file cannot be read: {error}");
            unavailable("store", cause, "check the store's disk, then try again")
        })?;
        let pieces = stream::try_unfold(
            (file, range, place, self.data().pace.clone()),
            |(mut file, rest, place, pace)| async move {
                if rest.is_empty() {
                    return Ok(None);
                }
                let (start, end) = (rest.start, rest.end.min(rest.start + READ_BYTES));
                pace.wait(end - start).await;
                // Allocated here, where it is freed, so that idle threads hold on to no memory.
                let mut piece = vec![0; (end - start) as usize];
                let read =
                    move |file: &mut File| file.read_exact_at(&mut piece, start).map(|()| piece);
                let piece = Bytes::from(file.run(read).await?);
                Ok(Some((piece, (file, end..rest.end, place, pace))))
            },
        );
        Ok(pieces.right_stream())
    }

    pub async fn answer_item(
        self: &Arc<Self>,
        user: MemberId,
        id: ItemId,
        answer: Answer,
    ) -> Result<(), DataRefusal> {
        let node = self.clone();
        to_the_end(async move {
            let (store, data) = (node.data_store()?, node.data());
            let _claim = data.claim(Subject::Delivery(id, user.clone())).await;
            data.ledger().check(&user, id, answer)?;
            let mut batch = Batch::default();
            match answer {
                Answer::Defer => batch.put_delivery(id, &user, true),
                Answer::Confirm | Answer::Refuse => batch.remove_delivery(id, &user),
            }
            store.write(batch).await?;
            let ended = data.ledger().answer(&user, id, answer, now());
            if let Some(ended) = ended {
                purge(store, &ended.item).await;
            }
            Ok(())
        })
        .await
    }

    /// Purges and announces for as long as the runtime lives.
    pub async fn attend_data(&self) {
        tokio::join!(self.keep_purging(), self.keep_announcing());
    }

    async fn keep_purging(&self) {
        let Some(store) = self.durable().store() else {
            return;
        };
        loop {
            while self.expire_next(store) || self.forget_next(store) {
                yield_now().await;
            }
            sleep(PURGE_INTERVAL).await;
        }
    }

    fn expire_next(&self, store: &Store) -> bool {
        let Some(expired) = self.data().ledger().expire_next(now()) else {
            return false;
        };
        drop(purge(store, &expired.item));
        let (item, users) = (&expired.item, Vec::from_iter(expired.waiting.into_keys()));
        let (group, view) = (
            item.envelope.target.group(),
            DataItem::reference(item, false),
        );
        self.tell(&users, DataEvent::Expired, group, view);
        true
    }

    fn forget_next(&self, store: &Store) -> bool {
        let Some(id) = self.data().ledger().forget_next(now()) else {
            return false;
        };
        let mut batch = Batch::default();
        batch.remove_item(id);
        write_behind(store, batch);
        true
    }

    async fn keep_announcing(&self) {
        loop {
            let period = Duration::from_secs(self.data().ledger().settings().announce_s);
            sleep(period).await;
            let mut last = None;
            while let Some(user) = self.announce_next(last.as_ref()) {
                last = Some(user);
                sleep(ANNOUNCE_PAUSE).await;
            }
        }
    }

    /// The MCData indication of 7.6.2.1.2, to the user that follows `last`.
    fn announce_next(&self, last: Option<&MemberId>) -> Option<MemberId> {
        let ledger = self.data().ledger();
        let user = ledger.next_recipient(last)?;
        let items: Vec<_> = (ledger.deferred(&user, None).take(ANNOUNCED_ITEMS))
            .map(|(item, deferred)| DataItem::reference(item, deferred))
            .collect();
        let data = json!({ "count": ledger.deferred_count(&user), "items": items });
        self.tell(std::slice::from_ref(&user), DataEvent::Deferred, None, data);
        Some(user)
    }
}

/// Starts removing an ended item's text or file, and resolves when the file is gone.
fn purge(store: &Store, item: &Item) -> impl Future<Output = ()> + use<> {
    let mut batch = Batch::default();
    batch.put_item(item);
    write_behind(store, batch);
    let (files, id) = (store.files(), item.id);
    let removal = (item.content.is_file()).then(|| off_thread(move || files.remove(id)));
    OptionFuture::from(removal).map(drop)
}
