//! Reads an offer, forgiving whatever leaves its meaning clear.

use std::net::{IpAddr, SocketAddr};

use base64::prelude::{BASE64_STANDARD_NO_PAD, Engine};
use sdp_types::{Attribute, Connection, Media, Session};

use super::{ControlParameters, Direction, Error, format_parameters};
use crate::wire::Ssrc;

const MAX_MEDIA: usize = 64;
const RTP_PROFILES: [&str; 4] = ["RTP/AVP", "RTP/AVPF", "RTP/SAVP", "RTP/SAVPF"];

/// The first usable video, audio and transmission control of a description.
#[derive(Debug)]
pub struct Offer {
    pub video: Stream,
    pub audio: Option<Stream>,
    pub control: Option<(Stream, ControlParameters)>,
    /// The host in `o=`, if that is an address.
    pub origin: Option<IpAddr>,
    pub(super) version: u64,
    /// Every `m=` section, in order.
    pub(super) media: Vec<Media>,
}

/// One `m=` section.
#[derive(Debug)]
pub struct Stream {
    /// The line of its `m=`.
    pub line: usize,
    /// The host is a wildcard if none is named, and an RTSP camera gives port 0.
    pub address: SocketAddr,
    pub direction: Direction,
    pub rtcp_mux: bool,
    /// The first `a=ssrc`.
    pub ssrc: Option<Ssrc>,
    fmtp: Vec<String>,
    pub(super) index: usize,
}

impl Stream {
    /// The NAL units in H.264's `sprop-parameter-sets`, or H.265's `sprop-vps`, `sprop-sps` and
    /// `sprop-pps`, of the first format that has any. What is not base64 is left out.
    pub fn parameter_sets(&self) -> Vec<Vec<u8>> {
        let of_format = |fmtp: &String| -> Vec<_> {
            let value = |wanted: &str| {
                let mut parameters = format_parameters(fmtp, &[';']);
                parameters
                    .find(|(name, _)| name.eq_ignore_ascii_case(wanted))?
                    .1
            };
            [
                "sprop-parameter-sets",
                "sprop-vps",
                "sprop-sps",
                "sprop-pps",
            ]
            .into_iter()
            .filter_map(value)
            .flat_map(|sets| sets.split(','))
            .filter_map(|set| {
                BASE64_STANDARD_NO_PAD
                    .decode(set.trim().trim_end_matches('='))
                    .ok()
            })
            .filter(|set| !set.is_empty())
            .collect()
        };
        let mut formats = self.fmtp.iter().map(of_format);
        formats.find(|sets| !sets.is_empty()).unwrap_or_default()
    }
}

impl Offer {
    pub fn parse(text: &str) -> Result<Self, Error> {
        let description = Description::parse(text)?;
        let rtp = |kind: &str| {
            description.stream(|media| {
                // RTSP leaves the port to a later request, so there 0 does not decline the stream.
                let offered = media.port != 0 || values(&media.attributes, "control").count() > 0;
                let is_profile = |profile: &&str| media.proto.eq_ignore_ascii_case(profile);
                offered
                    && media.media.eq_ignore_ascii_case(kind)
                    && RTP_PROFILES.iter().any(is_profile)
            })
        };
        let video = rtp("video")?.ok_or_else(|| description.why_no_video())?;
        let audio = rtp("audio")?;
        let control = description.stream(|media| {
            let words = [
                (&media.media, "application"),
                (&media.proto, "udp"),
                (&media.fmt, "MCVideo"),
            ];
            media.port != 0
                && words
                    .iter()
                    .all(|(word, wanted)| word.eq_ignore_ascii_case(wanted))
        })?;
        let control = match control {
            Some(stream) => {
                let parameters = description.control_parameters(stream.index)?;
                Some((stream, parameters))
            }
            None => None,
        };
        Ok(Self {
            video,
            audio,
            control,
            origin: description.origin,
            version: description.version,
            media: description.session.medias,
        })
    }
}

/// A parsed description, and the lines that its parts stood on.
struct Description {
    session: Session,
    /// For the session, then for each `m=` section.
    lines: Vec<Lines>,
    origin: Option<IpAddr>,
    version: u64,
}

#[derive(Default)]
struct Lines {
    media: usize,
    connection: Option<usize>,
    attributes: Vec<usize>,
}

impl Description {
    /// Hands the parser only the lines that matter here, tidied, so that a slip in any other line
    /// costs nothing.
    fn parse(text: &str) -> Result<Self, Error> {
        let (mut tidy, mut numbers) = (String::from("v=0\n"), vec![0]);
        let (mut lines, mut section) = (Vec::new(), Lines::default());
        let (mut origin, mut version) = (None, 0);
        let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n");
        for (line, number) in text.split(['\n', '\r']).zip(1..) {
            let line = line.trim_matches(|c: char| c.is_whitespace() || c == '\0');
            // ffmpeg prints this heading above the description.
            if line.is_empty() || line == "SDP:" {
                continue;
            }
            let (key, value) = line.split_once('=').unwrap_or_default();
            let words: Vec<_> = value.split_whitespace().collect();
            let key = key.trim_end();
            match key {
                "v" if words != ["0"] => {
                    return Err(Error::at(number, "must be v=0 and end there"));
                }
                "o" => {
                    origin = words.last().and_then(|word| host(word));
                    let written = words.iter().nth_back(3).and_then(|word| word.parse().ok());
                    version = written.unwrap_or(0);
                    continue;
                }
                "m" if lines.len() == MAX_MEDIA => {
                    return Err(Error::at(number, format!("more than {MAX_MEDIA} m= lines")));
                }
                "m" => {
                    lines.push(std::mem::take(&mut section));
                    section.media = number;
                }
                "c" if section.connection.is_none() => section.connection = Some(number),
                "a" if !words.is_empty() => section.attributes.push(number),
                _ if key.len() == 1 => continue,
                _ => return Err(Error::at(number, "is not a letter, = and a value")),
            }
            tidy += &format!("{key}={}\n", words.join(" "));
            numbers.push(number);
        }
        lines.push(section);
        let mut session =
            Session::parse(tidy.as_bytes()).map_err(|error| refusal(&error, &numbers))?;
        let of_media = session
            .medias
            .iter_mut()
            .flat_map(|media| &mut media.attributes);
        for Attribute { attribute, value } in of_media.chain(&mut session.attributes) {
            *attribute = attribute.trim().to_ascii_lowercase();
            *value = value.as_deref().map(|value| value.trim().to_owned());
        }
        Ok(Self {
            session,
            lines,
            origin,
            version,
        })
    }

