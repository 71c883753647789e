//! What the doctor says, as text and as JSON.

use std::fmt;

use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Status {
    Ok,
    /// Worth knowing, but as the config asks or as good as this hardware gets.
    Note,
    /// The relay runs, at a cost that the fix removes.
    Warning,
    /// The relay does not start.
    Error,
}

#[derive(Debug, Serialize)]
pub(super) struct Finding {
    pub check: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub interface: Option<String>,
    pub status: Status,
    pub found: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fix: Option<String>,
}

impl Finding {
    pub fn new(check: &'static str, status: Status, found: impl Into<String>) -> Self {
        Self {
            check,
            interface: None,
            status,
            found: found.into(),
            fix: None,
        }
    }

    pub fn fix(self, fix: impl Into<String>) -> Self {
        let fix = Some(fix.into());
        Self { fix, ..self }
    }

    fn subject(&self) -> String {
        match &self.interface {
            Some(name) => format!("{} {}", name.escape_debug(), self.check),
            None => self.check.into(),
        }
    }
}

#[derive(Debug, Serialize)]
pub(super) struct Report {
    pub can_run: bool,
    findings: Vec<Finding>,
}

impl Report {
    pub fn new(findings: Vec<Finding>) -> Self {
        let can_run = findings.iter().all(|found| found.status != Status::Error);
        Self { can_run, findings }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let subjects: Vec<_> = self.findings.iter().map(Finding::subject).collect();
        let width = subjects.iter().map(String::len).max().unwrap_or(0);
        for (finding, subject) in self.findings.iter().zip(subjects) {
            let status = format!("{:?}", finding.status).to_lowercase();
            writeln!(f, "{status:8} {subject:width$}  {}", finding.found)?;
            if let Some(fix) = &finding.fix {
                writeln!(f, "{:8} {:width$}  fix: {fix}", "", "")?;
            }
        }
        let has_warning = self.findings.iter().any(|f| f.status == Status::Warning);
        f.write_str(match (self.can_run, has_warning) {
            (false, _) => "\nThe relay cannot start here with these settings.",
            (true, true) => "\nThe relay can run here, and would run better with the fixes above.",
            (true, false) => "\nThis host gives the relay all that these settings ask for.",
        })
    }
}
