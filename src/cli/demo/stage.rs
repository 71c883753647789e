//! Plays scenes against a real relay and checks what it does.
//!
//! One thread acts for every member. It takes delivery of a frame before it sends the next, and lets the
//! relay catch up before each call to the API. So every packet has exactly one right fate, and a busy
//! host makes the demo slower but overflows no socket.

use std::fmt::{self, Write};
use std::thread::sleep;
use std::time::{Duration, Instant};

use serde::Deserialize;
use serde_json::json;

use super::member::{Member, Tally};
use super::readings::{Counters, Status};
use super::script::{Button, CAST, Cue, GROUP, Standing, State};
use super::{DemoError, FRAME_RATE, PATIENCE};
use crate::cli::http::{ApiError, Client};
use crate::wire::Ssrc;
use crate::wire::h264::AccessUnit;
use crate::{Config, Relay};

/// Refused packets reach nobody, so only the counters show that the relay has read them. This many frames fit
/// a receive buffer of Linux's default size.
const FRAMES_BETWEEN_CHECKS: u32 = 8;

/// The reply to a request to transmit.
#[derive(Deserialize)]
pub(super) struct Answer {
    pub state: State,
    pub cause: Option<String>,
}

/// What became of one member's video in a scene, and what the member got.
pub(super) struct Traffic {
    pub member: &'static str,
    pub relayed: Tally,
    pub refused: Tally,
    pub received: Tally,
}

pub(super) struct Stage {
    pub relay: Relay,
    api: Client,
    members: Vec<Member>,
    frames_played: u32,
    /// What the relay's counters must come to.
    due: Account,
}

#[derive(Debug, Default, PartialEq, Eq)]
struct Account {
    relayed: u64,
    refused: u64,
    copies: u64,
}

impl fmt::Display for Account {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            relayed,
            refused,
            copies,
        } = self;
        write!(
            f,
            "{relayed} packets relayed, {refused} refused and {copies} copies sent"
        )
    }
}

impl Stage {
    pub fn set_up() -> Result<Self, DemoError> {
        let members = (CAST.iter().zip(1..))
            .map(|(part, number)| Member::new(part, Ssrc(number)))
            .collect::<Result<Vec<_>, _>>()?;
        let mut config = format!(
            "[listen]\nvideo = '127.0.0.1:0'\napi = '127.0.0.1:0'\n[store]\npersist = false\n\
             [[group]]\nid = '{GROUP}'\nsilence_timeout_s = 0\nmax_duration_s = 0\n"
        );
        for member in &members {
            let (id, video) = (member.id, member.address()?);
            let manner = match &member.handset {
                Some(handset) => format!("control = '{}'", handset.socket.local_addr()?),
                None => "queueing = false".to_owned(),
            };
            writeln!(
                config,
                "[[group.member]]\nid = '{id}'\nvideo = '{video}'\n{manner}"
            )
            .expect("a String grows");
        }
        let relay = Relay::start(Config::parse(&config)?)?;
        for member in &members {
            member.connect(relay.video_address())?;
            if let Some(handset) = &member.handset {
                handset.socket.connect(relay.control_address())?;
            }
        }
        Ok(Self {
            api: Client::new(relay.api_address(), None),
            relay,
            members,
            frames_played: 0,
            due: Account::default(),
        })
    }

    pub fn status(&self) -> Result<Status, DemoError> {
        Ok(self.api.get(&["v1", "status"])?)
    }

    /// Makes the cue's call. Only a request through the API has an answer.
    pub fn perform(&mut self, cue: &Cue) -> Result<Option<Answer>, DemoError> {
        let path = |member| ["v1", "groups", GROUP, "transmissions", member];
        match *cue {
            Cue::Request(member, expected) => {
                let answer = self.request(&path(member))?;
                let got = answer.state;
                if got != expected {
                    return Err(DemoError::Arbitration {
                        member,
                        got,
                        expected,
                    });
                }
                Ok(Some(answer))
            }
            Cue::End(member) => {
                self.api.delete(&path(member))?;
                Ok(None)
            }
            Cue::Press(member, button, expected) => {
                self.exchange(member, Some(button), expected).map(|()| None)
            }
            Cue::Hear(member, expected) => self.exchange(member, None, expected).map(|()| None),
        }
    }

