//! The parameters of a video stream in a description: codec, resolution, frame rate and bit rate.
//! Everything else is passed over, so a fragment with only those lines will do.

use std::fmt;

use serde::{Deserialize, Serialize, Serializer};
use utoipa::ToSchema;

use super::Error;

pub const MAX_PIXELS: u32 = 16_384;
pub const MAX_KBPS: u32 = 1_000_000;
const MAX_CODEC_BYTES: usize = 32;

/// Frames a second, to a thousandth.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, ToSchema)]
#[serde(try_from = "f64")]
#[schema(value_type = f64)]
pub struct FrameRate(u32);

impl TryFrom<f64> for FrameRate {
    type Error = &'static str;

    fn try_from(rate: f64) -> Result<Self, Self::Error> {
        let thousandths = (0.01..=1000.0).contains(&rate).then_some(rate * 1000.0);
        (thousandths.map(|count| Self(count.round() as u32)))
            .ok_or("a frame rate is from 0.01 to 1000")
    }
}

impl fmt::Display for FrameRate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (f64::from(self.0) / 1000.0).fmt(f)
    }
}

impl Serialize for FrameRate {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0 % 1000 {
            0 => serializer.serialize_u32(self.0 / 1000),
            _ => serializer.serialize_f64(f64::from(self.0) / 1000.0),
        }
    }
}

/// How video is encoded. What is left out is not known, or is to stay as it is.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct VideoParameters {
    /// The encoding name of `a=rtpmap`, in capitals.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub codec: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub width: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub height: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub frame_rate: Option<FrameRate>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kbps: Option<u32>,
}

impl VideoParameters {
    /// Reads the first format of the first video section. `sends` picks that side of `a=imageattr`.
    pub fn from_sdp(text: &str, sends: bool) -> Result<Self, Error> {
        // By rank: the section's word comes before the session's, and TIAS, which counts no
        // headers, before AS.
        let mut found: [Self; 4] = Default::default();
        let (mut in_video, mut in_other, mut other_formats) = (false, false, Vec::new());
        for (number, line) in (1..).zip(text.trim_start_matches('\u{feff}').lines()) {
            let line = line.trim().to_ascii_lowercase();
            if let Some(media) = line.strip_prefix("m=") {
                if in_video {
                    break;
                }
                in_video = media.starts_with("video");
                in_other = !in_video;
                other_formats = media.split_whitespace().skip(4).map(String::from).collect();
            } else if !in_other && let Some((name, value)) = line.split_once(':') {
                let read = Self::from_line(name, value.trim(), &other_formats, sends)
                    .and_then(|read| read.check().map(|()| read))
                    .map_err(|cause| Error::at(number, cause))?;
                let rank = 2 * usize::from(!in_video) + usize::from(name == "b=as");
                found[rank] = found[rank].or(&read);
            }
        }
        let all = found.iter().fold(Self::default(), |all, next| all.or(next));
        if all == Self::default() {
            let cause = "it gives no codec, resolution, frame rate or bit rate for video".into();
            return Err(Error { line: None, cause });
        }
        Ok(all)
    }

