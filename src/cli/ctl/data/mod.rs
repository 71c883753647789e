//! `ctl data`: MCData's short messages and files.

mod inbox;
mod receive;
mod save;
mod send;

use std::path::PathBuf;

use super::{Context, Failure, output};
use crate::config::MemberId;
use inbox::Inbox;

const COLUMNS: &[&str] = &[
    "id",
    "kind",
    "from",
    "alias",
    "group",
    "size",
    "mandatory",
    "deferred",
    "expires",
    "name",
    "text",
];

#[derive(Debug, clap::Subcommand)]
pub(super) enum Command {
    /// Send a short message
    Send(send::Message),
    /// Send a file
    SendFile(send::File),
    /// List what waits for a user, and what has expired
    List { user: MemberId },
    /// Save a file or print a message, and confirm it
    Download {
        user: MemberId,
        id: String,
        /// Where a file is saved
        #[arg(long, value_name = "DIRECTORY", default_value = ".")]
        into: PathBuf,
    },
    /// Leave an item for later
    Defer { user: MemberId, id: String },
    /// Take an item off the list without downloading it
    Refuse { user: MemberId, id: String },
    /// Print a user's messages, save mandatory files and show the others, as they come
    Receive(receive::Command),
}

impl Command {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        let (out, inbox) = (context.out, |user| Inbox { context, user });
        match self {
            Self::Send(message) => message.run(context),
            Self::SendFile(file) => file.run(context),
            Self::List { user } => {
                let list = inbox(user).list()?;
                out.either(&list, || {
                    output::table(output::items(&list["items"]), COLUMNS)
                        + &output::titled_table(inbox::EXPIRED, &list["expired"], COLUMNS)
                })
            }
            Self::Download { user, id, into } => {
                let inbox = inbox(user);
                inbox.take(&inbox.find(&id)?, &into)
            }
            Self::Defer { user, id } => {
                inbox(user).post(&id, "defer")?;
                out.done(&format!("deferred {id}"))
            }
            Self::Refuse { user, id } => {
                inbox(user).refuse(&id)?;
                out.done(&format!("refused {id}"))
            }
            Self::Receive(command) => command.run(context),
        }
    }
}
