//! The parameters of `a=fmtp:MCVideo` (TS 24.581 12.1.2 and 14).

use std::fmt;
use std::str::FromStr;

use super::format_parameters;
use crate::wire::Ssrc;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ControlParameters {
    pub queueing: bool,
    /// The highest transmission priority.
    pub priority: Option<u8>,
    /// The offer doubles as a Transmission Request; the answer has accepted it.
    pub implicit_request: bool,
    /// The offer takes a grant in the answer; the answer is one.
    pub granted: bool,
    /// The SSRCs of that grant.
    pub audio_ssrc: Option<Ssrc>,
    pub video_ssrc: Option<Ssrc>,
    /// What the writer wants in the header of the control messages sent to it.
    pub transmission_ssrc: Option<Ssrc>,
}

impl ControlParameters {
    /// Adds what one `a=fmtp` value says. Unknown parameters are passed over.
    pub(super) fn read(&mut self, fmtp: &str) -> Result<(), String> {
        let fmtp = fmtp.replace(" =", "=").replace("= ", "=");
        // The specification's grammar separates with a colon, and its example with a semicolon.
        for (name, value) in format_parameters(&fmtp, &[';', ':', ' ']) {
            let ssrc = || number(name, value, u32::MAX).map(|ssrc| Some(Ssrc(ssrc)));
            let flag = !matches!(value, Some("0" | "false"));
            match name.to_ascii_lowercase().as_str() {
                "mc_queueing" => self.queueing = flag,
                "mc_priority" => self.priority = Some(number(name, value, u8::MAX)?),
                "mc_implicit_request" => self.implicit_request = flag,
                "mc_granted" => self.granted = flag,
                "mc_audio_ssrc" => self.audio_ssrc = ssrc()?,
                "mc_video_ssrc" => self.video_ssrc = ssrc()?,
                "mc_transmission_ssrc" => self.transmission_ssrc = ssrc()?,
                _ => {}
            }
        }
        Ok(())
    }
}

fn number<T: FromStr + fmt::Display>(
    name: &str,
    value: Option<&str>,
    most: T,
) -> Result<T, String> {
    let number = value.and_then(|value| value.parse().ok());
    number.ok_or_else(|| format!("{name} needs a whole number up to {most}"))
}

impl fmt::Display for ControlParameters {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let flag = |name: &str, set: bool| set.then(|| name.to_owned());
        let ssrc = |name, ssrc: Option<Ssrc>| ssrc.map(|ssrc| format!("{name}={}", ssrc.0));
        let items = [
            flag("mc_queueing", self.queueing),
            self.priority
                .map(|priority| format!("mc_priority={priority}")),
            flag("mc_granted", self.granted),
            flag("mc_implicit_request", self.implicit_request),
            ssrc("mc_audio_ssrc", self.audio_ssrc),
            ssrc("mc_video_ssrc", self.video_ssrc),
            ssrc("mc_transmission_ssrc", self.transmission_ssrc),
        ];
        f.write_str(&items.into_iter().flatten().collect::<Vec<_>>().join(";"))
    }
}
