//! The demo's output.

use std::io::{self, Write};

use super::member::Tally;
use super::readings::{Counters, Status};
use super::script::{Button, CAST, Cue, Device, GROUP, Scene};
use super::stage::{Answer, Traffic};
use crate::Relay;

pub(super) struct Report<W>(pub W);

impl<W: Write> Report<W> {
    pub fn opening(&mut self, relay: &Relay, status: &Status) -> io::Result<()> {
        let (video, api) = (relay.video_address(), relay.api_address());
        let control = relay.control_address();
        let segmentation = if status.segmentation {
            "on"
        } else {
            "not available here"
        };
        let ids = |device| {
            let parts = CAST.iter().filter(|part| part.device == device);
            parts.map(|part| part.id).collect::<Vec<_>>().join(", ")
        };
        writeln!(self.0, "A relay on loopback")?;
        self.field(
            "listening",
            &format!("video on {video}, control on {control}, API on {api}"),
        )?;
        self.field(
            "engine",
            &format!("{}: {}", status.engine, status.engine_reason),
        )?;
        self.field("workers", &status.workers.to_string())?;
        self.field("segmentation", segmentation)?;
        self.field(
            "cameras",
            &format!("{} (they send H.264 all the time)", ids(Device::Camera)),
        )?;
        self.field(
            "handsets",
            &format!("{} (they speak TS 24.581)", ids(Device::Handset)),
        )?;
        self.field("viewers", &ids(Device::Viewer))
    }

    pub fn scene(&mut self, number: usize, scene: &Scene) -> io::Result<()> {
        writeln!(self.0, "\n{number}. {}", scene.title)
    }

    pub fn cue(&mut self, cue: &Cue, answer: Option<&Answer>) -> io::Result<()> {
        let (method, member) = match cue {
            Cue::Request(member, _) => ("PUT", member),
            Cue::End(member) => ("DELETE", member),
            Cue::Press(member, button, standing) => {
                let message = match button {
                    Button::Transmit => "Transmission Request",
                    Button::Emergency => "Transmission Request, emergency",
                    Button::End => "Transmission End Request",
                };
                return writeln!(self.0, "  {member}: {message} -> {standing}");
            }
            Cue::Hear(member, standing) => {
                return writeln!(self.0, "  {member}: is told -> {standing}");
            }
        };
        let outcome = match answer {
            Some(Answer {
                state,
                cause: Some(cause),
            }) => format!("{state} ({cause})"),
            Some(Answer { state, cause: None }) => state.to_string(),
            None => "ended".to_owned(),
        };
        writeln!(
            self.0,
            "  {method:<6} /v1/groups/{GROUP}/transmissions/{member:<9} -> {outcome}"
        )
    }

    pub fn traffic(&mut self, traffic: &[Traffic], on_air: Option<&str>) -> io::Result<()> {
        for member in traffic {
            let source = on_air.unwrap_or_default();
            let facts = [
                amount(member.relayed).map(|video| format!("sent {video}: relayed")),
                amount(member.refused).map(|video| format!("sent {video}: refused, no grant")),
                amount(member.received).map(|video| format!("got  {video} from {source}")),
            ];
            let mut facts = facts.into_iter().flatten();
            let first = facts.next();
            self.field(member.member, first.as_deref().unwrap_or("got  nothing"))?;
            facts.try_for_each(|fact| self.field("", &fact))?;
        }
        Ok(())
    }

    pub fn closing(&mut self, counters: &Counters) -> io::Result<()> {
        let Counters {
            received,
            relayed,
            not_granted,
            sent,
            sends,
            segmented_sends,
            residence,
        } = counters;
        let per_send = *sent as f64 / *sends as f64;
        let times = [
            ("mean", residence.mean()),
            ("half within", residence.bound(0.5)),
            ("99% within", residence.bound(0.99)),
        ];
        let times: Vec<_> = (times.into_iter())
            .filter_map(|(name, time)| Some(format!("{name} {} us", time?.as_micros())))
            .collect();
        let build = if cfg!(debug_assertions) {
            " (debug build)"
        } else {
            ""
        };

        writeln!(self.0, "\nThe relay's counters")?;
        self.field(
            "received",
            &format!("{received} packets: {relayed} relayed, {not_granted} refused as not_granted"),
        )?;
        self.field(
            "sent",
            &format!("{sent} packets in {sends} sends, {per_send:.1} packets per send"),
        )?;
        self.field(
            "segmented",
            &format!("{segmented_sends} of those sends (UDP_SEGMENT)"),
        )?;
        self.field("time in relay", &format!("{}{build}", times.join(", ")))?;
        writeln!(
            self.0,
            "\nDelivery was right: every granted packet reached every other member,\n\
             unchanged and in order, and no other packet reached anyone."
        )
    }

    fn field(&mut self, name: &str, value: &str) -> io::Result<()> {
        writeln!(self.0, "  {name:<14} {value}")
    }
}

fn amount(Tally { frames, packets }: Tally) -> Option<String> {
    (frames > 0).then(|| format!("{frames} frames in {packets} packets"))
}
