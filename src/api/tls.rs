//! The start of a connection to an API that speaks TLS.

use std::io;

use axum::http::StatusCode;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use super::problem::{MEDIA_TYPE, Problem};
use crate::config::{Fault, Tls};

/// The content type of a handshake record (RFC 8446, section 5.1).
const HANDSHAKE: u8 = 22;

/// `None` if the client left without a word, as one does that only checks the port.
pub(super) async fn accept<'a>(
    tls: &Tls,
    stream: &'a mut TcpStream,
) -> io::Result<Option<TlsStream<&'a mut TcpStream>>> {
    let mut first = [0];
    if stream.peek(&mut first).await? == 0 {
        return Ok(None);
    }
    if first != [HANDSHAKE] {
        stream.write_all(use_https()?.as_bytes()).await?;
        return Err(io::ErrorKind::InvalidData.into());
    }
    let acceptor = TlsAcceptor::from(tls.server());
    acceptor.accept(stream).await.map(Some)
}

/// A client that speaks plain HTTP would show an alert as garbage.
fn use_https() -> io::Result<String> {
    let fault = Fault::new("scheme", "this API speaks TLS", "write https://");
    let body = serde_json::to_string(&Problem::new(StatusCode::BAD_REQUEST, fault))?;
    Ok(format!(
        "HTTP/1.1 400 Bad Request\r\ncontent-type: {MEDIA_TYPE}\r\ncontent-length: {}\r\n\
         connection: close\r\n\r\n{body}",
        body.len()
    ))
}
