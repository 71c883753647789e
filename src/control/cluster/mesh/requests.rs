//! Requests of the API that one node has another answer. They have connections of their own, so
//! that a large body holds up no message.

use std::io;
use std::net::SocketAddr;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use axum::Router;
use axum::body::Body;
use axum::extract::Request;
use axum::http::{HeaderMap, HeaderValue, header};
use axum::response::Response;
use base64::prelude::{BASE64_STANDARD, Engine};
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use serde::{Deserialize, Serialize};
use tokio::io::AsyncWriteExt;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use super::dial::{Connection, PATIENCE, Route};
use super::link::Link;
use super::{Mesh, locked};
use crate::cluster::link::Purpose;
use crate::config::{MemberId, NodeName};

/// Carries the [`Principal`]. It means nothing on the API's own port.
const CALLER: &str = "mcrelay-caller";
/// How long a connection is used again, and how long its other end keeps it.
const REUSE: Duration = Duration::from_secs(20);
const IDLE: Duration = Duration::from_secs(30);
const MAX_KEPT: usize = 8;
/// Leaves the peer room for the handshakes of other nodes.
const MAX_OPENING: usize = 32;

/// Whose request it is, as the node that took it has found. An extension of the request.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Principal {
    /// `None` for the operator.
    pub user: Option<MemberId>,
    pub address: SocketAddr,
}

/// An extension of the requests that another node has passed on. They are not passed on again.
#[derive(Clone, Debug)]
pub(crate) struct PassedOn(pub NodeName);

/// An extension of the responses that another node has made.
#[derive(Clone, Copy, Debug)]
pub(crate) struct AnsweredElsewhere;

/// The connections for requests to one node. They end with its link.
pub(super) struct Pool {
    route: Mutex<Option<Route>>,
    kept: Mutex<Vec<(Instant, SendRequest<Body>)>>,
    opening: Semaphore,
}

impl Pool {
    pub fn new(route: Option<Route>) -> Self {
        Self {
            route: Mutex::new(route),
            kept: Mutex::default(),
            opening: Semaphore::new(MAX_OPENING),
        }
    }

    /// A node's link may come before the map has its address.
    pub fn reroute(&self, route: Option<Route>) {
        *locked(&self.route) = route;
    }

    pub fn address(&self) -> Option<SocketAddr> {
        locked(&self.route).as_ref().map(|route| route.to)
    }

    fn take(&self) -> Option<SendRequest<Body>> {
        let mut kept = locked(&self.kept);
        kept.retain(|(since, sender)| since.elapsed() < REUSE && !sender.is_closed());
        let ready = kept.iter().rposition(|(_, sender)| sender.is_ready())?;
        Some(kept.remove(ready).1)
    }

    fn keep(&self, sender: SendRequest<Body>) {
        let mut kept = locked(&self.kept);
        if kept.len() < MAX_KEPT {
            kept.push((Instant::now(), sender));
        }
    }
}

/// After an ordinary close the kernel goes on retransmitting. A request that was given up in a
/// partition, and made again since, would be carried out a second time long after its answer.
fn abort_on_close(stream: &tokio::net::TcpStream) -> io::Result<()> {
    socket2::SockRef::from(stream).set_linger(Some(Duration::ZERO))
}

impl Link {
    async fn sender(&self) -> io::Result<SendRequest<Body>> {
        let _turn = self.pool.opening.acquire().await;
        if let Some(sender) = self.pool.take() {
            return Ok(sender);
        }
        let route = locked(&self.pool.route).clone();
        let route = route.ok_or_else(|| io::Error::other("its address is not known"))?;
        let stream = route.connect().await?;
        abort_on_close(&stream)?;
        let greeted = route.greet(stream, Purpose::Requests).await;
        let stream = TokioIo::new(greeted.map_err(io::Error::other)?);
        let (sender, connection) = handshake(stream).await.map_err(io::Error::other)?;
        let closed = self.closed();
        tokio::spawn(async {
            tokio::select! {
                _ = connection => {}
                () = closed => {}
            }
        });
        Ok(sender)
    }
}

