//! `mcrelay demo`: the main job with no set-up, checked packet by packet.
//!
//! [`script`] says what happens, [`stage`] plays it against a real relay, and [`report`] tells it.

mod handset;
mod member;
pub(crate) mod readings;
mod report;
mod script;
mod stage;

use std::io::{self, Write};
use std::process::ExitCode;
use std::time::Duration;

use self::member::Fault;
use self::report::Report;
use self::script::{SCENES, Standing, State};
use self::stage::Stage;
use super::http::ApiError;
use crate::call::participant;
use crate::wire::h264;
use crate::{ConfigError, StartError};

/// Made by `clip.sh`.
const CLIP: &[u8] = include_bytes!("clip.h264");
const FRAME_RATE: u32 = 30;

/// How long a packet or a counter may take before it counts as lost. Only a failing run waits it out.
const PATIENCE: Duration = Duration::from_secs(20);

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    /// How long the cameras send, from 1 to 3600
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = clap::value_parser!(u32).range(1..=3600))]
    seconds: u32,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum DemoError {
    #[error("delivery was wrong: {member} {fault}")]
    Delivery { member: &'static str, fault: Fault },
    #[error("the request of {member} was {got}, but should have been {expected}")]
    Arbitration {
        member: &'static str,
        got: State,
        expected: State,
    },
    #[error("{member} is {got:?}, but should have become {expected}")]
    Wire {
        member: &'static str,
        got: participant::State,
        expected: Standing,
    },
    #[error("{0} lost its grant in the middle of a scene")]
    Silent(String),
    #[error("the relay counts {counted}, but should count {due}")]
    Accounting { counted: String, due: String },
    #[error("the relay's metrics lack mcrelay_{0}")]
    MissingMetric(&'static str),
    #[error(transparent)]
    Clip(#[from] h264::StreamError),
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    Start(#[from] StartError),
    #[error(transparent)]
    Api(#[from] ApiError),
    #[error("the demo could not go on: {0}")]
    Io(#[from] io::Error),
}

pub(super) fn run(args: Args) -> ExitCode {
    match play(args.seconds) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            // The exit code is the verdict, also when the reader of a pipe has gone.
            let _ = writeln!(io::stderr(), "error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn play(seconds: u32) -> Result<(), DemoError> {
    let clip = h264::access_units(CLIP)?;
    let frames_per_scene = (seconds * FRAME_RATE).div_ceil(SCENES.len() as u32);
    let mut stage = Stage::set_up()?;
    let mut report = Report(io::stdout());

    report.opening(&stage.relay, &stage.status()?)?;
    for (scene, number) in SCENES.iter().zip(1..) {
        report.scene(number, scene)?;
        for cue in scene.cues {
            report.cue(cue, stage.perform(cue)?.as_ref())?;
        }
        let traffic = stage.roll(&clip, frames_per_scene, scene.on_air)?;
        report.traffic(&traffic, scene.on_air)?;
    }
    Ok(report.closing(&stage.settle()?)?)
}
