//! Requests to etcd, and when one is tried again.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use futures_util::future::select_ok;
use hyper::header::HeaderValue;
use serde_json::{Value, json};
use tokio::time::sleep;

use super::json::{Answer, Root, Span};
use super::transport::{Failure, Post, Transport, Turn};
use super::{Compare, Entry, Error, LeaseId, Op, Snapshot};
use crate::config::{EtcdSettings, Login};

const PAGE_ENTRIES: usize = 2000;
/// The wait once every member has been tried.
pub(super) const PAUSE: Duration = Duration::from_millis(100);

/// Cheap to clone. No request waits for another, and none hangs.
#[derive(Clone)]
pub(crate) struct Client(pub(super) Arc<Shared>);

pub(super) struct Shared {
    pub transport: Transport,
    pub root: Root,
    /// All waits are fractions of it, so that one setting suits a slow link.
    pub lease: Duration,
    login: Option<Login>,
    token: Mutex<Option<HeaderValue>>,
    /// Checking a password is costly for etcd, so one request does it for all.
    logging_in: tokio::sync::Mutex<()>,
}

/// etcd's word that a lease lives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Renewed {
    pub lease: LeaseId,
    pub ttl: Duration,
    /// Counted from before the request was sent, so etcd's own count ends later.
    pub until: Instant,
    /// Rises with each election of etcd's leader.
    pub term: i64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Effect {
    /// Doing it twice does no harm.
    Repeatable,
    Once,
}

/// Why an attempt failed.
enum Setback {
    /// Another member, or a later attempt, may do better.
    Passing(Error),
    /// The same member will do, with a new token.
    Token(Error),
    Final(Error),
}

impl Client {
    pub fn new(settings: &EtcdSettings, lease: Duration) -> Self {
        Self(Arc::new(Shared {
            transport: Transport::new(settings, lease / 2),
            root: Root(format!("{}/v1/", settings.prefix)),
            lease,
            login: settings.login.clone(),
            token: Mutex::default(),
            logging_in: tokio::sync::Mutex::default(),
        }))
    }

    pub async fn get(&self, key: &str) -> Result<Option<Entry>, Error> {
        let root = &self.0.root;
        let mut answer = self.repeat("/v3/kv/range", &root.key(key)).await?;
        Ok(answer.kvs.pop().map(|found| root.entry(found)))
    }

    pub async fn range(&self, prefix: &str) -> Result<Snapshot, Error> {
        self.range_spanning(prefix, prefix).await
    }

    /// The entries under two prefixes, and under all that sort between them.
    pub async fn range_spanning(&self, first: &str, last: &str) -> Result<Snapshot, Error> {
        self.read(self.0.root.span(first, last)).await
    }

    pub(super) async fn read(&self, mut span: Span) -> Result<Snapshot, Error> {
        let mut snapshot = Snapshot::default();
        loop {
            let mut request = span.to_json();
            request["limit"] = PAGE_ENTRIES.to_string().into();
            request["revision"] = snapshot.revision.to_string().into();
            let page = self.repeat("/v3/kv/range", &request).await?;
            if snapshot.revision == 0 {
                snapshot.revision = page.revision();
            }
            let next = page.kvs.last().filter(|_| page.more);
            let next = next.map(|last| [&last.key[..], &[0]].concat());
            let entries = page.kvs.into_iter().map(|found| self.0.root.entry(found));
            snapshot.entries.extend(entries);
            match next {
                Some(next) => span.start = next,
                None => return Ok(snapshot),
            }
        }
    }

    /// Applies `ops` and returns their revision, unless one of `compares` does not hold.
    pub async fn txn(&self, compares: &[Compare], ops: &[Op]) -> Result<Option<i64>, Error> {
        let root = &self.0.root;
        let request = json!({
            "compare": compares.iter().map(|it| root.compare(it)).collect::<Value>(),
            "success": ops.iter().map(|it| root.op(it)).collect::<Value>(),
        });
        let answer = self.call("/v3/kv/txn", &request, Effect::Once).await?;
        Ok(answer.succeeded.then(|| answer.revision()))
    }

