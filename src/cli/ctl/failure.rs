//! Why a command failed: its message and its exit status.

use std::io;
use std::path::Path;
use std::process::ExitCode;

use serde_json::Value;
use ureq::http::StatusCode;

use super::output::{self, Output};
use crate::cli::http::ApiError;
use crate::config::Fault;

const REFUSED: u8 = 1;
/// As for a command line that cannot be parsed.
const BAD_INPUT: u8 = 2;
const NO_RELAY: u8 = 3;

#[derive(Debug)]
pub(super) enum Failure {
    /// Nothing was changed, since an argument, a variable or a file is at fault.
    Input(Fault),
    Api(ApiError),
    /// What was waited for did not happen.
    Unmet(Fault),
    Output(io::Error),
}

impl From<Fault> for Failure {
    fn from(fault: Fault) -> Self {
        Self::Input(fault)
    }
}

impl From<ApiError> for Failure {
    fn from(error: ApiError) -> Self {
        Self::Api(error)
    }
}

/// Names the file that `fault` is about.
pub(super) fn in_file(path: &Path, fault: Fault) -> Fault {
    let field = path.display().to_string();
    Fault { field, ..fault }
}

impl Failure {
    pub fn report(self, out: Output) -> ExitCode {
        let (status, faults) = match self {
            // As with `| head`: the reader has all that it wants.
            Self::Output(error) if error.kind() == io::ErrorKind::BrokenPipe => {
                return ExitCode::SUCCESS;
            }
            Self::Output(error) => {
                let fault = Fault::new("output", error.to_string(), "send it somewhere else");
                (REFUSED, vec![fault])
            }
            Self::Unmet(fault) => (REFUSED, vec![fault]),
            Self::Input(fault) => (BAD_INPUT, vec![fault]),
            Self::Api(ApiError::Refused {
                status, problem, ..
            }) if problem["fix"].is_string() => {
                if out.json {
                    // The refusal matters more than a failure to print it.
                    let _ = out.document(&problem);
                }
                (REFUSED, faults_of(status, &problem))
            }
            Self::Api(error) => {
                let fix = match error.is_tls() {
                    true => {
                        "check that the API has `tls_cert`, give --api a name from that certificate, and give --ca-file its issuer"
                    }
                    false => "check that the relay runs, and name its API with --api or --config",
                };
                (NO_RELAY, vec![Fault::new("", error.to_string(), fix)])
            }
        };
        for Fault { field, cause, fix } in faults {
            let colon = if field.is_empty() { "" } else { ": " };
            output::remark(&format!("error: {field}{colon}{cause}"));
            output::remark(&format!("  fix: {fix}"));
        }
        ExitCode::from(status)
    }
}

fn faults_of(status: StatusCode, problem: &Value) -> Vec<Fault> {
    let read = |fault: &Value| {
        let text = |key| fault[key].as_str().unwrap_or_default();
        Fault::new(text("field"), text("cause"), text("fix"))
    };
    if let Some(faults) = problem["errors"].as_array() {
        return faults.iter().map(read).collect();
    }
    let mut fault = read(problem);
    if status == StatusCode::UNAUTHORIZED {
        fault.fix = "name the relay's token with --token-file or --config".into();
    }
    // Where `cause` is a name for programs, only `detail` has the wording.
    let wording = problem["detail"].as_str().and_then(|detail| {
        let rest = detail.strip_prefix(&format!("{}: ", fault.field))?;
        rest.strip_suffix(&format!("; {}", fault.fix))
    });
    if let Some(wording) = wording.filter(|&wording| wording != fault.cause) {
        fault.cause = format!("{wording} ({})", fault.cause);
    }
    vec![fault]
}
