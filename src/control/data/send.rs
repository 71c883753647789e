//! Takes in messages and files.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use serde_json::json;
use tokio::sync::SemaphorePermit;
use tokio::time::{Instant, timeout_at};

use super::disk::{OffThread, off_thread};
use super::pace::Pace;
use super::sharing::DataEvent;
use super::view::DataItem;
use super::{DataRefusal, Node, no_user, now, to_the_end};
use crate::config::{Fault, MemberId};
use crate::data::{
    Audience, Content, Envelope, Indication, Item, ItemId, Kind, Rejection, Sender, Share, Target,
};
use crate::store::{Batch, Incoming, WriteError};

/// How much of an upload is gathered for one write.
const WRITE_BYTES: usize = 256 << 10;
/// An upload that sends nothing for this long gives up its place.
const STALL: Duration = Duration::from_secs(60);

/// Data that is on the disk.
pub(crate) struct Sent {
    pub item: Arc<Item>,
    /// The item is that of an earlier request with the same transaction.
    pub is_repeat: bool,
    pub was_queued: bool,
}

impl Sent {
    fn repeat(item: Arc<Item>) -> Self {
        Self {
            item,
            is_repeat: true,
            was_queued: false,
        }
    }
}

pub(crate) struct Upload<B> {
    pub name: String,
    pub mandatory: bool,
    /// What the request says its size is.
    pub announced: Option<u64>,
    /// The sender holds the body back until it is asked for.
    pub awaits_continue: bool,
    pub body: B,
}

/// Room in the store for a request on its way in.
struct Reservation {
    node: Arc<Node>,
    id: ItemId,
    share: Share,
}

impl Reservation {
    fn new(node: &Arc<Node>, share: Share) -> Result<Self, DataRefusal> {
        let place = node.place_in_cluster();
        let mut ledger = node.data().ledger();
        ledger.reserve(None, &share)?;
        let (node, id) = (node.clone(), ledger.next_id(now(), place));
        Ok(Self { node, id, share })
    }

    fn change(&mut self, change: impl FnOnce(&mut Share)) -> Result<(), DataRefusal> {
        let mut wanted = self.share.clone();
        change(&mut wanted);
        (self.node.data().ledger()).reserve(Some(&self.share), &wanted)?;
        self.share = wanted;
        Ok(())
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.node.data().ledger().release(&self.share);
    }
}

/// Reads a body within its sender's limits.
struct Intake<'a, B> {
    body: B,
    sender: &'a Sender,
    target: &'a Target,
    deadline: Instant,
    size: u64,
}

impl<'a, B: Stream<Item = Result<Bytes, E>> + Unpin, E: Display> Intake<'a, B> {
    fn new(body: B, sender: &'a Sender, target: &'a Target) -> Self {
        Self {
            body,
            sender,
            target,
            deadline: Instant::now() + sender.max_time,
            size: 0,
        }
    }

    async fn next(&mut self) -> Result<Option<Bytes>, DataRefusal> {
        let next = timeout_at(self.deadline.min(Instant::now() + STALL), self.body.next()).await;
        if Instant::now() >= self.deadline {
            return Err(self.sender.out_of_time(self.target).into());
        }
        let next = next.map_err(|_| Rejection::stalled(self.target, STALL))?;
        let piece = next.transpose().map_err(|error| {
            let cause = format!("cannot be read: {error}");
            DataRefusal::Broken(Fault::new("body", cause, "send the file again"))
        })?;
        self.size += piece.as_ref().map_or(0, |piece| piece.len() as u64);
        (self.sender).check_size(self.target, Kind::File, self.size)?;
        Ok(piece)
    }

    async fn copy_to(
        &mut self,
        file: &mut OffThread<Incoming>,
        room: &mut Reservation,
        pace: &Pace,
    ) -> Result<(), DataRefusal> {
        let mut gathered = Vec::with_capacity(WRITE_BYTES);
        loop {
            let piece = self.next().await?;
            if self.size > room.share.file_bytes {
                room.change(|share| share.file_bytes = self.size)?;
            }
            if (piece.as_ref()).is_none_or(|piece| gathered.len() + piece.len() > WRITE_BYTES) {
                pace.wait(gathered.len() as u64).await;
                let write = |file: &mut Incoming| file.append(&gathered).map(|()| gathered);
                gathered = file.run(write).await?;
                gathered.clear();
            }
            match piece {
                Some(piece) => gathered.extend_from_slice(&piece),
                None => return Ok(()),
            }
        }
    }
}

