//! A stream of bytes as records under AES-256-GCM: a length of two octets, then ciphertext and tag.
//!
//! Each direction has its own key, and the nonce is the record's number. So a record that is
//! changed, left out, repeated or turned back does not open.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BufMut, BytesMut};
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, MAX_TAG_LEN, NONCE_LEN, Nonce, UnboundKey};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// Small, since a record must arrive whole, over thin backhaul, before it shows a sign of life.
const RECORD_BYTES: usize = 2048;
/// The most in one system call.
const BATCH_BYTES: usize = 16 << 10;

struct Direction {
    key: LessSafeKey,
    records: u64,
}

impl Direction {
    fn new(key: &[u8]) -> Self {
        let key = UnboundKey::new(&AES_256_GCM, key).expect("a digest is as long as a key");
        Self {
            key: LessSafeKey::new(key),
            records: 0,
        }
    }

    fn next_nonce(&mut self) -> Nonce {
        let mut nonce = [0; NONCE_LEN];
        nonce[4..].copy_from_slice(&self.records.to_be_bytes());
        self.records += 1;
        Nonce::assume_unique_for_key(nonce)
    }
}

/// What is written may wait here until it is flushed.
pub(crate) struct Sealed<S> {
    stream: S,
    sending: Box<Direction>,
    receiving: Box<Direction>,
    unsent: BytesMut,
    unopened: BytesMut,
    unread: BytesMut,
}

impl<S> Sealed<S> {
    pub(super) fn new(stream: S, sending: &[u8], receiving: &[u8]) -> Self {
        Self {
            stream,
            sending: Box::new(Direction::new(sending)),
            receiving: Box::new(Direction::new(receiving)),
            unsent: BytesMut::new(),
            unopened: BytesMut::new(),
            unread: BytesMut::new(),
        }
    }

    fn seal(&mut self, plain: &[u8]) -> io::Result<()> {
        self.unsent.put_u16((plain.len() + MAX_TAG_LEN) as u16);
        let (start, nonce) = (self.unsent.len(), self.sending.next_nonce());
        self.unsent.put_slice(plain);
        let tag = (self.sending.key)
            .seal_in_place_separate_tag(nonce, Aad::empty(), &mut self.unsent[start..])
            .map_err(|_| io::Error::other("a record cannot be sealed"))?;
        self.unsent.put_slice(tag.as_ref());
        Ok(())
    }

    /// The next record, once all of it is here.
    fn open(&mut self) -> io::Result<Option<BytesMut>> {
        let Some((&length, rest)) = self.unopened.split_first_chunk() else {
            return Ok(None);
        };
        let length = usize::from(u16::from_be_bytes(length));
        if rest.len() < length {
            return Ok(None);
        }
        self.unopened.advance(2);
        let (mut record, nonce) = (self.unopened.split_to(length), self.receiving.next_nonce());
        let plain = (self
            .receiving
            .key
            .open_in_place(nonce, Aad::empty(), &mut record))
        .map_err(|_| io::Error::new(io::ErrorKind::InvalidData, "a record is not authentic"))?
        .len();
        record.truncate(plain);
        Ok(Some(record))
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Sealed<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        while this.unread.is_empty() {
            if let Some(record) = this.open()? {
                this.unread = record;
                continue;
            }
            let mut space = [std::mem::MaybeUninit::uninit(); BATCH_BYTES];
            let mut arrived = ReadBuf::uninit(&mut space);
            ready!(Pin::new(&mut this.stream).poll_read(context, &mut arrived))?;
            match arrived.filled() {
                [] if this.unopened.is_empty() => return Poll::Ready(Ok(())),
                [] => return Poll::Ready(Err(io::ErrorKind::UnexpectedEof.into())),
                bytes => this.unopened.put_slice(bytes),
            }
        }
        let bytes = this.unread.len().min(buffer.remaining());
        buffer.put_slice(&this.unread.split_to(bytes));
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Sealed<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        plain: &[u8],
    ) -> Poll<io::Result<usize>> {
        if self.unsent.len() >= BATCH_BYTES {
            ready!(self.as_mut().poll_flush(context))?;
        }
        let taken = &plain[..plain.len().min(BATCH_BYTES)];
        (taken.chunks(RECORD_BYTES)).try_for_each(|record| self.seal(record))?;
        Poll::Ready(Ok(taken.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        while !this.unsent.is_empty() {
            match ready!(Pin::new(&mut this.stream).poll_write(context, &this.unsent))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                sent => this.unsent.advance(sent),
            }
        }
        Pin::new(&mut this.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.as_mut().poll_flush(context))?;
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