    pub async fn lease_grant(&self) -> Result<Renewed, Error> {
        let request = json!({"TTL": self.0.lease.as_secs().to_string()});
        let sent = Instant::now();
        renewed(&self.repeat("/v3/lease/grant", &request).await?, sent)
    }

    /// Asks one member, briefly: there must be time to ask others before the lease ends.
    pub async fn keep_alive(&self, lease: LeaseId) -> Result<Renewed, Error> {
        self.keep_alive_at(self.0.transport.turn(), lease).await
    }

    /// Asks all members at once, and stays with the first that answers. Asking in turn would
    /// lose time on a dead leader, again and again for as long as an election lasts.
    pub async fn keep_alive_anywhere(&self, lease: LeaseId) -> Result<Renewed, Error> {
        let transport = &self.0.transport;
        let ask = |turn| async move {
            match self.keep_alive_at(turn, lease).await {
                verdict @ (Ok(_) | Err(Error::LeaseGone)) => Ok((turn, verdict)),
                Err(error) => Err(error),
            }
        };
        let ((turn, verdict), _) = select_ok(transport.round().map(ask).map(Box::pin)).await?;
        transport.settle_on(turn);
        verdict
    }

    async fn keep_alive_at(&self, turn: Turn, lease: LeaseId) -> Result<Renewed, Error> {
        let request = json!({"ID": lease.0.to_string()});
        let (sent, patience) = (Instant::now(), self.0.lease / 3);
        let post = self.post("/v3/lease/keepalive", &request, patience);
        match self.attempt(turn, post, Effect::Repeatable).await {
            Ok(answer) => renewed(&answer, sent),
            Err(Setback::Passing(error) | Setback::Token(error) | Setback::Final(error)) => {
                Err(error)
            }
        }
    }

    pub async fn lease_revoke(&self, lease: LeaseId) -> Result<(), Error> {
        let request = json!({"ID": lease.0.to_string()});
        self.repeat("/v3/lease/revoke", &request).await.map(drop)
    }

    async fn repeat(&self, path: &str, request: &Value) -> Result<Answer, Error> {
        self.call(path, request, Effect::Repeatable).await
    }

    /// Goes round the members for about as long as an election can take.
    async fn call(&self, path: &str, request: &Value, effect: Effect) -> Result<Answer, Error> {
        let (started, whole) = (Instant::now(), self.0.lease * 3 / 2);
        let members = self.0.transport.members();
        let mut attempts = 0;
        loop {
            let patience = match (effect, attempts) {
                (Effect::Repeatable, 0) => self.0.lease / 2,
                (Effect::Repeatable, _) => self.0.lease,
                (Effect::Once, _) => whole,
            };
            attempts += 1;
            let post = self.post(path, request, patience);
            match self.attempt(self.0.transport.turn(), post, effect).await {
                Ok(answer) => return Ok(answer),
                Err(Setback::Token(_)) if attempts <= members + 1 => {}
                Err(Setback::Passing(_)) if started.elapsed() < whole => {
                    if attempts % members == 0 {
                        sleep(PAUSE).await;
                    }
                }
                Err(Setback::Passing(error) | Setback::Token(error) | Setback::Final(error)) => {
                    return Err(error);
                }
            }
        }
    }