impl Node {
    pub async fn send_message(
        self: &Arc<Self>,
        envelope: &Envelope,
        text: String,
    ) -> Result<Sent, DataRefusal> {
        let sent = to_the_end(self.clone().take_message(envelope.clone(), text)).await;
        sent.inspect_err(|refusal| self.report(envelope, refusal))
    }

    pub async fn send_file<E: Display>(
        self: &Arc<Self>,
        envelope: &Envelope,
        upload: Upload<impl Stream<Item = Result<Bytes, E>> + Unpin>,
    ) -> Result<Sent, DataRefusal> {
        let sent = self.take_file(envelope, upload).await;
        sent.inspect_err(|refusal| self.report(envelope, refusal))
    }

    async fn take_message(
        self: Arc<Self>,
        envelope: Envelope,
        text: String,
    ) -> Result<Sent, DataRefusal> {
        self.data_store()?;
        let (_claim, first) = self.claim_transaction(&envelope).await?;
        // The text is let go of once nobody waits for it.
        let is_same = |first: &Content| matches!(first, Content::Message { text: first } if first.is_empty() || *first == text);
        if let Some(original) = original(first, &envelope, is_same)? {
            return Ok(Sent::repeat(original));
        }
        let recipients = self.authorise(&envelope, Kind::Message, text.len() as u64)?;
        let share = Share {
            from: envelope.from.clone(),
            text_bytes: text.len() as u64,
            file_bytes: 0,
            deliveries: recipients.len(),
        };
        let room = Reservation::new(&self, share)?;
        (self.deliver(room, envelope, Content::Message { text }, &recipients)).await
    }

    async fn take_file<E: Display>(
        self: &Arc<Self>,
        envelope: &Envelope,
        upload: Upload<impl Stream<Item = Result<Bytes, E>> + Unpin>,
    ) -> Result<Sent, DataRefusal> {
        let (files, sender) = (self.data_store()?.files(), self.sender(&envelope.from));
        let announced = upload.announced;
        let is_same =
            |first: &Content| first.is_file() && announced.is_none_or(|size| size == first.size());
        let (first, _) = self.first_use(envelope).await;
        if let Some(original) = original(first, envelope, is_same)? {
            // Most clients read no reply until they have sent everything.
            let mut intake = Intake::new(upload.body, &sender, &envelope.target);
            while !upload.awaits_continue && matches!(intake.next().await, Ok(Some(_))) {}
            return Ok(Sent::repeat(original));
        }
        let announced = announced.unwrap_or(0);
        let share = Share {
            from: envelope.from.clone(),
            text_bytes: 0,
            file_bytes: announced,
            deliveries: self.authorise(envelope, Kind::File, announced)?.len(),
        };
        let mut room = Reservation::new(self, share)?;
        let (_place, was_queued) = self.place_for(envelope).await?;
        let id = room.id;
        let mut file = OffThread::open(move || files.create(id)).await?;
        let mut intake = Intake::new(upload.body, &sender, &envelope.target);
        if let Err(refusal) = intake
            .copy_to(&mut file, &mut room, &self.data().pace)
            .await
        {
            file.close().await;
            return Err(refusal);
        }
        let (node, envelope, size) = (self.clone(), envelope.clone(), intake.size);
        let (name, mandatory) = (upload.name, upload.mandatory);
        to_the_end(async move {
            let files = node.data_store()?.files();
            let sha256 = file.run(Incoming::finish).await?;
            let content = Content::File {
                name,
                size,
                sha256,
                mandatory,
            };
            let sent = node.deliver_file(room, envelope, content).await;
            if !sent.as_ref().is_ok_and(|sent| !sent.is_repeat) {
                off_thread(move || files.remove(id)).await;
            }
            sent.map(|sent| Sent { was_queued, ..sent })
        })
        .await
    }

    /// Two uploads of one transaction may run side by side, since the first may be on a link that
    /// has died. The one that is complete first counts.
    async fn deliver_file(
        &self,
        mut room: Reservation,
        envelope: Envelope,
        content: Content,
    ) -> Result<Sent, DataRefusal> {
        let (_claim, first) = self.claim_transaction(&envelope).await?;
        let is_same = |first: &Content| first.is_file() && first.size() == content.size();
        if let Some(original) = original(first, &envelope, is_same)? {
            return Ok(Sent::repeat(original));
        }
        // Permissions and affiliations may have changed during the upload.
        let recipients = self.authorise(&envelope, Kind::File, content.size())?;
        room.change(|share| share.deliveries = recipients.len())?;
        self.deliver(room, envelope, content, &recipients).await
    }

