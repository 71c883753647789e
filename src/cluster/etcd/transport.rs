//! Connections to etcd's members, and which member is asked.

use std::io;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread::{self, ThreadId};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::client::conn::http1::{self, SendRequest};
use hyper::header::{AUTHORIZATION, CONTENT_TYPE, HOST, HeaderValue};
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use crate::config::{EtcdEndpoint, EtcdSettings};

const MAX_IDLE_CONNECTIONS: usize = 16;
/// The largest response, or message of a watch.
pub(super) const MAX_ANSWER_BYTES: usize = 256 << 20;

type Sender = SendRequest<Full<Bytes>>;

/// Counts the failures of members. Each one passes the turn to the next member.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Turn(usize);

pub(super) enum Failure {
    Unsent(String),
    Unanswered(String),
    /// The member's settings, such as its certificate, do not go with this node's.
    Unfit(String),
}

struct Idle {
    sender: Sender,
    turn: Turn,
    /// Whose runtime drives it.
    thread: ThreadId,
}

pub(super) struct Transport {
    endpoints: Vec<EtcdEndpoint>,
    tls: Option<TlsConnector>,
    /// How long a connection may take to open, and be quiet before the kernel probes it.
    patience: Duration,
    turn: watch::Sender<Turn>,
    idle: Mutex<Vec<Idle>>,
}

impl Transport {
    pub fn new(settings: &EtcdSettings, patience: Duration) -> Self {
        Self {
            endpoints: settings.endpoints.clone(),
            tls: (settings.tls.as_ref()).map(|tls| tls.client.clone().into()),
            patience,
            turn: watch::Sender::new(Turn(0)),
            idle: Mutex::default(),
        }
    }

    pub fn members(&self) -> usize {
        self.endpoints.len()
    }

    pub fn turn(&self) -> Turn {
        *self.turn.borrow()
    }

    pub fn endpoint(&self, turn: Turn) -> &EtcdEndpoint {
        &self.endpoints[turn.0 % self.endpoints.len()]
    }

    /// Gives up on a member and on the connections to it, unless that has been done.
    pub fn pass(&self, failed: Turn) {
        self.turn.send_if_modified(|turn| {
            let is_current = *turn == failed;
            turn.0 += usize::from(is_current);
            is_current
        });
    }

    /// The present turn and those after it, one for each member.
    pub fn round(&self) -> impl Iterator<Item = Turn> + use<> {
        (self.turn().0..).take(self.members()).map(Turn)
    }

    /// Passes the turn on until it is with the member that had `answered`.
    pub fn settle_on(&self, answered: Turn) {
        let members = self.members();
        self.turn.send_if_modified(|turn| {
            let steps = (answered.0 % members + members - turn.0 % members) % members;
            turn.0 += steps;
            steps > 0
        });
    }

    pub async fn passed(&self, turn: Turn) {
        let _ = self.turn.subscribe().wait_for(|now| *now != turn).await;
    }