impl Mesh {
    /// Has another node answer a request of the API, as from the same caller. Both bodies are
    /// streamed. After an error of the kind `NotConnected` nothing has been sent.
    pub async fn request(&self, to: &NodeName, mut request: Request) -> io::Result<Response> {
        let unsent = |cause: String| io::Error::new(io::ErrorKind::NotConnected, cause);
        let down = || unsent("the link to it is down".into());
        let link = self.link(to).ok_or_else(down)?;
        let principal = request.extensions().get::<Principal>();
        let principal = principal.ok_or_else(|| io::Error::other("the request has no caller"))?;
        let caller = BASE64_STANDARD.encode(serde_json::to_vec(principal)?);
        let caller = HeaderValue::try_from(caller).map_err(io::Error::other)?;
        let headers = request.headers_mut();
        strip(headers);
        headers.insert(CALLER, caller);
        *request.version_mut() = axum::http::Version::HTTP_11;
        let mut sender = tokio::select! {
            sender = link.sender() => sender.map_err(|error| unsent(error.to_string()))?,
            () = link.closed() => return Err(down()),
        };
        locked(&self.counts).passed_on += 1;
        let mut response = match sender.try_send_request(request).await {
            Ok(response) => response.map(Body::new),
            Err(error) if error.message().is_some() => return Err(down()),
            Err(error) => return Err(io::Error::other(error.into_error())),
        };
        // A refusal may leave a body unread, and then the other end closes.
        if response.status().is_success() {
            link.pool.keep(sender);
        }
        strip(response.headers_mut());
        response.extensions_mut().insert(AnsweredElsewhere);
        Ok(response)
    }
}

/// Removes what concerns only one hop.
fn strip(headers: &mut HeaderMap) {
    for name in [
        header::AUTHORIZATION,
        header::CONNECTION,
        header::EXPECT,
        header::TRANSFER_ENCODING,
        header::UPGRADE,
    ] {
        headers.remove(name);
    }
}

fn principal(headers: &HeaderMap) -> Option<Principal> {
    serde_json::from_slice(&BASE64_STANDARD.decode(headers.get(CALLER)?).ok()?).ok()
}

/// Answers what another node passes on over one connection.
pub(super) async fn serve(
    peer: NodeName,
    mut stream: Connection,
    router: Router,
    _place: OwnedSemaphorePermit,
) {
    let router = TowerToHyperService::new(router);
    let service = service_fn(|mut request: Request<_>| {
        let response = principal(request.headers()).map(|principal| {
            request.extensions_mut().insert(principal);
            request.extensions_mut().insert(PassedOn(peer.clone()));
            router.call(request)
        });
        async {
            let response = response.ok_or("the request has no caller")?;
            response.await.map_err(|never| -> &str { match never {} })
        }
    });
    // The node that asked sees any error as well, and tells its client.
    let _ = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(IDLE)
        .serve_connection(TokioIo::new(&mut stream), service)
        .await;
    // Closing with a body unread would reset the connection, and lose the reply that refuses it.
    let linger = async {
        stream.shutdown().await?;
        tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
    };
    let _ = timeout(PATIENCE, linger).await;
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncReadExt;
    use tokio::net::{TcpListener, TcpStream};

    use super::*;

    #[tokio::test]
    async fn what_waits_to_be_sent_ends_with_its_connection() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let stream = TcpStream::connect(listener.local_addr().unwrap())
            .await
            .unwrap();
        let (mut peer, _) = listener.accept().await.unwrap();
        abort_on_close(&stream).unwrap();
        stream.writable().await.unwrap();
        let mut written = 0;
        while let Ok(bytes) = stream.try_write(&[0; 4096]) {
            written += bytes;
        }
        drop(stream);
        let mut arrived = Vec::new();
        assert!(peer.read_to_end(&mut arrived).await.is_err());
        assert!(arrived.len() < written);
    }
}