    fn token(&self) -> MutexGuard<'_, Option<HeaderValue>> {
        self.0.token.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn post<'a>(&self, path: &'a str, request: &Value, patience: Duration) -> Post<'a> {
        Post {
            path,
            body: request.to_string().into(),
            token: self.token().clone(),
            patience,
        }
    }

    /// If etcd wants a new token, this gets one for the next attempt.
    async fn attempt(&self, turn: Turn, post: Post<'_>, effect: Effect) -> Result<Answer, Setback> {
        let outcome = self.ask(turn, &post, effect).await;
        if let Err(Setback::Token(Error::Refused(cause))) = &outcome {
            let Some(login) = &self.0.login else {
                let fix = "set `etcd_user` and `etcd_password_file` under [cluster]";
                return Err(Setback::Final(Error::Refused(format!("{cause}; {fix}"))));
            };
            self.log_in(turn, login, post.token).await?;
        }
        outcome
    }

    async fn log_in(
        &self,
        turn: Turn,
        login: &Login,
        stale: Option<HeaderValue>,
    ) -> Result<(), Setback> {
        let _alone = self.0.logging_in.lock().await;
        if *self.token() != stale {
            return Ok(());
        }
        *self.token() = None;
        let password = String::from_utf8_lossy(&login.password.0);
        let request = json!({"name": login.user, "password": password});
        let post = self.post("/v3/auth/authenticate", &request, self.0.lease);
        let answer = self.ask(turn, &post, Effect::Repeatable).await?;
        *self.token() = answer.token.parse().ok();
        Ok(())
    }

    async fn ask(&self, turn: Turn, post: &Post<'_>, effect: Effect) -> Result<Answer, Setback> {
        let transport = &self.0.transport;
        let failure = match transport.exchange(turn, post).await {
            Ok(body) => match Answer::parse(&body) {
                Ok(answer) => return Ok(answer),
                Err(message) => judge(message)?,
            },
            Err(failure) => failure,
        };
        transport.pass(turn);
        Err(self.setback(turn, failure, effect))
    }

    fn setback(&self, turn: Turn, failure: Failure, effect: Effect) -> Setback {
        let at = |cause| format!("{}: {cause}", self.0.transport.endpoint(turn).authority);
        match failure {
            Failure::Unanswered(cause) if effect == Effect::Once => {
                Setback::Final(Error::InDoubt(at(cause)))
            }
            Failure::Unsent(cause) | Failure::Unanswered(cause) => {
                Setback::Passing(Error::Unreachable(at(cause)))
            }
            Failure::Unfit(cause) => Setback::Passing(Error::Refused(at(cause))),
        }
    }
}

/// Tells a member's failure from etcd's verdict on the request. The status codes are too coarse
/// for that, and etcd's own client goes by these texts too.
fn judge(message: String) -> Result<Failure, Setback> {
    let says = |texts: &[&str]| texts.iter().any(|text| message.contains(text));
    if says(&["no leader", "too many requests", "not capable"]) {
        Ok(Failure::Unsent(message))
    } else if says(&[
        "invalid auth token",
        "user name is empty",
        "auth store is old",
    ]) {
        Err(Setback::Token(Error::Refused(message)))
    } else if says(&["404 page not found"]) {
        let cause = "its JSON gateway is off, which `enable-grpc-gateway: true` turns on";
        Ok(Failure::Unfit(cause.into()))
    } else if says(&["has been compacted"]) {
        Err(Setback::Final(Error::Compacted))
    } else if says(&["lease not found"]) {
        Err(Setback::Final(Error::LeaseGone))
    } else if says(&[
        "permission denied",
        "authentication",
        "CommonName",
        "space exceeded",
        "too large",
        "larger than max",
        "too many operations",
        "duplicate key",
    ]) {
        Err(Setback::Final(Error::Refused(message)))
    } else {
        Ok(Failure::Unanswered(message))
    }
}

fn renewed(answer: &Answer, sent: Instant) -> Result<Renewed, Error> {
    let seconds = u32::try_from(answer.ttl).ok().filter(|&ttl| ttl > 0);
    let ttl = Duration::from_secs(seconds.ok_or(Error::LeaseGone)?.into());
    Ok(Renewed {
        lease: LeaseId(answer.lease),
        ttl,
        until: sent + ttl,
        term: answer.header.as_ref().map_or(0, |header| header.raft_term),
    })
}