    fn idle(&self) -> MutexGuard<'_, Vec<Idle>> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn take_idle(&self, turn: Turn) -> Option<Sender> {
        let (mut idle, thread) = (self.idle(), thread::current().id());
        idle.retain(|it| it.turn.0 >= turn.0 && !it.sender.is_closed());
        let is_usable = |it: &Idle| it.thread == thread && it.turn == turn && it.sender.is_ready();
        let index = idle.iter().rposition(is_usable)?;
        Some(idle.remove(index).sender)
    }

    async fn connect(&self, endpoint: &EtcdEndpoint) -> io::Result<Sender> {
        let stream = TcpStream::connect(endpoint.authority.as_str()).await?;
        stream.set_nodelay(true)?;
        // A watch sends nothing, so only these find that the path has forgotten it.
        let probes = TcpKeepalive::new().with_time(self.patience * 2);
        let probes = probes.with_interval(self.patience).with_retries(3);
        SockRef::from(&stream).set_tcp_keepalive(&probes)?;
        match self.tls.as_ref().zip(endpoint.tls_name.clone()) {
            Some((tls, name)) => speak_http(tls.connect(name, stream).await?).await,
            None => speak_http(stream).await,
        }
    }

    /// Sends a request on a connection that nothing else is using, and awaits the response's head.
    pub async fn open(
        &self,
        turn: Turn,
        post: &Post<'_>,
    ) -> Result<(Sender, Response<Incoming>), Failure> {
        let endpoint = self.endpoint(turn);
        let mut sender = match self.take_idle(turn) {
            Some(sender) => sender,
            None => match timeout(self.patience, self.connect(endpoint)).await {
                Ok(connected) => connected.map_err(|error| failure(&error, Failure::Unsent))?,
                Err(_) => return Err(Failure::Unsent("no connection in time".into())),
            },
        };
        let mut request = Request::post(post.path)
            .header(HOST, endpoint.authority.as_str())
            .header(CONTENT_TYPE, "application/json")
            // A member without a leader then refuses at once, and ends its watches.
            .header("grpc-metadata-hasleader", "true");
        if let Some(token) = &post.token {
            request = request.header(AUTHORIZATION, token);
        }
        let request = (request.body(Full::new(post.body.clone())))
            .map_err(|error| Failure::Unsent(error.to_string()))?;
        match timeout(post.patience, sender.try_send_request(request)).await {
            Ok(Ok(response)) => Ok((sender, response)),
            Ok(Err(mut error)) => Err(match error.take_message() {
                Some(_) => failure(&error.into_error(), Failure::Unsent),
                None => failure(&error.into_error(), Failure::Unanswered),
            }),
            Err(_) => Err(too_late()),
        }
    }

    /// The body of the response, whatever its status. On a thin link it may take long, as long as
    /// it keeps coming.
    pub async fn exchange(&self, turn: Turn, post: &Post<'_>) -> Result<Vec<u8>, Failure> {
        let (sender, mut response) = self.open(turn, post).await?;
        let mut body = Vec::new();
        loop {
            let more = timeout(post.patience, read(response.body_mut(), &mut body)).await;
            if !more.map_err(|_| too_late())?? {
                break;
            }
            if body.len() > MAX_ANSWER_BYTES {
                return Err(Failure::Unanswered("the answer is too large".into()));
            }
        }
        let (mut idle, thread) = (self.idle(), thread::current().id());
        if idle.len() == MAX_IDLE_CONNECTIONS {
            idle.remove(0);
        }
        idle.push(Idle {
            sender,
            turn,
            thread,
        });
        Ok(body)
    }
}

pub(super) struct Post<'a> {
    pub path: &'a str,
    pub body: Bytes,
    pub token: Option<HeaderValue>,
    /// How long the member may be silent.
    pub patience: Duration,
}

/// Appends the next piece of a body, unless it has ended.
pub(super) async fn read(body: &mut Incoming, buffer: &mut Vec<u8>) -> Result<bool, Failure> {
    let Some(frame) = body.frame().await else {
        return Ok(false);
    };
    let frame = frame.map_err(|error| failure(&error, Failure::Unanswered))?;
    buffer.extend_from_slice(frame.data_ref().map_or(&[], |data| data));
    Ok(true)
}

async fn speak_http(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
) -> io::Result<Sender> {
    let handshake = http1::handshake(TokioIo::new(stream)).await;
    let (sender, connection) = handshake.map_err(io::Error::other)?;
    tokio::spawn(connection);
    Ok(sender)
}

fn too_late() -> Failure {
    Failure::Unanswered("no answer in time".into())
}

/// Names the innermost cause.
fn failure(mut error: &(dyn std::error::Error + 'static), kind: fn(String) -> Failure) -> Failure {
    while let Some(source) = error.source() {
        error = source;
    }
    let inner = error.downcast_ref().and_then(io::Error::get_ref);
    match inner.is_some_and(|inner| inner.is::<rustls::Error>()) {
        true => Failure::Unfit(format!("TLS: {error}")),
        false => kind(error.to_string()),
    }
}
