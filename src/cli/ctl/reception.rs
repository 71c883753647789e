//! `ctl reception`.

use ureq::http::Method;

use super::{Context, Failure, group};
use crate::config::{GroupId, MemberId};

#[derive(Debug, clap::Subcommand)]
pub(super) enum Command {
    /// List the streams that a member gets, and those that it could ask for
    List { group: GroupId, member: MemberId },
    /// Let a member receive a transmitter's stream
    Start(Reception),
    /// Stop a stream to a member, for the rest of that transmission
    End(Reception),
}

#[derive(Debug, clap::Args)]
pub(super) struct Reception {
    group: GroupId,
    member: MemberId,
    transmitter: MemberId,
}

impl Command {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        match self {
            Self::List { group, member } => {
                let path = group::path(&group, &["receptions", member.as_str()]);
                context.out.record(&context.api.get(&path)?)
            }
            Self::Start(reception) => reception.change(context, Method::PUT, "receives"),
            Self::End(reception) => reception.change(context, Method::DELETE, "does not receive"),
        }
    }
}

impl Reception {
    fn change(&self, context: &Context, method: Method, verb: &str) -> Result<(), Failure> {
        let (member, transmitter) = (self.member.as_str(), self.transmitter.as_str());
        let path = group::path(&self.group, &["receptions", member, transmitter]);
        context.api.request(method, &path).send()?;
        context.out.done(&format!("{member} {verb} {transmitter}"))
    }
}
