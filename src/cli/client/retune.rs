//! Runs the user's command that retunes the encoder. No shell is involved.

use std::io;
use std::path::PathBuf;
use std::process::Stdio;
use std::time::Duration;

use serde_json::{Value, json};
use tokio::process::Command;
use tokio::time::timeout;

use crate::wire::sdp::VideoParameters;

const NAMES: [&str; 5] = ["codec", "width", "height", "frame_rate", "kbps"];

#[derive(Clone)]
pub(super) struct Retune {
    pub program: PathBuf,
    /// May hold `{width}` and the like.
    pub arguments: Vec<String>,
    pub limit: Duration,
}

impl Retune {
    /// Fails if a value is out of range, or an argument needs one that is not known.
    pub fn command(&self, parameters: &VideoParameters) -> Result<Command, String> {
        parameters.check()?;
        let (mut command, mut arguments) = (Command::new(&self.program), self.arguments.clone());
        let values = json!(parameters);
        for name in NAMES {
            let variable = format!("MCRELAY_{}", name.to_ascii_uppercase());
            let placeholder = format!("{{{name}}}");
            let value = match &values[name] {
                Value::Null if arguments.iter().any(|it| it.contains(&placeholder)) => {
                    return Err(format!(
                        "the command needs {placeholder}, which is not known"
                    ));
                }
                Value::Null => {
                    command.env_remove(variable);
                    continue;
                }
                Value::String(text) => text.clone(),
                number => number.to_string(),
            };
            for argument in &mut arguments {
                *argument = argument.replace(&placeholder, &value);
            }
            command.env(variable, value);
        }
        // Standard input and output are the client's own interface.
        (command.args(arguments).stdin(Stdio::null()))
            .stdout(io::stderr())
            .kill_on_drop(true);
        Ok(command)
    }

    pub async fn run(&self, parameters: &VideoParameters) -> Result<(), String> {
        let program = self.program.display();
        match timeout(self.limit, self.command(parameters)?.status()).await {
            Ok(Ok(status)) if status.success() => Ok(()),
            Ok(Ok(status)) => Err(format!("{program} ended with {status}")),
            Ok(Err(error)) => Err(format!("cannot run {program}: {error}")),
            Err(_) => Err(format!("{program} was killed after {:?}", self.limit)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_from_the_network_are_checked_again() {
        let retune = Retune {
            program: "encoder".into(),
            arguments: vec!["--codec={codec}".into()],
            limit: Duration::ZERO,
        };
        let command = |values| retune.command(&serde_json::from_value(values).unwrap());
        let good = command(json!({"codec": "H264"})).unwrap();
        assert!(good.as_std().get_args().eq(["--codec=H264"]));
        for bad in [
            json!({"codec": "a b"}),
            json!({"codec": "--help"}),
            json!({"codec": "H264", "width": 0}),
            json!({"kbps": 5}),
        ] {
            assert!(command(bad.clone()).is_err(), "{bad}");
        }
    }
}
