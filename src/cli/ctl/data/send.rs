//! `ctl data send` and `send-file`.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use serde_json::{Map, Value};
use ureq::http::Method;

use crate::cli::ctl::failure::in_file;
use crate::cli::ctl::{Context, Failure, definition};
use crate::config::{Fault, GroupId, MemberId};

/// Who sends to whom.
#[derive(Debug, clap::Args)]
struct Envelope {
    /// The user who sends
    from: MemberId,
    /// Send to this group
    #[arg(long, required_unless_present = "to", conflicts_with = "to")]
    group: Option<GroupId>,
    /// Send to this user
    #[arg(long, value_name = "USER")]
    to: Option<MemberId>,
    /// Send under this functional alias, which must be active
    #[arg(long)]
    alias: Option<String>,
    /// Continue this conversation
    #[arg(long, value_name = "ID")]
    conversation: Option<String>,
    /// Name the transaction, so that sending again cannot deliver twice
    #[arg(long, value_name = "ID")]
    transaction: Option<String>,
}

impl Envelope {
    fn fields(&self) -> Vec<(&'static str, &str)> {
        let all = [
            ("from", Some(self.from.as_str())),
            ("group", self.group.as_ref().map(GroupId::as_str)),
            ("to", self.to.as_ref().map(MemberId::as_str)),
            ("alias", self.alias.as_deref()),
            ("conversation", self.conversation.as_deref()),
            ("transaction", self.transaction.as_deref()),
        ];
        let given = |(key, value): (_, Option<_>)| Some((key, value?));
        all.into_iter().filter_map(given).collect()
    }
}

#[derive(Debug, clap::Args)]
pub(in crate::cli::ctl) struct Message {
    #[command(flatten)]
    envelope: Envelope,
    /// The message; - is standard input
    text: String,
}

impl Message {
    pub fn run(self, Context { api, out }: &Context) -> Result<(), Failure> {
        let text = match self.text.as_str() {
            "-" => definition::read(Path::new("-"))?,
            _ => self.text,
        };
        let fields = self.envelope.fields().into_iter().chain([("text", &*text)]);
        let body: Map<_, _> = fields
            .map(|(key, value)| (key.into(), value.into()))
            .collect();
        let request = api.request(Method::POST, &["v1", "data", "messages"]);
        out.record(&request.json(&Value::from(body)).send()?.json()?)
    }
}

#[derive(Debug, clap::Args)]
pub(in crate::cli::ctl) struct File {
    #[command(flatten)]
    envelope: Envelope,
    /// The file; - is standard input
    file: PathBuf,
    /// The name that recipients see; by default the file's own
    #[arg(long, required_if_eq("file", "-"))]
    name: Option<String>,
    /// Have recipients download it without being asked
    #[arg(long)]
    mandatory: bool,
}

impl File {
    pub fn run(self, Context { api, out }: &Context) -> Result<(), Failure> {
        let (mut content, size) = open(&self.file).map_err(|error| {
            let fault = Fault::new("", error.to_string(), "name a file that you may read");
            in_file(&self.file, fault)
        })?;
        let own_name = self.file.file_name().unwrap_or_default().to_string_lossy();
        let mut query = self.envelope.fields();
        query.push(("name", self.name.as_deref().unwrap_or(&own_name)));
        query.extend(self.mandatory.then_some(("mandatory", "true")));
        out.record(&api.send_file(&query, size, &mut content)?)
    }
}

/// The content, with its size unless it is a stream.
fn open(path: &Path) -> io::Result<(Box<dyn io::Read>, Option<u64>)> {
    if path == Path::new("-") {
        return Ok((Box::new(io::stdin()), None));
    }
    let file = fs::File::open(path)?;
    let metadata = file.metadata()?;
    match metadata.len() {
        _ if metadata.is_dir() => Err(ErrorKind::IsADirectory.into()),
        // Pipes and the files of /proc claim to be empty.
        0 => Ok((Box::new(file), None)),
        // A file that grows is sent as it was.
        size => Ok((Box::new(io::Read::take(file, size)), Some(size))),
    }
}