    /// Keeps every handset going until the one of `member` stands as expected.
    fn exchange(
        &mut self,
        member: &'static str,
        mut button: Option<Button>,
        expected: Standing,
    ) -> Result<(), DemoError> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            self.members.iter_mut().try_for_each(Member::attend)?;
            let handset = (self.members.iter_mut().find(|other| other.id == member))
                .and_then(|member| member.handset.as_mut())
                .expect("the script gives this member a handset");
            if let Some(button) = button.take() {
                handset.press(button);
            } else if handset.standing() == Some(expected) {
                return Ok(());
            } else if Instant::now() > deadline {
                let got = handset.state();
                return Err(DemoError::Wire {
                    member,
                    got,
                    expected,
                });
            }
            sleep(Duration::from_millis(1));
        }
    }

    fn request(&self, path: &[&str]) -> Result<Answer, ApiError> {
        self.api
            .put(path, &json!({}))
            .or_else(|error| match &error {
                // A rejection has an error's status, but is an answer like the others.
                ApiError::Refused { problem, .. } => {
                    Answer::deserialize(&**problem).map_err(|_| error)
                }
                _ => Err(error),
            })
    }

    /// Has every camera send `frames` of the clip from its keyframe on. Only `on_air`'s may arrive, and must.
    pub fn roll(
        &mut self,
        clip: &[AccessUnit<'_>],
        frames: u32,
        on_air: Option<&str>,
    ) -> Result<Vec<Traffic>, DemoError> {
        let mut traffic: Vec<_> = (self.members.iter())
            .map(|member| Traffic {
                member: member.id,
                relayed: Tally::default(),
                refused: Tally::default(),
                received: Tally::default(),
            })
            .collect();
        let start = Instant::now();
        for (picture, count) in clip.iter().cycle().zip(1..=frames) {
            let next_frame = start + Duration::from_secs(count.into()) / FRAME_RATE;
            self.play_frame(picture, on_air, next_frame, &mut traffic)?;
            if count % FRAMES_BETWEEN_CHECKS == 0 {
                self.settle()?;
            }
        }
        self.settle()?;
        self.members.iter().try_for_each(Member::expect_nothing)?;
        Ok(traffic)
    }

    fn play_frame(
        &mut self,
        picture: &AccessUnit<'_>,
        on_air: Option<&str>,
        next_frame: Instant,
        traffic: &mut [Traffic],
    ) -> Result<(), DemoError> {
        let mut granted = None;
        for (member, traffic) in self.members.iter_mut().zip(&mut *traffic) {
            member.attend()?;
            match member.send(picture, self.frames_played)? {
                Some(frame) if on_air == Some(member.id) => {
                    traffic.relayed += &frame;
                    self.due.relayed += frame.len() as u64;
                    granted = Some(frame);
                }
                Some(frame) => {
                    traffic.refused += &frame;
                    self.due.refused += frame.len() as u64;
                }
                None => {}
            }
        }
        self.frames_played += 1;
        // Sleeping before reading leaves the cores to the relay while it works.
        sleep(next_frame.saturating_duration_since(Instant::now()));
        let Some(frame) = granted else {
            // Sending nothing must not pass for delivering everything.
            return on_air.map_or(Ok(()), |member| Err(DemoError::Silent(member.to_owned())));
        };
        for (member, traffic) in self.members.iter().zip(traffic) {
            if on_air != Some(member.id) {
                member.expect(&frame)?;
                traffic.received += &frame;
                self.due.copies += frame.len() as u64;
            }
        }
        Ok(())
    }

    /// Waits until the relay's counters agree with what the members sent and got.
    pub fn settle(&self) -> Result<Counters, DemoError> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let counters = Counters::parse(&self.api.get_text(&["metrics"])?)?;
            let counted = Account {
                relayed: counters.relayed,
                refused: counters.not_granted,
                copies: counters.sent,
            };
            if counted == self.due {
                return Ok(counters);
            }
            if Instant::now() > deadline {
                return Err(DemoError::Accounting {
                    counted: counted.to_string(),
                    due: self.due.to_string(),
                });
            }
            sleep(Duration::from_millis(2));
        }
    }
}
