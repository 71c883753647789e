//! Accepts connections, and bounds what each can hold on to. `axum::serve` sets no limits.

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axum::Router;
use axum::http::Request;
use futures_util::TryFutureExt;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use socket2::{Domain, SockRef, Socket, Type};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};
use tracing::warn;

use super::access::{Access, Refused};
use super::actor::Peer;
use super::drain::{Drain, UnderWay};
use super::rate::ClientAddress;
use super::tls;
use crate::control::LogLimit;

pub(crate) const MAX_CONNECTIONS: usize = 1024;
const MAX_HEAD_BYTES: usize = 32 << 10;
/// How long the rest of a refused request is discarded. Closing with it unread would reset the
/// connection, and the client would lose the reply that explains the refusal.
const LINGER: Duration = Duration::from_secs(5);
/// Keeps a lasting failure to accept from spinning.
const ACCEPT_PAUSE: Duration = Duration::from_millis(5);

/// Opens the API's port, and returns it with its address as bound.
pub(crate) fn bind(address: SocketAddr) -> io::Result<(std::net::TcpListener, SocketAddr)> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    // Lets a restart have the port while old connections time out; it does not share the port.
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(MAX_CONNECTIONS as i32)?;
    let listener = std::net::TcpListener::from(socket);
    let bound = listener.local_addr()?;
    Ok((listener, bound))
}

/// Marks a response that goes on for as long as its reader stays. Its connection counts as in use.
#[derive(Clone, Copy)]
pub(super) struct Endless;

/// How recently a connection was used. Each request has its connection's as an extension.
#[derive(Clone)]
pub(super) struct Activity {
    started: Instant,
    /// When it was opened or last sent a request, in microseconds of serving.
    last_used: Arc<AtomicU64>,
}

impl Activity {
    /// For a request that came over none of the API's connections.
    pub fn unwatched() -> Self {
        Self {
            started: Instant::now(),
            last_used: Arc::default(),
        }
    }

    fn touch(&self) {
        self.last_used.store(micros_since(self.started), Relaxed);
    }

    /// Counts the connection as in use until the result is dropped. Transfers are limited in
    /// number and end when they stall, so they cannot take every connection.
    pub fn transfer(self) -> Transfer {
        self.last_used.store(u64::MAX, Relaxed);
        Transfer(self)
    }
}

pub(super) struct Transfer(Activity);

impl Drop for Transfer {
    fn drop(&mut self) {
        self.0.touch();
    }
}

struct Connection {
    task: JoinHandle<()>,
    client: ClientAddress,
    last_used: Arc<AtomicU64>,
}

/// Serves until dropped. Connections end with the runtime.
pub(crate) async fn serve(listener: TcpListener, router: Router, access: Access, drain: &Drain) {
    let started = Instant::now();
    let mut connections: Vec<Connection> = Vec::new();
    let mut log = LogLimit::every(Duration::from_secs(60));
    loop {
        let accepted = listener.accept().await;
        connections.retain(|connection| !connection.task.is_finished());
        match accepted {
            Ok((stream, peer)) => {
                let client = ClientAddress::from(peer.ip());
                let most = access.rules().settings.max_connections_per_address;
                let own = connections.iter().filter(|it| it.client == client);
                if own.count() >= most {
                    if log.allows(Instant::now()) {
                        warn!(
                            "{} has {most} connections to the API; closing its least used",
                            peer.ip()
                        );
                    }
                    access.count(Refused::AddressConnections);
                    close_least_used(&mut connections, Some(client)).await;
                } else if connections.len() >= MAX_CONNECTIONS {
                    if log.allows(Instant::now()) {
                        warn!("the API has {MAX_CONNECTIONS} connections; closing the least used");
                    }
                    access.count(Refused::Connections);
                    close_least_used(&mut connections, None).await;
                }
                let last_used = Arc::new(AtomicU64::new(micros_since(started)));
                let activity = Activity {
                    started,
                    last_used: last_used.clone(),
                };
                let conversation = Conversation {
                    router: router.clone(),
                    access: access.clone(),
                    peer,
                    activity,
                    unheard: Mutex::new(Some(drain.begin())),
                };
                let task = tokio::spawn(conversation.hold(stream));
                connections.push(Connection {
                    task,
                    client,
                    last_used,
                });
            }
            Err(error) => {
                if log.allows(Instant::now()) {
                    warn!("the API cannot accept a connection: {error}");
                }
                if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) {
                    access.count(Refused::Connections);
                    close_least_used(&mut connections, None).await;
                }
                sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

fn micros_since(start: Instant) -> u64 {
    start.elapsed().as_micros() as u64
}

/// Makes room, so that idle connections can never lock a dispatcher out.
async fn close_least_used(connections: &mut Vec<Connection>, of: Option<ClientAddress>) {
    let least = (0..connections.len())
        .filter(|&index| of.is_none_or(|client| connections[index].client == client))
        .min_by_key(|&index| connections[index].last_used.load(Relaxed));
    if let Some(index) = least {
        let task = connections.remove(index).task;
        task.abort();
        // Its descriptor is free once the task has gone.
        let _ = task.await;
    }
}

/// One connection's requests and replies.
struct Conversation {
    router: Router,
    access: Access,
    peer: SocketAddr,
    activity: Activity,
    /// Until its first request, which a handover must wait for: no client would repeat that one.
    unheard: Mutex<Option<UnderWay>>,
}

impl Conversation {
    async fn hold(self, mut stream: TcpStream) {
        let rules = self.access.rules();
        let (handshake, idle) = (
            rules.settings.handshake_timeout,
            rules.settings.idle_timeout,
        );
        // These fail only on a connection that is already dead, which the first read finds too.
        let _ = stream.set_nodelay(true);
        let _ = SockRef::from(&stream).set_tcp_user_timeout(Some(idle));
        match &rules.settings.tls {
            None => self.converse(&mut stream, idle).await,
            Some(identity) => match timeout(handshake, tls::accept(identity, &mut stream)).await {
                Ok(Ok(Some(secured))) => self.converse(secured, idle).await,
                Ok(Ok(None)) => {}
                Ok(Err(_)) | Err(_) => self.access.count(Refused::Handshake),
            },
        }
        let _ = SockRef::from(&stream).shutdown(std::net::Shutdown::Write);
        let _ = timeout(LINGER, tokio::io::copy(&mut stream, &mut tokio::io::sink())).await;
    }

    async fn converse(&self, stream: impl AsyncRead + AsyncWrite + Unpin, idle: Duration) {
        let (router, activity) = (
            TowerToHyperService::new(self.router.clone()),
            &self.activity,
        );
        let service = service_fn(|mut request: Request<_>| {
            activity.touch();
            drop(self.unheard.lock().map(|mut unheard| unheard.take()));
            request.extensions_mut().insert(activity.clone());
            request.extensions_mut().insert(Peer(self.peer));
            router.call(request).inspect_ok(|response| {
                if response.extensions().get::<Endless>().is_some() {
                    activity.last_used.store(u64::MAX, Relaxed);
                }
            })
        });
        let outcome = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(idle)
            .max_buf_size(MAX_HEAD_BYTES)
            .half_close(true)
            .serve_connection(TokioIo::new(stream), service)
            .await;
        // An error here is the client's, and hyper has answered it if it could.
        match outcome {
            Err(error) if error.is_parse_too_large() => self.access.count(Refused::TooLarge),
            Err(error) if error.is_parse() => self.access.count(Refused::Malformed),
            _ => {}
        }
    }
}
