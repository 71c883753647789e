//! One link while it is up: frames of JSON, each behind its length in four octets.

use std::collections::HashMap;
use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use bytes::{Buf, Bytes, BytesMut};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore, mpsc, oneshot, watch};
use tokio::time::sleep;

use super::dial::Route;
use super::requests::Pool;
use super::{Mesh, Message, Question, locked};

const HEARTBEAT: Duration = Duration::from_millis(300);
/// Counted and not timed, so that a stall of this node is one beat, however long it lasts.
const SILENT_BEATS: u32 = 5;
/// What may wait to be sent, and what may wait to be handled. A link begins with the calls of all
/// groups.
const QUEUE_BYTES: usize = 64 << 20;

#[derive(Serialize, Deserialize)]
pub(super) enum Frame<M> {
    /// The sender's clock in microseconds, and what it takes the receiver's to be: the last
    /// reading heard, and the time since.
    Beat(u64, Option<u64>),
    Message(M),
    Question(u64, Question),
    Answer(u64, Value),
}

impl Frame<&Message> {
    pub fn encode(&self) -> Bytes {
        let mut frame = vec![0; 4];
        // One that cannot be written arrives cut short, and is counted there as skipped.
        let _ = serde_json::to_writer(&mut frame, self);
        let length = (frame.len() - 4) as u32;
        frame[..4].copy_from_slice(&length.to_be_bytes());
        frame.into()
    }
}

/// What is handled in the order of its arrival.
pub(super) enum Arrival {
    Message(Message),
    Question(u64, Question),
}

/// It takes up room in its queue until it is dropped.
pub(super) type Queued<T> = (T, OwnedSemaphorePermit);

/// Why a link went down.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub(crate) enum Loss {
    #[error("its connection has ended")]
    Closed,
    #[error("nothing is heard from it")]
    Silent,
    #[error("more than {} MiB of messages were waiting", QUEUE_BYTES >> 20)]
    Overflow,
    #[error("what arrived was not authentic")]
    Forged,
    #[error("the node has dialled again")]
    Replaced,
}

impl Loss {
    pub const ALL: [(Self, &str); 5] = [
        (Self::Closed, "closed"),
        (Self::Silent, "silent"),
        (Self::Overflow, "overflow"),
        (Self::Forged, "forged"),
        (Self::Replaced, "replaced"),
    ];
}

impl From<io::Error> for Loss {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::InvalidData => Self::Forged,
            _ => Self::Closed,
        }
    }
}

pub(super) struct Link {
    outbox: mpsc::UnboundedSender<Queued<Bytes>>,
    room: Arc<Semaphore>,
    overflowed: Notify,
    is_down: watch::Sender<bool>,
    is_heard: AtomicBool,
    started: Instant,
    beats: Mutex<Beats>,
    last_question: AtomicU64,
    asked: Mutex<HashMap<u64, oneshot::Sender<Value>>>,
    pub pool: Pool,
}

#[derive(Default)]
struct Beats {
    /// The peer's clock, and when that was heard.
    last: Option<(u64, Instant)>,
    round_trip: Option<Duration>,
}

fn take_room(room: &Arc<Semaphore>, bytes: usize) -> Option<OwnedSemaphorePermit> {
    (room.clone().try_acquire_many_owned(bytes.try_into().ok()?)).ok()
}

impl Link {
    pub fn new(route: Option<Route>) -> (Arc<Self>, mpsc::UnboundedReceiver<Queued<Bytes>>) {
        let (outbox, unsent) = mpsc::unbounded_channel();
        let link = Self {
            outbox,
            room: Arc::new(Semaphore::new(QUEUE_BYTES)),
            overflowed: Notify::new(),
            is_down: watch::Sender::new(false),
            is_heard: AtomicBool::new(true),
            started: Instant::now(),
            beats: Mutex::default(),
            last_question: AtomicU64::new(0),
            asked: Mutex::default(),
            pool: Pool::new(route),
        };
        (Arc::new(link), unsent)
    }

