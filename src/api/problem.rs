//! Errors as problem details (RFC 9457).

use axum::Json;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use utoipa::ToSchema;

use crate::config::Fault;
use crate::control::Refusal;
use crate::store::WriteError;

pub(super) const MEDIA_TYPE: &str = "application/problem+json";

/// Why a request failed. It has changed nothing.
#[derive(Debug, Serialize, ToSchema)]
pub struct Problem {
    /// The phrase of the HTTP status.
    title: &'static str,
    #[serde(serialize_with = "as_number")]
    #[schema(value_type = u16)]
    status: StatusCode,
    /// All faults in one line, for people.
    detail: String,
    /// The first fault.
    #[serde(flatten)]
    first: Box<ProblemFault>,
    /// All faults, if there are several.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    errors: Vec<ProblemFault>,
}

/// One thing wrong with a request.
#[derive(Clone, Debug, Default, Serialize, ToSchema)]
struct ProblemFault {
    /// The key, parameter or header at fault, or `body`, `path` or `method`.
    field: String,
    cause: String,
    /// What to do about it.
    fix: String,
}

fn as_number<S: serde::Serializer>(status: &StatusCode, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_u16(status.as_u16())
}

impl Problem {
    pub(super) fn new(status: StatusCode, fault: Fault) -> Self {
        Self::of_all(status, vec![fault])
    }

    pub(super) fn of_all(status: StatusCode, faults: Vec<Fault>) -> Self {
        let lines: Vec<_> = faults.iter().map(Fault::to_string).collect();
        let mut errors: Vec<_> = faults.into_iter().map(ProblemFault::from).collect();
        let first = Box::new(errors.first().cloned().unwrap_or_default());
        if errors.len() == 1 {
            errors.clear();
        }
        Self {
            title: status.canonical_reason().unwrap_or_default(),
            status,
            detail: lines.join(". "),
            first,
            errors,
        }
    }

    pub(super) fn status(&self) -> StatusCode {
        self.status
    }

    /// Replaces the wording of `cause` with a name that programs can match. `detail` keeps it.
    pub(super) fn with_cause(mut self, name: &str) -> Self {
        self.first.cause = name.into();
        self
    }

    /// For a refusal of something nested in the body: puts `place` before each field.
    pub(super) fn within(place: &str, refusal: Refusal) -> Self {
        Self::of_all(status_of(&refusal), nested(place, refusal.into_faults()))
    }
}

/// Puts `place` before the field of each fault.
pub(super) fn nested(place: &str, mut faults: Vec<Fault>) -> Vec<Fault> {
    for fault in &mut faults {
        let dot = if fault.field.is_empty() { "" } else { "." };
        fault.field = format!("{place}{dot}{}", fault.field);
    }
    faults
}

/// A response with `body`, which is a problem or extends one.
pub(super) fn respond(status: StatusCode, body: impl Serialize) -> Response {
    (status, [(header::CONTENT_TYPE, MEDIA_TYPE)], Json(body)).into_response()
}

fn status_of(refusal: &Refusal) -> StatusCode {
    match refusal {
        Refusal::NoGroup(_) | Refusal::NoMember(..) | Refusal::NoUser(_) => StatusCode::NOT_FOUND,
        Refusal::UnlistedAlias(..) => StatusCode::FORBIDDEN,
        Refusal::Unstored(WriteError::Full(_)) => StatusCode::INSUFFICIENT_STORAGE,
        Refusal::Unstored(_) | Refusal::Unshared(_) => StatusCode::SERVICE_UNAVAILABLE,
        Refusal::Invalid(..) | Refusal::NoHome(_) => StatusCode::BAD_REQUEST,
        Refusal::DefinedElsewhere(..)
        | Refusal::UserDefinedElsewhere(..)
        | Refusal::Clash(..)
        | Refusal::Full(_) => StatusCode::CONFLICT,
    }
}

impl From<Fault> for ProblemFault {
    fn from(Fault { field, cause, fix }: Fault) -> Self {
        let field = if field.is_empty() {
            "body".into()
        } else {
            field
        };
        Self { field, cause, fix }
    }
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Self {
        Self::of_all(status_of(&refusal), refusal.into_faults())
    }
}

impl From<Vec<Fault>> for Problem {
    fn from(faults: Vec<Fault>) -> Self {
        Self::of_all(StatusCode::BAD_REQUEST, faults)
    }
}

impl From<Fault> for Problem {
    fn from(fault: Fault) -> Self {
        vec![fault].into()
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        respond(self.status, self)
    }
}
