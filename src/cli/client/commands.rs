//! Commands on standard input, one a line.

use std::io::{self, BufRead, IsTerminal, Read, Write};
use std::thread;
use std::time::Duration;

use tokio::sync::mpsc;

use crate::sys;
use crate::wire::mcv::Indicator;
use crate::wire::sdp::VideoParameters;

/// Far above a verb and a member's id.
const MAX_LINE: u64 = 1024;

#[derive(Debug, PartialEq)]
pub(crate) enum Command {
    /// With this indicator, or else the one that the flags give.
    Request(Option<Indicator>),
    End,
    Receive(String),
    Drop(String),
    /// With the values, or what is wrong with them.
    Update(Result<VideoParameters, &'static str>),
    Quit,
}

impl Command {
    pub(crate) fn parse(line: &str) -> Option<Self> {
        let (verb, rest) = line.split_once(' ').unwrap_or((line, ""));
        Some(match (verb, rest.trim()) {
            ("request", "") => Self::Request(None),
            ("emergency", "") => Self::Request(Some(Indicator::EMERGENCY)),
            ("imminent-peril", "") => Self::Request(Some(Indicator::IMMINENT_PERIL)),
            ("end", "") => Self::End,
            ("quit", "") => Self::Quit,
            ("update", values) => {
                Self::Update(VideoParameters::from_words(values.split_whitespace()))
            }
            (_, "") => return None,
            ("receive", member) => Self::Receive(member.to_owned()),
            ("drop", member) => Self::Drop(member.to_owned()),
            _ => return None,
        })
    }
}

/// Reads on a thread of its own. The end of the input ends only that: a service has none.
pub(super) fn from_stdin() -> io::Result<mpsc::Receiver<Command>> {
    sys::process::keep_running_in_background();
    let (commands, receiver) = mpsc::channel(1);
    thread::Builder::new().spawn(move || {
        let mut input = io::stdin().lock();
        loop {
            match next_line(&mut input) {
                Ok(Some(line)) if line.is_empty() => {}
                Ok(Some(line)) => match Command::parse(&line) {
                    Some(command) => drop(commands.blocking_send(command)),
                    None => complain(&format!(
                        "unknown command {line:.40?}: there are request, emergency, \
                         imminent-peril, end, receive MEMBER, drop MEMBER, update VALUES and quit"
                    )),
                },
                // A background job, which may yet be brought to the foreground.
                Err(_) if input.is_terminal() => thread::sleep(Duration::from_millis(500)),
                Ok(None) | Err(_) => return,
            }
        }
    })?;
    Ok(receiver)
}

pub(super) fn complain(text: &str) {
    let _ = writeln!(io::stderr(), "{text}");
}

fn next_line(input: &mut impl BufRead) -> io::Result<Option<String>> {
    let mut line = Vec::new();
    let len = input.take(MAX_LINE).read_until(b'\n', &mut line)?;
    if len as u64 == MAX_LINE && !line.ends_with(b"\n") {
        input.skip_until(b'\n')?;
        complain(&format!("a command has at most {MAX_LINE} bytes"));
        line.clear();
    }
    Ok((len > 0).then(|| String::from_utf8_lossy(&line).trim().to_owned()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tail_of_a_long_line_is_no_command() {
        let text = format!("{}quit\n drop a b\r\nend", " ".repeat(1024));
        let mut input = text.as_bytes();
        let lines = std::iter::from_fn(|| next_line(&mut input).unwrap());
        let commands: Vec<_> = lines.filter_map(|line| Command::parse(&line)).collect();
        assert_eq!(commands, [Command::Drop("a b".into()), Command::End]);
    }
}