    fn from_line(
        name: &str,
        value: &str,
        other_formats: &[String],
        sends: bool,
    ) -> Result<Self, &'static str> {
        let mut read = Self::default();
        let (format, rest) = value.split_once([' ', '\t']).unwrap_or(("", value));
        let is_ours = !other_formats.iter().any(|other| other == format);
        match name {
            "a=rtpmap" if is_ours => {
                let codec = rest.split('/').next().unwrap_or_default();
                read.codec = Some(codec.trim().to_ascii_uppercase());
            }
            "a=framesize" if is_ours => {
                read.set_size(Some(size(rest).ok_or("a=framesize is not WIDTH-HEIGHT")?));
            }
            "a=imageattr" if is_ours && rest.contains('[') => {
                let size = image_size(rest, sends).ok_or("a=imageattr has no x and y")?;
                read.set_size(Some(size));
            }
            "a=framerate" => {
                let rate: f64 = rest.parse().map_err(|_| "a=framerate is not a number")?;
                // Cameras write 0, here and in `b=`, for what they do not know.
                read.frame_rate = (rate != 0.0).then(|| rate.try_into()).transpose()?;
            }
            "b=as" | "b=tias" => {
                let rate: u32 = value.parse().map_err(|_| "b= is not a whole number")?;
                let per_kbps = if name == "b=as" { 1 } else { 1000 };
                read.kbps = (rate != 0).then(|| rate.div_ceil(per_kbps));
            }
            _ => {}
        }
        Ok(read)
    }

    /// Reads words such as `H264 640x360 15fps 500kbps`, in any order.
    pub fn from_words<'a>(words: impl IntoIterator<Item = &'a str>) -> Result<Self, &'static str> {
        const WANTED: &str = "write one or more of these, once each: H264 640x360 15fps 500kbps";
        let mut all = Self::default();
        for word in words {
            let mut read = Self::default();
            if let Some(rate) = word.strip_suffix("fps") {
                read.frame_rate = Some(rate.parse::<f64>().map_err(|_| WANTED)?.try_into()?);
            } else if let Some(rate) = word.strip_suffix("kbps") {
                read.kbps = Some(rate.parse().map_err(|_| WANTED)?);
            } else if word.starts_with(|c: char| c.is_ascii_digit()) {
                read.set_size(Some(size(word).ok_or(WANTED)?));
            } else {
                read.codec = Some(word.to_ascii_uppercase());
            }
            if all.or(&read) == all {
                return Err(WANTED);
            }
            all = all.or(&read);
        }
        all.check()?;
        (all != Self::default()).then_some(all).ok_or(WANTED)
    }

    fn set_size(&mut self, size: Option<(u32, u32)>) {
        (self.width, self.height) = size.unzip();
    }

    /// Whatever passes is safe as an argument of a command.
    pub fn check(&self) -> Result<(), &'static str> {
        let is_name = |name: &String| {
            name.len() <= MAX_CODEC_BYTES
                && name.starts_with(|c: char| c.is_ascii_alphanumeric())
                && (name.bytes()).all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
        };
        let within = |value: Option<u32>, most| value.is_none_or(|it| (1..=most).contains(&it));
        if !self.codec.as_ref().is_none_or(is_name) {
            Err("a codec's name has 1 to 32 letters, digits and inner -, . or _")
        } else if !within(self.width, MAX_PIXELS) || !within(self.height, MAX_PIXELS) {
            Err("a width or height is from 1 to 16384")
        } else if !within(self.kbps, MAX_KBPS) {
            Err("a bit rate is from 1 to 1000000 kbit/s")
        } else {
            Ok(())
        }
    }

    /// These, with `other`'s in place of those left out.
    pub fn or(&self, other: &Self) -> Self {
        Self {
            codec: self.codec.clone().or_else(|| other.codec.clone()),
            width: self.width.or(other.width),
            height: self.height.or(other.height),
            frame_rate: self.frame_rate.or(other.frame_rate),
            kbps: self.kbps.or(other.kbps),
        }
    }

    pub fn pixels(&self) -> Option<u32> {
        Some(self.width?.saturating_mul(self.height?))
    }

    /// A description of these alone. Its address and port are placeholders.
    pub fn to_sdp(&self) -> String {
        const HEAD: &str = "v=0\r\no=- 0 0 IN IP4 0.0.0.0\r\ns=-\r\nc=IN IP4 0.0.0.0\r\nt=0 0\r\n\
            m=video 9 RTP/AVP 96\r\n";
        let size = self.width.zip(self.height);
        let lines = [
            self.kbps.map(|kbps| format!("b=AS:{kbps}\r\n")),
            (self.codec.as_ref()).map(|codec| format!("a=rtpmap:96 {codec}/90000\r\n")),
            size.map(|(width, height)| format!("a=framesize:96 {width}-{height}\r\n")),
            (self.frame_rate).map(|rate| format!("a=framerate:{rate}\r\n")),
        ];
        HEAD.to_owned() + &lines.into_iter().flatten().collect::<String>()
    }
}