    pub fn send(&self, frame: Bytes) {
        match take_room(&self.room, frame.len()) {
            Some(room) => drop(self.outbox.send((frame, room))),
            None => {
                // Nothing may follow a gap.
                self.room.close();
                self.overflowed.notify_one();
            }
        }
    }

    /// The answer fails when the link goes down.
    pub fn ask(&self, question: Question) -> oneshot::Receiver<Value> {
        let (id, (answer, answered)) =
            (self.last_question.fetch_add(1, Relaxed), oneshot::channel());
        locked(&self.asked).insert(id, answer);
        self.send(Frame::Question(id, question).encode());
        answered
    }

    pub fn round_trip(&self) -> Option<Duration> {
        locked(&self.beats).round_trip
    }

    /// Fails all that waits for the peer.
    pub fn close(&self) {
        self.is_down.send_replace(true);
        locked(&self.asked).clear();
    }

    pub fn closed(&self) -> impl Future<Output = ()> + use<> {
        let mut is_down = self.is_down.subscribe();
        async move { drop(is_down.wait_for(|&is_down| is_down).await) }
    }

    /// Carries frames both ways until the link is lost. Heartbeats and answers do not wait for
    /// whoever empties `inbox`.
    pub async fn carry(
        &self,
        mesh: &Mesh,
        stream: impl AsyncRead + AsyncWrite,
        unsent: mpsc::UnboundedReceiver<Queued<Bytes>>,
        inbox: mpsc::UnboundedSender<Queued<Arrival>>,
    ) -> Loss {
        let (reader, writer) = tokio::io::split(stream);
        tokio::select! {
            biased;
            () = self.overflowed.notified() => Loss::Overflow,
            () = self.beat() => Loss::Silent,
            Err(error) = write(writer, unsent) => error.into(),
            Err(loss) = self.read(mesh, reader, inbox) => loss,
        }
    }

    async fn beat(&self) {
        let mut silent = 0;
        while silent < SILENT_BEATS {
            let last = locked(&self.beats).last;
            let echo = last.map(|(clock, heard)| clock.saturating_add(micros_since(heard)));
            self.send(Frame::Beat(micros_since(self.started), echo).encode());
            locked(&self.asked).retain(|_, answer| !answer.is_closed());
            sleep(HEARTBEAT).await;
            let is_heard = self.is_heard.swap(false, Relaxed);
            silent = if is_heard { 0 } else { silent + 1 };
        }
    }

    fn hear_beat(&self, clock: u64, echo: Option<u64>) {
        let round_trip = echo.map(|echo| micros_since(self.started).saturating_sub(echo));
        *locked(&self.beats) = Beats {
            last: Some((clock, Instant::now())),
            round_trip: round_trip.map(Duration::from_micros),
        };
    }

    async fn read(
        &self,
        mesh: &Mesh,
        mut stream: impl AsyncRead + Unpin,
        inbox: mpsc::UnboundedSender<Queued<Arrival>>,
    ) -> Result<(), Loss> {
        let (mut unread, room) = (BytesMut::new(), Arc::new(Semaphore::new(QUEUE_BYTES)));
        loop {
            let Some(frame) = next_frame(&mut unread)? else {
                unread.reserve(4096);
                if stream.read_buf(&mut unread).await? == 0 {
                    return Err(Loss::Closed);
                }
                self.is_heard.store(true, Relaxed);
                continue;
            };
            let arrival = match serde_json::from_slice(&frame) {
                Ok(Frame::Message(message)) => Arrival::Message(message),
                Ok(Frame::Question(id, question)) => Arrival::Question(id, question),
                Ok(Frame::Beat(clock, echo)) => {
                    self.hear_beat(clock, echo);
                    continue;
                }
                Ok(Frame::Answer(id, value)) => {
                    (locked(&self.asked).remove(&id)).map(|answer| answer.send(value));
                    continue;
                }
                Err(_) => {
                    locked(&mesh.counts).skipped += 1;
                    continue;
                }
            };
            let room = take_room(&room, frame.len()).ok_or(Loss::Overflow)?;
            inbox.send((arrival, room)).map_err(|_| Loss::Closed)?;
        }
    }
}