    fn stream(&self, wanted: impl Fn(&Media) -> bool) -> Result<Option<Stream>, Error> {
        let Some(index) = self.session.medias.iter().position(wanted) else {
            return Ok(None);
        };
        let Media {
            port, attributes, ..
        } = &self.session.medias[index];
        let mut directions = self.session.attributes.iter().chain(attributes).rev();
        let ssrc = self.numbered(index, "ssrc").next().map(|(value, line)| {
            let number = value.split(' ').next().and_then(|word| word.parse().ok());
            let cause = "a=ssrc needs a whole number up to 4294967295";
            number.map(Ssrc).ok_or_else(|| Error::at(line, cause))
        });
        Ok(Some(Stream {
            line: self.lines[index + 1].media,
            address: SocketAddr::new(self.host_of(index)?, *port),
            direction: directions
                .find_map(|each| Direction::named(&each.attribute))
                .unwrap_or(Direction::SEND_RECEIVE),
            rtcp_mux: values(attributes, "rtcp-mux").count() > 0,
            ssrc: ssrc.transpose()?,
            fmtp: values(attributes, "fmtp").map(str::to_owned).collect(),
            index,
        }))
    }

    /// The values and lines of a section's attributes called `name`.
    fn numbered(&self, index: usize, name: &str) -> impl Iterator<Item = (&str, usize)> {
        let attributes = self.session.medias[index].attributes.iter();
        let all = attributes.zip(&self.lines[index + 1].attributes);
        all.filter(move |(each, _)| each.attribute == name)
            .map(|(each, line)| (each.value.as_deref().unwrap_or_default(), *line))
    }

    /// From the section's `c=`, else the session's, else one that has strayed into another
    /// section, else `o=`.
    fn host_of(&self, index: usize) -> Result<IpAddr, Error> {
        let connection = |section: usize| -> Option<(&Connection, usize)> {
            let connection = match section.checked_sub(1) {
                Some(index) => self.session.medias[index].connections.first(),
                None => self.session.connection.as_ref(),
            };
            connection.zip(self.lines[section].connection)
        };
        let mut sections = [index + 1].into_iter().chain(0..self.lines.len());
        let Some((connection, line)) = sections.find_map(connection) else {
            return Ok(self.origin.unwrap_or(IpAddr::from([0; 4])));
        };
        let cause = "c= needs an IP address; names are not looked up";
        host(&connection.connection_address).ok_or_else(|| Error::at(line, cause))
    }

    fn control_parameters(&self, index: usize) -> Result<ControlParameters, Error> {
        let mut parameters = ControlParameters::default();
        for (fmtp, line) in self.numbered(index, "fmtp") {
            parameters
                .read(fmtp)
                .map_err(|cause| Error::at(line, cause))?;
        }
        Ok(parameters)
    }

    fn why_no_video(&self) -> Error {
        let mut sections = self.session.medias.iter().zip(&self.lines[1..]);
        match sections.find(|(media, _)| media.media.eq_ignore_ascii_case("video")) {
            Some((media, lines)) if media.port == 0 => Error::at(
                lines.media,
                "port 0 declines the video, which a member needs",
            ),
            Some((_, lines)) => {
                let profiles = RTP_PROFILES.join(", ");
                Error::at(
                    lines.media,
                    format!("the video's protocol is none of {profiles}"),
                )
            }
            None => Error {
                line: None,
                cause: "there is no m=video line".into(),
            },
        }
    }
}

fn values<'a>(attributes: &'a [Attribute], name: &'a str) -> impl Iterator<Item = &'a str> {
    let named = attributes.iter().filter(move |each| each.attribute == name);
    named.map(|each| each.value.as_deref().unwrap_or_default())
}

/// An address, whatever family is claimed for it, without its TTL or brackets.
fn host(text: &str) -> Option<IpAddr> {
    let bare = text.split('/').next()?.trim_matches(['[', ']']);
    bare.parse().ok().map(|ip: IpAddr| ip.to_canonical())
}

/// `numbers` has the original number of each line that the parser saw.
fn refusal(error: &sdp_types::ParserError, numbers: &[usize]) -> Error {
    use sdp_types::ParserError::*;
    let (line, cause) = match *error {
        MissingField(line, field) => (line, format!("{field} is missing")),
        InvalidFieldFormat(line, field) => (line, format!("{field} is malformed")),
        FieldTrailingData(line, field) => (line, format!("{field} has too many fields")),
        InvalidLineFormat(line, cause) => (line, cause.to_owned()),
        _ => (0, error.to_string()),
    };
    Error {
        line: line
            .checked_sub(1)
            .and_then(|index| numbers.get(index))
            .copied(),
        cause: cause.to_lowercase(),
    }
}