/// A description without the lines that carry keys.
pub fn without_keys(text: &str) -> String {
    const SECRETS: [&str; 4] = ["k=", "a=crypto", "a=key-mgmt", "a=ice-pwd"];
    let is_secret = |line: &str| {
        let line = line.trim_start().to_ascii_lowercase();
        SECRETS.iter().any(|start| line.starts_with(start))
    };
    let lines = text.split_inclusive('\n');
    lines
        .filter(|line| !line.split('\r').any(is_secret))
        .collect()
}

fn size(text: &str) -> Option<(u32, u32)> {
    let (width, height) = text.split_once(['-', 'x'])?;
    Some((width.trim().parse().ok()?, height.trim().parse().ok()?))
}

/// The first set of one side, or else of the other (RFC 6236). Of a range or a list, the largest.
fn image_size(sides: &str, sends: bool) -> Option<(u32, u32)> {
    let side = sides.split_once(if sends { "send" } else { "recv" });
    let side = side.map(|(_, sets)| sets.trim_start());
    let sets = side.filter(|sets| sets.starts_with('[')).unwrap_or(sides);
    let largest = |key| {
        let (_, value) = sets.split_once(key)?;
        let choices = match value.strip_prefix('[') {
            Some(choices) => choices.split(']').next()?,
            None => value.split([',', ']']).next()?,
        };
        let numbers = choices.split([':', ',']);
        numbers.filter_map(|it| it.trim().parse::<u32>().ok()).max()
    };
    largest("x=").zip(largest("y="))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn words(text: &str) -> VideoParameters {
        VideoParameters::from_words(text.split(' ')).unwrap()
    }

    #[test]
    fn only_the_first_format_of_the_first_video_counts() {
        let text = "v=0\r\nb=AS:9000\r\nm=audio 1 RTP/AVP 97\r\na=rtpmap:97 opus/48000\r\nb=AS:x\r\n\
            m=video 2 RTP/AVP 98 96\r\nb=AS:550\r\nb=TIAS:500000\r\na=rtpmap:96 VP8/90000\r\n\
            a=framesize:96 1-1\r\nnonsense\r\na=rtpmap:98 h264/90000\r\na=framesize:98 640-360\r\n\
            a=framerate:29.97\r\nm=video 4 RTP/AVP 99\r\na=framerate:x\r\n";
        let read = VideoParameters::from_sdp(text, true);
        assert_eq!(read, Ok(words("H264 640x360 29.97fps 500kbps")));
    }

    #[test]
    fn a_fragment_will_do() {
        let both =
            "a=imageattr:* send [x=800,y=640,sar=1.1] [x=4,y=3] recv [x=[320:16:640],y=[240,360]]";
        for (text, sends, expected) in [
            (both, true, "800x640"),
            (both, false, "640x360"),
            ("a=imageattr:96 send * recv [x=2,y=1]", true, "2x1"),
            ("b=AS:64\nm=video 0 RTP/AVP 96\nb=AS:0", true, "64kbps"),
        ] {
            assert_eq!(VideoParameters::from_sdp(text, sends), Ok(words(expected)));
        }
    }

    #[test]
    fn a_bad_value_is_refused_with_its_line() {
        for line in [
            "a=rtpmap:96 $(id)/90000",
            "a=rtpmap:96 -rf/90000",
            "a=framesize:96 0-360",
            "a=framesize:96 640",
            "a=imageattr:96 send [x=é]",
            "a=framerate:NaN",
            "b=AS:-1",
            "b=AS:1000001",
        ] {
            let error = VideoParameters::from_sdp(&format!("v=0\n{line}"), true).unwrap_err();
            assert_eq!(error.line, Some(2), "{line}");
        }
        assert!(VideoParameters::from_sdp("v=0", true).is_err());
        for bad in ["500", "1kbps 2kbps", "fastfps", "a;b", ""] {
            assert!(
                VideoParameters::from_words(bad.split(' ')).is_err(),
                "{bad}"
            );
        }
    }

    #[test]
    fn what_is_written_reads_back() {
        let all = words("H265 1280x720 7.5fps 900kbps");
        assert_eq!(VideoParameters::from_sdp(&all.to_sdp(), false), Ok(all));
    }
}
