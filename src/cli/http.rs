//! A blocking client for the relay's HTTP API.

use std::fmt::Write;
use std::time::Duration;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use ureq::http::{Method, Request, StatusCode, header};

#[cfg(test)]
mod tests;

const TIMEOUT: Duration = Duration::from_secs(30);
const MAX_REPLY_BYTES: u64 = 256 << 20;

/// Everything but RFC 3986's unreserved characters.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

/// Why a call to the API gave no usable answer. `request` is its method and URL.
#[derive(Debug, thiserror::Error)]
pub enum ApiError {
    #[error("{request} failed: {cause}")]
    Transport { request: String, cause: ureq::Error },
    #[error("{request} was refused ({status}): {detail}")]
    Refused {
        request: String,
        status: StatusCode,
        detail: String,
        /// The whole reply, for the fields that a route adds; `Null` if it was not JSON.
        problem: Box<Value>,
    },
    #[error("{request} got an unexpected reply: {cause}")]
    Unexpected {
        request: String,
        cause: serde_json::Error,
    },
}

/// Paths are given as segments, which are percent-encoded here: `["v1", "groups", id]`.
pub struct Client {
    agent: ureq::Agent,
    authority: String,
    token: Option<String>,
}

impl Client {
    /// `authority` is the API's `host:port`.
    pub fn new(authority: impl ToString, token: Option<String>) -> Self {
        // Neither a proxy from the environment nor a redirect may carry the token elsewhere.
        let config = ureq::Agent::config_builder()
            .proxy(None)
            .max_redirects(0)
            .http_status_as_error(false)
            .timeout_global(Some(TIMEOUT))
            .build();
        Self {
            agent: config.into(),
            authority: authority.to_string(),
            token,
        }
    }

    pub fn get<T: DeserializeOwned>(&self, path: &[&str]) -> Result<T, ApiError> {
        self.call(Method::GET, path, None)?.json()
    }

    pub fn get_text(&self, path: &[&str]) -> Result<String, ApiError> {
        Ok(self.call(Method::GET, path, None)?.body)
    }

    pub fn put<T: DeserializeOwned>(&self, path: &[&str], body: &Value) -> Result<T, ApiError> {
        self.call(Method::PUT, path, Some(body))?.json()
    }

    pub fn delete(&self, path: &[&str]) -> Result<(), ApiError> {
        self.call(Method::DELETE, path, None).map(drop)
    }

    fn call(&self, method: Method, path: &[&str], body: Option<&Value>) -> Result<Reply, ApiError> {
        let mut url = format!("http://{}", self.authority);
        for segment in path {
            write!(url, "/{}", utf8_percent_encode(segment, ESCAPED)).expect("a String grows");
        }
        let request = format!("{method} {url}");
        match self.exchange(method, &url, body) {
            Ok((status, body)) if status.is_success() => Ok(Reply { request, body }),
            Ok((status, body)) => Err(refusal(request, status, &body)),
            Err(cause) => Err(ApiError::Transport { request, cause }),
        }
    }

    fn exchange(
        &self,
        method: Method,
        url: &str,
        body: Option<&Value>,
    ) -> Result<(StatusCode, String), ureq::Error> {
        let mut request = Request::builder().method(method).uri(url);
        if let Some(token) = &self.token {
            request = request.header(header::AUTHORIZATION, format!("Bearer {token}"));
        }
        let mut response = match body {
            Some(json) => {
                let request = request.header(header::CONTENT_TYPE, "application/json");
                self.agent.run(request.body(json.to_string())?)?
            }
            None => self.agent.run(request.body(())?)?,
        };
        let body = response.body_mut().with_config().limit(MAX_REPLY_BYTES);
        let text = body.lossy_utf8(true).read_to_string()?;
        Ok((response.status(), text))
    }
}

struct Reply {
    request: String,
    body: String,
}

impl Reply {
    fn json<T: DeserializeOwned>(self) -> Result<T, ApiError> {
        serde_json::from_str(&self.body).map_err(|cause| ApiError::Unexpected {
            request: self.request,
            cause,
        })
    }
}

/// The parts of a problem document (RFC 9457) that are meant for people.
#[derive(Default, Deserialize)]
struct Explanation {
    detail: Option<String>,
    title: Option<String>,
}

fn refusal(request: String, status: StatusCode, body: &str) -> ApiError {
    let problem: Value = serde_json::from_str(body).unwrap_or_default();
    let Explanation { detail, title } = Explanation::deserialize(&problem).unwrap_or_default();
    let detail = match detail.or(title) {
        // The text is bound for a terminal.
        Some(text) => text.replace(char::is_control, " "),
        None => "the reply gives no cause; is this a relay's API address?".to_owned(),
    };
    ApiError::Refused {
        request,
        status,
        detail,
        problem: Box::new(problem),
    }
}
