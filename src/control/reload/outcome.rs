//! What came of a reload, and telling of it.

use std::time::SystemTime;

use serde::Serialize;
use serde_json::json;
use tracing::{error, info, warn};
use utoipa::ToSchema;

use crate::config::Fault;
use crate::control::{Actor, Node};

/// Each with its line, unless it concerns the file as a whole.
pub(super) type Faults = Vec<(Option<usize>, Fault)>;

/// The outcome of a reload.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub(crate) struct Reload {
    /// When it ended (RFC 3339).
    time: String,
    /// If not, nothing has changed.
    pub ok: bool,
    /// How many groups and users were added, changed or removed.
    changes: usize,
    pub faults: Vec<ReloadFault>,
    /// The keys that keep their running values, though the last file applied has others.
    needs_restart: Vec<String>,
}

/// One reason why a file was refused.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub(crate) struct ReloadFault {
    #[serde(skip_serializing_if = "Option::is_none")]
    file: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    line: Option<usize>,
    /// The key at fault; empty if no single key is.
    field: String,
    cause: String,
    fix: String,
}

impl ReloadFault {
    /// With the file and the line before the field, as `check` prints them.
    pub fn placed(&self) -> Fault {
        let mut place = self.file.clone().unwrap_or_else(|| "config".into());
        place.extend(self.line.map(|line| format!(":{line}")));
        if !self.field.is_empty() {
            place += &format!(": {}", self.field);
        }
        Fault::new(&place, &self.cause, &self.fix)
    }
}

#[derive(Debug, Default)]
pub(crate) struct ReloadHistory {
    pub last: Option<Reload>,
    pub applied: u64,
    pub refused: u64,
}

impl Node {
    pub(super) fn report_reload(
        &self,
        actor: &Actor,
        outcome: Result<(usize, Vec<String>), Faults>,
    ) -> Reload {
        let path = self.reloads().running.path.as_ref();
        let file = path.map(|path| path.display().to_string());
        let mut history = self.reloads().history();
        let now = SystemTime::now().max(SystemTime::UNIX_EPOCH);
        let mut reload = Reload {
            time: humantime::format_rfc3339_millis(now).to_string(),
            ok: outcome.is_ok(),
            changes: 0,
            faults: Vec::new(),
            needs_restart: (history.last.take()).map_or(Vec::new(), |last| last.needs_restart),
        };
        match outcome {
            Ok((changes, needs_restart)) => {
                history.applied += 1;
                info!(file, changes, "the config is reloaded");
                if !needs_restart.is_empty() {
                    let keys = needs_restart.join(", ");
                    warn!(keys, "a restart is needed for some changes of the config");
                }
                (reload.changes, reload.needs_restart) = (changes, needs_restart);
            }
            Err(faults) => {
                history.refused += 1;
                for (line, Fault { field, cause, fix }) in faults {
                    error!(file, line, field, cause, fix, "the config is not reloaded");
                    reload.faults.push(ReloadFault {
                        file: file.clone(),
                        line,
                        field,
                        cause,
                        fix,
                    });
                }
            }
        }
        actor.record("config_reloaded", None, None, &json!({ "ok": reload.ok }));
        (self.events()).publish("config_reloaded", None, None, &reload);
        history.last.insert(reload).clone()
    }
}