    async fn deliver(
        &self,
        room: Reservation,
        envelope: Envelope,
        content: Content,
        recipients: &[MemberId],
    ) -> Result<Sent, DataRefusal> {
        let record = (self.data().ledger()).draft(room.id, envelope, content, recipients, now());
        let (item, mut batch) = (record.item.clone(), Batch::default());
        batch.put_item(&item);
        for user in recipients {
            batch.put_delivery(item.id, user, false);
        }
        self.data_store()?.write(batch).await?;
        drop(room);
        self.data().ledger().insert(record);
        let event = match item.content {
            Content::Message { .. } => DataEvent::Message,
            Content::File { .. } => DataEvent::File,
        };
        let (group, view) = (item.envelope.target.group(), DataItem::whole(&item, false));
        self.tell(recipients, event, group, view);
        Ok(Sent {
            item,
            is_repeat: false,
            was_queued: false,
        })
    }

    /// A stranger may do nothing.
    fn sender(&self, user: &MemberId) -> Sender {
        self.profile(user)
            .map_or_else(Sender::default, |profile| Sender {
                may_send: profile.may_send_data,
                max_message_bytes: profile.max_short_data_bytes,
                max_file_bytes: profile.max_file_bytes,
                max_time: Duration::from_secs(profile.max_transmit_s),
                active_aliases: profile.active_aliases,
            })
    }

    /// Applies transmission control, and returns the recipients.
    fn authorise(
        &self,
        envelope: &Envelope,
        kind: Kind,
        bytes: u64,
    ) -> Result<Vec<MemberId>, DataRefusal> {
        let sender = self.sender(&envelope.from);
        sender.check_permission(envelope)?;
        sender.check_size(&envelope.target, kind, bytes)?;
        let audience = match &envelope.target {
            Target::User(user) if self.profile(user).is_none() => return Err(no_user("to", user)),
            Target::User(user) => Audience::User(user.clone()),
            Target::Group(group) => {
                let group = self.data_group(group).map_err(DataRefusal::Other)?;
                Audience::Group {
                    lossless: group.lossless,
                    members: group.members,
                }
            }
        };
        Ok(audience.recipients(&envelope.from)?)
    }

    /// A place among the uploads that run, and whether it had to be waited for.
    async fn place_for(
        &self,
        envelope: &Envelope,
    ) -> Result<(SemaphorePermit<'_>, bool), DataRefusal> {
        let data = self.data();
        if let Ok(place) = data.uploads.try_acquire() {
            return Ok((place, false));
        }
        let Ok(_in_queue) = data.queue.try_acquire() else {
            let cause = "cannot wait its turn: `max_queued_transfers` under [data] is reached";
            let fault = Fault::new("body", cause, "send the file again later");
            return Err(DataRefusal::Unavailable(fault));
        };
        self.indicate(envelope, Indication::Queued, None);
        let place = data.uploads.acquire().await;
        Ok((place.map_err(|_| WriteError::Stopped)?, true))
    }

    fn report(&self, envelope: &Envelope, refusal: &DataRefusal) {
        if let DataRefusal::Rejected(rejection) = refusal {
            self.indicate(envelope, rejection.indication, Some(rejection.warning_code));
        }
    }

    /// The MCData control indication of 7.6.2.1.1.
    fn indicate(&self, envelope: &Envelope, indication: Indication, warning_code: Option<u16>) {
        let data = json!({
            "indication": indication,
            "warning_code": warning_code,
            "conversation": envelope.conversation,
            "transaction": envelope.transaction,
        });
        let (sender, group) = (
            std::slice::from_ref(&envelope.from),
            envelope.target.group(),
        );
        self.tell(sender, DataEvent::Control, group, data);
    }
}

/// The item that this repeats. Other data under its transaction is refused, since taking it for
/// a repeat would acknowledge what is never delivered.
fn original(
    first: Option<Arc<Item>>,
    envelope: &Envelope,
    is_same: impl FnOnce(&Content) -> bool,
) -> Result<Option<Arc<Item>>, DataRefusal> {
    match first {
        Some(first) if first.envelope.target != envelope.target || !is_same(&first.content) => {
            let cause = "has been used by this sender for other data or another recipient";
            Err(DataRefusal::Reused(Fault::new(
                "transaction",
                cause,
                "give each message and file its own",
            )))
        }
        original => Ok(original),
    }
}
