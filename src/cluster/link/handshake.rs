//! Each side proves that it has the cluster's secret, and both get keys for this connection alone.
//!
//! ```text
//! dialler    "MCRL", version, purpose, nonce, own name, acceptor's name, proof
//! acceptor   version, nonce, proof
//! dialler    proof
//! ```
//!
//! A proof is an HMAC-SHA-256 of a label and all fields so far. The first can be replayed, and only
//! keeps the acceptor from saying anything to strangers.

use std::io;

use ring::hmac;
use subtle::ConstantTimeEq;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::Sealed;
use crate::cluster::Secret;
use crate::config::NodeName;

const MAGIC: [u8; 4] = *b"MCRL";
/// The dialler names the newest version that it speaks, and the acceptor the one that is used.
const VERSION: u8 = 1;
const NONCE_BYTES: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// The one connection that carries two nodes' messages.
    Link = 1,
    /// HTTP requests that the dialler passes on.
    Requests = 2,
}

/// Why a connection did not come about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub(crate) enum Failure {
    #[error("it does not speak this version of the protocol of links")]
    Protocol,
    #[error("it has another secret; give all nodes the same `secret_file`")]
    Secret,
    #[error("it was meant for another node; check `listen` and `advertise` under [cluster]")]
    Name,
    #[error("it ended or stalled in the handshake")]
    Incomplete,
    #[error("there are too many connections")]
    Crowded,
}

impl Failure {
    pub const ALL: [(Self, &str); 5] = [
        (Self::Protocol, "protocol"),
        (Self::Secret, "secret"),
        (Self::Name, "name"),
        (Self::Incomplete, "incomplete"),
        (Self::Crowded, "crowded"),
    ];
}

impl From<io::Error> for Failure {
    fn from(_: io::Error) -> Self {
        Self::Incomplete
    }
}

/// What a node shows to the others.
#[derive(Clone)]
pub(crate) struct Credentials {
    own: NodeName,
    key: hmac::Key,
}

impl Credentials {
    pub fn new(own: NodeName, secret: &Secret) -> Self {
        let key = hmac::Key::new(hmac::HMAC_SHA256, &secret.derive("link"));
        Self { own, key }
    }

    pub async fn dial<S: AsyncRead + AsyncWrite + Unpin>(
        &self,
        stream: S,
        peer: &NodeName,
        purpose: Purpose,
    ) -> Result<Sealed<S>, Failure> {
        let mut talk = Talk::new(&self.key, stream);
        talk.say(&MAGIC);
        talk.say(&[VERSION, purpose as u8]);
        talk.say(&nonce()?);
        for name in [self.own.as_str(), peer.as_str()] {
            talk.say(&[name.len() as u8]);
            talk.say(name.as_bytes());
        }
        talk.prove("hello").await?;
        if talk.hear(1).await? != [VERSION] {
            return Err(Failure::Protocol);
        }
        talk.hear(NONCE_BYTES).await?;
        talk.verify("acceptor").await?;
        talk.prove("dialler").await?;
        Ok(talk.seal("from dialler", "from acceptor"))
    }

    pub async fn accept<S: AsyncRead + AsyncWrite + Unpin>(
        &self,
        stream: S,
    ) -> Result<(NodeName, Purpose, Sealed<S>), Failure> {
        let mut talk = Talk::new(&self.key, stream);
        if talk.hear(MAGIC.len()).await? != MAGIC {
            return Err(Failure::Protocol);
        }
        let purpose = match talk.hear(2).await? {
            [VERSION..=u8::MAX, 1] => Purpose::Link,
            [VERSION..=u8::MAX, 2] => Purpose::Requests,
            _ => return Err(Failure::Protocol),
        };
        talk.hear(NONCE_BYTES).await?;
        let (peer, wanted) = (talk.hear_name().await?, talk.hear_name().await?);
        talk.verify("hello").await?;
        if wanted != self.own || peer == self.own {
            return Err(Failure::Name);
        }
        talk.say(&[VERSION]);
        talk.say(&nonce()?);
        talk.prove("acceptor").await?;
        talk.verify("dialler").await?;
        Ok((peer, purpose, talk.seal("from acceptor", "from dialler")))
    }
}

fn nonce() -> io::Result<[u8; NONCE_BYTES]> {
    let mut nonce = [0; NONCE_BYTES];
    getrandom::fill(&mut nonce).map_err(|error| io::Error::other(error.to_string()))?;
    Ok(nonce)
}

/// A handshake under way.
struct Talk<'a, S> {
    key: &'a hmac::Key,
    stream: S,
    /// Both sides' fields, without the proofs.
    transcript: Vec<u8>,
    unsent: Vec<u8>,
}

impl<'a, S: AsyncRead + AsyncWrite + Unpin> Talk<'a, S> {
    fn new(key: &'a hmac::Key, stream: S) -> Self {
        Self {
            key,
            stream,
            transcript: Vec::new(),
            unsent: Vec::new(),
        }
    }

    fn say(&mut self, field: &[u8]) {
        self.transcript.extend_from_slice(field);
        self.unsent.extend_from_slice(field);
    }

    async fn hear(&mut self, bytes: usize) -> io::Result<&[u8]> {
        let start = self.transcript.len();
        self.transcript.resize(start + bytes, 0);
        (self.stream.read_exact(&mut self.transcript[start..])).await?;
        Ok(&self.transcript[start..])
    }

    async fn hear_name(&mut self) -> Result<NodeName, Failure> {
        let bytes = self.hear(1).await?[0];
        let name = str::from_utf8(self.hear(bytes.into()).await?).ok();
        (name.and_then(|name| name.parse().ok())).ok_or(Failure::Protocol)
    }

    fn digest(&self, label: &str) -> hmac::Tag {
        hmac::sign(
            self.key,
            &[label.as_bytes(), &[0], &self.transcript].concat(),
        )
    }

    async fn prove(&mut self, label: &str) -> io::Result<()> {
        let mut turn = std::mem::take(&mut self.unsent);
        turn.extend_from_slice(self.digest(label).as_ref());
        self.stream.write_all(&turn).await
    }

    async fn verify(&mut self, label: &str) -> Result<(), Failure> {
        let mut proof = [0; 32];
        self.stream.read_exact(&mut proof).await?;
        let is_right = bool::from(self.digest(label).as_ref().ct_eq(&proof));
        is_right.then_some(()).ok_or(Failure::Secret)
    }

    fn seal(self, sending: &str, receiving: &str) -> Sealed<S> {
        let (sending, receiving) = (self.digest(sending), self.digest(receiving));
        Sealed::new(self.stream, sending.as_ref(), receiving.as_ref())
    }
}
