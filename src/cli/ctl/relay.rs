//! The relay as a whole: status, reload, health, metrics and the API's description.

use serde_json::{Map, Value};
use ureq::http::Method;

use super::{Context, Failure, output};

#[derive(Debug, clap::Subcommand)]
pub(super) enum Command {
    /// Show the version, engine, addresses and totals
    Status,
    /// Apply the config file as it is now, as SIGHUP does, and show the outcome
    Reload,
    /// Exit with 0 if every worker runs
    Health,
    /// Show the counters
    Metrics {
        /// Only the series whose name or labels contain this
        filter: Option<String>,
    },
    /// Print the API's OpenAPI description
    Openapi,
}

impl Command {
    pub fn run(self, Context { api, out }: &Context) -> Result<(), Failure> {
        match self {
            Self::Status => out.record(&api.get(&["v1", "status"])?),
            Self::Reload => {
                let request = api.request(Method::POST, &["v1", "reload"]);
                out.record(&request.within(None).send()?.json()?)
            }
            Self::Health => {
                let health = api.get(&["healthz"])?;
                out.either(&health, || output::cell(&health["status"]))
            }
            Self::Metrics { filter } => {
                let text = api.get_text(&["metrics"])?;
                out.record(&series(&text, &filter.unwrap_or_default()))
            }
            Self::Openapi => out.document(&api.get(&["openapi.json"])?),
        }
    }
}

/// The value of each series in a Prometheus text.
fn series(text: &str, filter: &str) -> Value {
    let samples = text.lines().filter(|line| !line.starts_with('#'));
    let chosen = (samples.filter_map(|line| line.rsplit_once(' ')))
        .filter(|(name, _)| name.contains(filter))
        .map(|(name, value)| (name.into(), value.parse().unwrap_or_else(|_| value.into())));
    chosen.collect::<Map<_, _>>().into()
}
