//! `ctl parameters`.

use std::path::PathBuf;

use serde_json::json;

use super::{Context, Failure, definition};
use crate::cli::http::Updates;
use crate::config::{Fault, GroupId, MemberId};
use crate::wire::sdp::VideoParameters;

#[derive(Debug, clap::Subcommand)]
pub(super) enum Command {
    /// Show the parameters in force, the pending update and the last result
    Show { group: GroupId },
    /// Ask for new parameters, and wait for the result
    Request {
        group: GroupId,
        /// The transmitter, or a member that receives it
        member: MemberId,
        /// Any of a codec, a resolution, a frame rate and a bit rate: H264 640x360 15fps 500kbps
        #[arg(required_unless_present = "sdp")]
        values: Vec<String>,
        /// Take them from this SDP; - is standard input
        #[arg(long, value_name = "FILE", conflicts_with = "values")]
        sdp: Option<PathBuf>,
    },
    /// Accept the pending update on a member's behalf
    Accept(Response),
    /// Refuse it
    Refuse(Response),
}

#[derive(Debug, clap::Args)]
pub(super) struct Response {
    group: GroupId,
    member: MemberId,
    /// The update's number; by default whichever is pending
    #[arg(long, value_name = "N")]
    update: Option<u64>,
}

impl Command {
    pub fn run(self, context @ Context { api, out }: &Context) -> Result<(), Failure> {
        match self {
            Self::Show { group } => out.record(&Updates(api, &group).status()?),
            Self::Request {
                group,
                member,
                values,
                sdp,
            } => {
                let sdp = match sdp {
                    Some(path) => definition::read(&path)?,
                    None => VideoParameters::from_words(values.iter().map(String::as_str))
                        .map_err(|fix| Fault::new("values", json!(values).to_string(), fix))?
                        .to_sdp(),
                };
                out.record(&Updates(api, &group).request(&member, &sdp)?)
            }
            Self::Accept(response) => response.send(context, true),
            Self::Refuse(response) => response.send(context, false),
        }
    }
}

impl Response {
    fn send(self, Context { api, out }: &Context, accepts: bool) -> Result<(), Failure> {
        let updates = Updates(api, &self.group);
        let update = match self.update {
            Some(update) => update,
            None => (updates.status()?["pending"]["update"].as_u64()).ok_or_else(|| {
                let fix = "respond within the group's `update_timeout_ms`";
                Failure::Unmet(Fault::new("update", "none is pending", fix))
            })?,
        };
        updates.respond(update, &self.member, accepts)?;
        let verb = if accepts { "accepts" } else { "refuses" };
        out.done(&format!("{} {verb} update {update}", self.member))
    }
}
