//! Writes the answer to an offer.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use sdp_types::Media;

use super::{ControlParameters, Direction, Offer, Stream, format_parameters};

/// How the answerer takes up an RTP stream.
#[derive(Clone, Copy, Debug)]
pub struct Acceptance {
    pub address: SocketAddr,
    pub direction: Direction,
    pub rtcp_mux: bool,
}

/// Displays as SDP, with the offer's `m=` lines in their order. Those not accepted get port 0.
#[derive(Debug)]
pub struct Answer<'a> {
    pub offer: &'a Offer,
    pub session_id: u32,
    pub video: Acceptance,
    pub audio: Option<Acceptance>,
    pub control: Option<(SocketAddr, ControlParameters)>,
}

impl fmt::Display for Answer<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (offer, host) = (self.offer, Host(self.video.address.ip()));
        // Following the offer's version makes ours rise with each new offer, and needs no state.
        write!(
            f,
            "v=0\r\no=- {} {} {host}\r\n",
            self.session_id, offer.version
        )?;
        write!(f, "s=-\r\nc={host}\r\nt=0 0\r\n")?;
        for (index, media) in offer.media.iter().enumerate() {
            let is = |stream: Option<&Stream>| stream.is_some_and(|stream| stream.index == index);
            if is(Some(&offer.video)) {
                self.write_rtp(f, media, self.video)?;
            } else if let Some(audio) = self.audio.filter(|_| is(offer.audio.as_ref())) {
                self.write_rtp(f, media, audio)?;
            } else if let Some((address, parameters)) = &self.control
                && is(offer.control.as_ref().map(|(stream, _)| stream))
            {
                write_media(f, media, address.port())?;
                self.write_connection(f, address.ip())?;
                write!(f, "a=fmtp:MCVideo {parameters}\r\n")?;
            } else {
                write_media(f, media, 0)?;
            }
            if let Some(mid) = media.get_first_attribute_value("mid").flatten() {
                write!(f, "a=mid:{mid}\r\n")?;
            }
        }
        Ok(())
    }
}

impl Answer<'_> {
    fn write_rtp(
        &self,
        f: &mut fmt::Formatter<'_>,
        media: &Media,
        accepted: Acceptance,
    ) -> fmt::Result {
        write_media(f, media, accepted.address.port())?;
        if self.control.is_some() {
            write!(f, "i={} component of MCVideo\r\n", media.media)?;
        }
        self.write_connection(f, accepted.address.ip())?;
        // The relay carries any format.
        for each in &media.attributes {
            match (each.attribute.as_str(), &each.value) {
                ("rtpmap", Some(value)) => write!(f, "a=rtpmap:{value}\r\n")?,
                ("fmtp", Some(value)) => write_fmtp(f, value)?,
                ("rtcp-fb", Some(value)) if media.media == "video" && is_served(value) => {
                    write!(f, "a=rtcp-fb:{value}\r\n")?;
                }
                _ => {}
            }
        }
        if accepted.rtcp_mux {
            f.write_str("a=rtcp-mux\r\n")?;
        }
        write!(f, "a={}\r\n", accepted.direction.attribute())
    }

    fn write_connection(&self, f: &mut fmt::Formatter<'_>, ip: IpAddr) -> fmt::Result {
        if ip == self.video.address.ip() {
            return Ok(());
        }
        write!(f, "c={}\r\n", Host(ip))
    }
}

/// Whether the relay acts on this feedback. An endpoint sends only what the answer lists
/// (RFC 4585 4.2).
fn is_served(rtcp_fb: &str) -> bool {
    let words: Vec<_> = rtcp_fb.split_whitespace().collect();
    matches!(
        words[..],
        [_, "nack"] | [_, "nack", "pli"] | [_, "ccm", "fir"]
    )
}

fn write_media(f: &mut fmt::Formatter<'_>, media: &Media, port: u16) -> fmt::Result {
    write!(
        f,
        "m={} {port} {} {}\r\n",
        media.media, media.proto, media.fmt
    )
}

/// Leaves out the `sprop-` parameters, which describe the offerer's own stream.
fn write_fmtp(f: &mut fmt::Formatter<'_>, fmtp: &str) -> fmt::Result {
    let kept: Vec<_> = format_parameters(fmtp, &[';'])
        .filter(|(name, _)| !name.to_ascii_lowercase().starts_with("sprop-"))
        .map(|(name, value)| value.map_or(name.to_owned(), |value| format!("{name}={value}")))
        .collect();
    match fmtp.split_once(' ') {
        Some((format, _)) if !kept.is_empty() => {
            write!(f, "a=fmtp:{format} {}\r\n", kept.join(";"))
        }
        _ => Ok(()),
    }
}

struct Host(IpAddr);

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let family = if self.0.is_ipv4() { "IP4" } else { "IP6" };
        write!(f, "IN {family} {}", self.0)
    }
}
