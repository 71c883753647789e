//! Reads identifiers and bodies out of requests, refusing bad ones with a [`Problem`].

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::str::FromStr;
use std::time::Duration;

use axum::body::{Bytes, HttpBody, to_bytes};
use axum::extract::{FromRequest, FromRequestParts, MatchedPath, Request};
use axum::http::StatusCode;
use axum::http::request::Parts;
use http_body_util::LengthLimitError;
use percent_encoding::percent_decode_str;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use super::Problem;
use crate::config::{self, Fault, GroupId, MemberId};

/// For a member or a request to transmit.
pub(super) const SMALL_BODY_BYTES: usize = 64 << 10;
/// For a group, which may list the most members with the longest identifiers.
pub(super) const GROUP_BODY_BYTES: usize = 8 << 20;

/// How long a request's [`Body`] may take to arrive, as an extension of the request.
#[derive(Clone, Copy)]
pub(super) struct BodyTimeout(pub Duration);

impl<S: Sync> FromRequestParts<S> for GroupId {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        // A private call is a group by another name.
        let is_call = parts.uri.path().starts_with("/v1/private-calls/");
        Ok(path_parameter(
            parts,
            if is_call { "call" } else { "group" },
        )?)
    }
}

impl<S: Sync> FromRequestParts<S> for MemberId {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        Ok(path_parameter(parts, "member")?)
    }
}

/// The `{user}` of a path.
pub(super) struct UserId(pub MemberId);

impl<S: Sync> FromRequestParts<S> for UserId {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        Ok(Self(path_parameter(parts, "user")?))
    }
}

/// Takes the segment as it was sent: axum's own decoding lets a stray `%` through.
pub(super) fn path_parameter<T: FromStr<Err = Fault>>(
    parts: &Parts,
    name: &str,
) -> Result<T, Fault> {
    let route = parts.extensions.get().map_or("", MatchedPath::as_str);
    let mut segments = route.split('/').zip(parts.uri.path().split('/'));
    let segment = segments.find(|(pattern, _)| pattern.trim_matches(['{', '}']) == name);
    let text = decoded(name, segment.map_or("", |(_, segment)| segment))?;
    text.parse().map_err(|fault| Fault {
        field: name.into(),
        ..fault
    })
}

/// The keys and values of a query string. A key may be given once.
pub(super) fn parameters(query: &str) -> Result<BTreeMap<String, String>, Fault> {
    let mut parameters = BTreeMap::new();
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        let pair = pair.replace('+', " ");
        let (key, value) = pair.split_once('=').unwrap_or((&pair, ""));
        let key = decoded("path", key)?;
        if parameters
            .insert(key.clone(), decoded(&key, value)?)
            .is_some()
        {
            return Err(Fault::new(&key, "is given twice", "give it once"));
        }
    }
    Ok(parameters)
}

/// Undoes percent-encoding.
pub(super) fn decoded(field: &str, text: &str) -> Result<String, Fault> {
    let refuse = |cause| {
        Fault::new(
            field,
            cause,
            "percent-encode its UTF-8 bytes, and write a % as %25",
        )
    };
    let is_escape = |rest: &str| rest.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
    if !text.split('%').skip(1).all(is_escape) {
        return Err(refuse("has a % without two hexadecimal digits after it"));
    }
    match percent_decode_str(text).decode_utf8() {
        Ok(text) => Ok(text.into_owned()),
        Err(_) => Err(refuse("is not UTF-8 once it is percent-decoded")),
    }
}

/// A body of at most `LIMIT` bytes. Its content type is ignored, so `curl -d` works as it is.
pub(super) struct Body<const LIMIT: usize>(Bytes);

impl<S: Sync, const LIMIT: usize> FromRequest<S> for Body<LIMIT> {
    type Rejection = Problem;

    async fn from_request(request: Request, _: &S) -> Result<Self, Problem> {
        let refuse =
            |status, cause: String, fix| Problem::new(status, Fault::new("body", cause, fix));
        let too_large = || {
            let cause = format!("is larger than {LIMIT} bytes");
            refuse(
                StatusCode::PAYLOAD_TOO_LARGE,
                cause,
                "send less in one request",
            )
        };
        let timeout = request.extensions().get();
        let &BodyTimeout(timeout) = timeout.expect("the guard sets it");
        let body = request.into_body();
        if body.size_hint().lower() > LIMIT as u64 {
            return Err(too_large());
        }
        let again = "send the request again";
        match tokio::time::timeout(timeout, to_bytes(body, LIMIT)).await {
            Ok(Ok(bytes)) => Ok(Self(bytes)),
            Ok(Err(error)) => Err(match error.into_inner() {
                error if error.is::<LengthLimitError>() => too_large(),
                error => refuse(
                    StatusCode::BAD_REQUEST,
                    format!("cannot be read: {error}"),
                    again,
                ),
            }),
            Err(_) => {
                let cause = format!("did not arrive within {} seconds", timeout.as_secs());
                Err(refuse(StatusCode::REQUEST_TIMEOUT, cause, again))
            }
        }
    }
}

impl<const LIMIT: usize> Body<LIMIT> {
    pub fn into_bytes(self) -> Bytes {
        self.0
    }

    /// Other encodings show only in names and titles, which nothing here reads.
    pub fn text(&self) -> Cow<'_, str> {
        String::from_utf8_lossy(&self.0)
    }

    /// The JSON object in it, with `id` from the path. An empty body has no other keys.
    pub fn object(&self, id: &str) -> Result<Map<String, Value>, Vec<Fault>> {
        config::from_json(id, &self.0)
    }
}

/// The node of the cluster that took the request, if it has passed it on to this one.
pub(super) struct Taker(pub Option<config::NodeName>);

impl<S: Sync> FromRequestParts<S> for Taker {
    type Rejection = std::convert::Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Self::Rejection> {
        let passed_on = parts
            .extensions
            .get::<crate::control::cluster::mesh::PassedOn>();
        Ok(Self(passed_on.map(|from| from.0.clone())))
    }
}

/// Reads `object` as the file's reader would. The `reported` keys are those that only replies
/// have; they are passed over, so that a reply can be sent back as it is.
pub(super) fn definition<T: DeserializeOwned>(
    id: &str,
    mut object: Map<String, Value>,
    reported: &[&str],
) -> Result<T, Vec<Fault>> {
    object.retain(|key, _| !reported.contains(&key.as_str()));
    config::from_json(id, Value::Object(object).to_string().as_bytes())
}

/// Reads a query string as if its parameters were the keys of a body.
pub(super) fn query_definition<T: DeserializeOwned>(
    id: &str,
    query: Option<String>,
) -> Result<T, Problem> {
    let keys = parameters(&query.unwrap_or_default())?.into_iter();
    let object = keys.map(|(key, text)| (key, text.into())).collect();
    Ok(definition(id, object, &[])?)
}
