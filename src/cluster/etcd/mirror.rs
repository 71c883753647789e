//! Following the keys under a prefix, through disconnects and compactions.

use std::pin::Pin;

use futures_util::{Stream, StreamExt, stream};
use hyper::body::Incoming;
use serde_json::json;
use tokio::time::sleep;
use tracing::warn;

use super::client::PAUSE;
use super::json::{Answer, Span};
use super::transport::{self, MAX_ANSWER_BYTES, Turn};
use super::{Change, Client, Error, Update};

pub(crate) struct Mirror(Pin<Box<dyn Stream<Item = Update> + Send>>);

impl Mirror {
    /// Starts with a snapshot.
    pub fn new(client: &Client, prefix: &str) -> Self {
        Self::spanning(client, prefix, prefix)
    }

    /// Like [`new`](Self::new), for two prefixes and all that sort between them.
    pub fn spanning(client: &Client, first: &str, last: &str) -> Self {
        Self::start(client, client.0.root.span(first, last), None)
    }

    /// For one who knows the entries as they were at `revision`.
    pub fn after(client: &Client, prefix: &str, revision: i64) -> Self {
        Self::start(client, client.0.root.span(prefix, prefix), Some(revision))
    }

    fn start(client: &Client, span: Span, revision: Option<i64>) -> Self {
        let follower = Follower {
            client: client.clone(),
            span,
            revision,
            watch: None,
            is_refused: false,
        };
        Self(Box::pin(stream::unfold(follower, |mut follower| async {
            Some((follower.next().await, follower))
        })))
    }

    /// Waits for as long as etcd is away. Cancelling it loses nothing.
    pub async fn next(&mut self) -> Update {
        self.0.next().await.expect("the stream has no end")
    }
}

struct Follower {
    client: Client,
    span: Span,
    /// Up to which all has been passed on. `None` calls for a snapshot.
    revision: Option<i64>,
    watch: Option<Watch>,
    is_refused: bool,
}

struct Watch {
    turn: Turn,
    body: Incoming,
    buffer: Vec<u8>,
    /// How much of `buffer` is known to have no line end.
    searched: usize,
}

impl Follower {
    async fn next(&mut self) -> Update {
        loop {
            let step = match self.revision {
                None => self.snapshot().await,
                Some(revision) => self.changes(revision).await,
            };
            match step {
                Some(update) => return update,
                None => self.watch = None,
            }
            sleep(PAUSE).await;
        }
    }

    async fn snapshot(&mut self) -> Option<Update> {
        match self.client.read(self.span.clone()).await {
            Ok(snapshot) => {
                (self.revision, self.is_refused) = (Some(snapshot.revision), false);
                return Some(Update::Snapshot(snapshot));
            }
            Err(error @ Error::Refused(_)) => {
                if !std::mem::replace(&mut self.is_refused, true) {
                    warn!("cannot follow the cluster's changes: {error}");
                }
                sleep(self.client.0.lease).await;
            }
            Err(_) => {}
        }
        None
    }

    /// `None` if the watch has to be opened again.
    async fn changes(&mut self, revision: i64) -> Option<Update> {
        let client = self.client.clone();
        let transport = &client.0.transport;
        if self.watch.is_none() {
            let turn = transport.turn();
            self.watch = tokio::select! {
                watch = self.open(turn, revision) => watch,
                () = transport.passed(turn) => None,
            };
        }
        let watch = self.watch.as_mut()?;
        loop {
            // A silent member shows in the lease's renewals, which go to the same one.
            let turn = watch.turn;
            let line = tokio::select! {
                line = watch.line() => line?,
                () = transport.passed(turn) => return None,
            };
            if line.len() > MAX_ANSWER_BYTES {
                self.revision = None;
                return None;
            }
            let answer = Answer::parse(&line).ok()?;
            // etcd is behind this mirror if it was restored from a backup.
            if answer.canceled || (answer.created && answer.revision() < revision) {
                self.revision = None;
                return None;
            }
            if answer.events.is_empty() {
                // A report of progress, which keeps a quiet prefix ahead of compactions.
                if !answer.created {
                    self.revision = self.revision.max(Some(answer.revision()));
                }
                continue;
            }
            let events = answer.events.into_iter();
            let changes: Vec<_> = events.map(|event| client.0.root.change(event)).collect();
            let revision = changes.last().map(Change::revision)?;
            self.revision = Some(revision);
            return Some(Update::Changes { revision, changes });
        }
    }

    async fn open(&self, turn: Turn, revision: i64) -> Option<Watch> {
        let (client, transport) = (&self.client, &self.client.0.transport);
        // This shows that the member is up to date, and renews the token, which a watch cannot do.
        client.get("secret-check").await.ok()?;
        let mut create = self.span.to_json();
        create["start_revision"] = (revision + 1).to_string().into();
        create["progress_notify"] = true.into();
        let request = json!({"create_request": create});
        let post = client.post("/v3/watch", &request, client.0.lease);
        let (_, response) = transport.open(turn, &post).await.ok()?;
        Some(Watch {
            turn,
            body: response.into_body(),
            buffer: Vec::new(),
            searched: 0,
        })
    }
}

impl Watch {
    /// The next message, or the start of one that is too large.
    async fn line(&mut self) -> Option<Vec<u8>> {
        loop {
            let fresh = &self.buffer[self.searched..];
            let end = match fresh.iter().position(|&byte| byte == b'\n') {
                Some(at) => self.searched + at + 1,
                None if self.buffer.len() > MAX_ANSWER_BYTES => self.buffer.len(),
                None => {
                    self.searched = self.buffer.len();
                    let more = transport::read(&mut self.body, &mut self.buffer).await;
                    more.ok()?.then_some(())?;
                    continue;
                }
            };
            let rest = self.buffer.split_off(end);
            self.searched = 0;
            return Some(std::mem::replace(&mut self.buffer, rest));
        }
    }
}
