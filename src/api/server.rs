//! Accepts connections, and bounds what each can hold on to. `axum::serve` sets no limits.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use axum::Router;
use axum::http::Request;
use futures_util::TryFutureExt;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use socket2::{Domain, SockRef, Socket, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};
use tracing::warn;

use crate::control::LogLimit;

pub(crate) const MAX_CONNECTIONS: usize = 1024;
const MAX_HEAD_BYTES: usize = 32 << 10;
/// How long a client may take to send the next request's head, or leave a reply unread.
const IDLE_TIMEOUT: Duration = Duration::from_secs(75);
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
    last_used: Arc<AtomicU64>,
}

/// Serves until dropped. Connections end with the runtime.
pub(crate) async fn serve(listener: TcpListener, router: Router) {
    let started = Instant::now();
    let mut connections: Vec<Connection> = Vec::new();
    let mut log = LogLimit::every(Duration::from_secs(60));
    loop {
        let accepted = listener.accept().await;
        connections.retain(|connection| !connection.task.is_finished());
        match accepted {
            Ok((stream, _)) => {
                if connections.len() >= MAX_CONNECTIONS {
                    if log.allows(Instant::now()) {
                        warn!("the API has {MAX_CONNECTIONS} connections; closing the least used");
                    }
                    close_least_used(&mut connections).await;
                }
                let last_used = Arc::new(AtomicU64::new(micros_since(started)));
                let activity = Activity {
                    started,
                    last_used: last_used.clone(),
                };
                let task = tokio::spawn(converse(stream, router.clone(), activity));
                connections.push(Connection { task, last_used });
            }
            Err(error) => {
                if log.allows(Instant::now()) {
                    warn!("the API cannot accept a connection: {error}");
                }
                if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) {
                    close_least_used(&mut connections).await;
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
async fn close_least_used(connections: &mut Vec<Connection>) {
    let least =
        (0..connections.len()).min_by_key(|&index| connections[index].last_used.load(Relaxed));
    if let Some(index) = least {
        let task = connections.remove(index).task;
        task.abort();
        // Its descriptor is free once the task has gone.
        let _ = task.await;
    }
}

async fn converse(mut stream: TcpStream, router: Router, activity: Activity) {
    // These fail only on a connection that is already dead, which the first read finds too.
    let _ = stream.set_nodelay(true);
    let _ = SockRef::from(&stream).set_tcp_user_timeout(Some(IDLE_TIMEOUT));
    let peer = stream.peer_addr().ok().map(super::actor::Peer);
    let router = TowerToHyperService::new(router);
    let service = service_fn(|mut request: Request<_>| {
        activity.touch();
        request.extensions_mut().insert(activity.clone());
        peer.map(|peer| request.extensions_mut().insert(peer));
        router.call(request).inspect_ok(|response| {
            if response.extensions().get::<Endless>().is_some() {
                activity.last_used.store(u64::MAX, Relaxed);
            }
        })
    });
    // An error here is the client's, and hyper has answered it if it could.
    let _ = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(IDLE_TIMEOUT)
        .max_buf_size(MAX_HEAD_BYTES)
        .half_close(true)
        .serve_connection(TokioIo::new(&mut stream), service)
        .await;
    let _ = SockRef::from(&stream).shutdown(std::net::Shutdown::Write);
    let _ = timeout(LINGER, tokio::io::copy(&mut stream, &mut tokio::io::sink())).await;
}