fn micros_since(start: Instant) -> u64 {
    start.elapsed().as_micros() as u64
}

fn next_frame(unread: &mut BytesMut) -> Result<Option<BytesMut>, Loss> {
    let Some((&length, rest)) = unread.split_first_chunk() else {
        return Ok(None);
    };
    match u32::from_be_bytes(length) as usize {
        length if length > QUEUE_BYTES => Err(Loss::Overflow),
        length if length > rest.len() => Ok(None),
        length => {
            unread.advance(4);
            Ok(Some(unread.split_to(length)))
        }
    }
}

async fn write(
    mut stream: impl AsyncWrite + Unpin,
    mut unsent: mpsc::UnboundedReceiver<Queued<Bytes>>,
) -> io::Result<()> {
    while let Some((frame, _room)) = unsent.recv().await {
        stream.write_all(&frame).await?;
        if unsent.is_empty() {
            stream.flush().await?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use tokio::io::{DuplexStream, duplex};

    use super::*;

    /// Runs a link whose peer is `script`, and returns its loss and what it has passed up.
    async fn carried(
        mesh: &Mesh,
        script: impl AsyncFnOnce(&Link, DuplexStream),
    ) -> (Loss, Vec<Arrival>) {
        let ((link, unsent), (near, far)) = (Link::new(None), duplex(1 << 16));
        let (inbox, mut arrivals) = mpsc::unbounded_channel();
        let (loss, ()) = tokio::join!(link.carry(mesh, near, unsent, inbox), script(&link, far));
        let arrivals = std::iter::from_fn(|| Some(arrivals.try_recv().ok()?.0));
        (loss, arrivals.collect())
    }

    fn barrier() -> Bytes {
        Frame::Question(7, Question::Barrier(None)).encode()
    }

    #[tokio::test]
    async fn unknown_kinds_are_skipped_and_counted() {
        let mesh = Mesh::default();
        let (loss, arrivals) = carried(&mesh, async |_, mut far| {
            for text in [r#"{"Later":1}"#, r#"{"Message":{"Later":[]}}"#] {
                far.write_u32(text.len() as u32).await.unwrap();
                far.write_all(text.as_bytes()).await.unwrap();
            }
            far.write_all(&barrier()).await.unwrap();
            far.shutdown().await.unwrap();
            far.read_to_end(&mut Vec::new()).await.unwrap();
        })
        .await;
        assert_eq!((loss, mesh.counts().skipped), (Loss::Closed, 2));
        assert!(matches!(arrivals[..], [Arrival::Question(7, _)]));
    }

    #[tokio::test]
    async fn a_peer_that_reads_nothing_costs_a_bounded_queue() {
        let (loss, _) = carried(&Mesh::default(), async |link, _far| {
            let frame = Bytes::from(vec![0; 1 << 20]);
            (0..=QUEUE_BYTES >> 20).for_each(|_| link.send(frame.clone()));
        })
        .await;
        assert_eq!(loss, Loss::Overflow);
    }

    #[tokio::test]
    async fn the_peers_silence_ends_a_link_and_an_own_stall_does_not() {
        let (loss, arrivals) = carried(&Mesh::default(), async |_, mut far| {
            far.read_u32().await.unwrap();
            std::thread::sleep(HEARTBEAT * (SILENT_BEATS + 2));
            sleep(HEARTBEAT / 10).await;
            far.write_all(&barrier()).await.unwrap();
            far.read_to_end(&mut Vec::new()).await.unwrap();
        })
        .await;
        assert_eq!((loss, arrivals.len()), (Loss::Silent, 1));
    }
}
