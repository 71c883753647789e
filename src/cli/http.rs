//! A blocking client for the relay's HTTP API.

use std::fmt::Write;
use std::io::{BufRead, BufReader};
use std::time::Duration;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use ureq::http::request::Builder;
use ureq::http::response::Parts;
use ureq::http::{Method, Response, StatusCode};
use ureq::{AsSendBody, Body};

mod endpoint;
mod events;
mod files;
#[cfg(test)]
mod tests;
mod updates;

pub use endpoint::Endpoint;
pub(crate) use events::next_event;
pub use files::Download;
pub(crate) use updates::Updates;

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

impl ApiError {
    /// Whether something answered, but not with TLS and a certificate that is trusted.
    pub(crate) fn is_tls(&self) -> bool {
        match self {
            Self::Transport {
                cause: ureq::Error::Io(error),
                ..
            } => error
                .get_ref()
                .is_some_and(|inner| inner.is::<rustls::Error>()),
            Self::Transport { cause, .. } => matches!(cause, ureq::Error::Rustls(_)),
            _ => false,
        }
    }
}

/// Paths are given as segments, which are percent-encoded here: `["v1", "groups", id]`.
pub struct Client {
    agent: ureq::Agent,
    /// The scheme and the authority.
    base: String,
    token: Option<String>,
    on_unreachable: fn(&str),
}

impl Client {
    /// `authority` is the `host:port` of an API that speaks plain HTTP.
    pub fn new(authority: impl ToString, token: Option<String>) -> Self {
        Self::at(&Endpoint::plain(authority), token)
    }

    pub fn at(endpoint: &Endpoint, token: Option<String>) -> Self {
        let scheme = endpoint.tls.as_ref().map_or("http", |_| "https");
        // Neither a proxy from the environment nor a redirect may carry the token elsewhere.
        let config = ureq::Agent::config_builder()
            .tls_config(endpoint.tls.clone().unwrap_or_default())
            .proxy(None)
            .max_redirects(0)
            .http_status_as_error(false)
            .timeout_connect(Some(TIMEOUT))
            .timeout_per_read(Some(TIMEOUT))
            .build();
        Self {
            agent: config.into(),
            base: format!("{scheme}://{}", endpoint.authority),
            token,
            on_unreachable: |_| {},
        }
    }

    /// `report` gets the nodes of a cluster that a successful reply does not speak for.
    pub(crate) fn on_unreachable(self, report: fn(&str)) -> Self {
        Self {
            on_unreachable: report,
            ..self
        }
    }

    pub fn get<T: DeserializeOwned>(&self, path: &[&str]) -> Result<T, ApiError> {
        self.request(Method::GET, path).send()?.json()
    }

    pub fn get_text(&self, path: &[&str]) -> Result<String, ApiError> {
        self.request(Method::GET, path).send()?.text()
    }

    pub fn put<T: DeserializeOwned>(&self, path: &[&str], body: &Value) -> Result<T, ApiError> {
        self.request(Method::PUT, path).json(body).send()?.json()
    }

    pub fn delete(&self, path: &[&str]) -> Result<(), ApiError> {
        self.request(Method::DELETE, path).send()?.text().map(drop)
    }

    /// For a request that needs more than a path and a JSON body.
    pub(crate) fn request(&self, method: Method, path: &[&str]) -> Request<'_> {
        let mut url = self.base.clone();
        for segment in path {
            write!(url, "/{}", utf8_percent_encode(segment, ESCAPED)).expect("a String grows");
        }
        let bearer = self.token.iter().map(|token| format!("Bearer {token}"));
        Request {
            agent: &self.agent,
            on_unreachable: self.on_unreachable,
            method,
            url,
            headers: bearer.map(|value| ("authorization", value)).collect(),
            body: None,
            limit: Some(TIMEOUT),
        }
    }
}

pub(crate) struct Request<'a> {
    agent: &'a ureq::Agent,
    on_unreachable: fn(&str),
    method: Method,
    url: String,
    headers: Vec<(&'static str, String)>,
    body: Option<String>,
    limit: Option<Duration>,
}

impl Request<'_> {
    /// Adds a parameter, if it has a value.
    pub fn query(mut self, key: &str, value: Option<impl ToString>) -> Self {
        if let Some(value) = value.map(|value| value.to_string()) {
            let separator = if self.url.contains('?') { '&' } else { '?' };
            let value = utf8_percent_encode(&value, ESCAPED);
            write!(self.url, "{separator}{key}={value}").expect("a String grows");
        }
        self
    }

    /// Adds a header, if it has a value.
    pub fn header(mut self, name: &'static str, value: Option<&str>) -> Self {
        self.headers.extend(value.map(|value| (name, value.into())));
        self
    }

    pub fn json(mut self, body: &Value) -> Self {
        self.body = Some(body.to_string());
        self.header("content-type", Some("application/json"))
    }

    /// How long the whole exchange may take. Even without a limit, silence ends it.
    pub fn within(self, limit: Option<Duration>) -> Self {
        Self { limit, ..self }
    }

    /// Any status but a success is an error.
    pub fn send(self) -> Result<Reply, ApiError> {
        let (agent, limit) = (self.agent, self.limit);
        self.exchange(|head, body| match body {
            Some(body) => run(agent, head.body(body)?, limit),
            None => run(agent, head.body(())?, limit),
        })
    }

    /// `run` gets the head and any JSON body.
    fn exchange(
        self,
        run: impl FnOnce(Builder, Option<String>) -> Result<Response<Body>, ureq::Error>,
    ) -> Result<Reply, ApiError> {
        let request = format!("{} {}", self.method, self.url);
        let mut head = Builder::new().method(self.method).uri(self.url);
        for (name, value) in self.headers {
            head = head.header(name, value);
        }
        let (
            Parts {
                status, headers, ..
            },
            body,
        ) = match run(head, self.body) {
            Ok(response) => response.into_parts(),
            Err(cause) => return Err(ApiError::Transport { request, cause }),
        };
        let unreachable = headers.get(crate::api::UNREACHABLE);
        if let Some(nodes) = unreachable.filter(|_| status.is_success()) {
            (self.on_unreachable)(&String::from_utf8_lossy(nodes.as_bytes()));
        }
        let reply = Reply {
            request,
            status,
            body,
        };
        match status.is_success() {
            true => Ok(reply),
            false => Err(refusal(reply.request.clone(), status, &reply.text()?)),
        }
    }
}

fn run(
    agent: &ureq::Agent,
    request: ureq::http::Request<impl AsSendBody>,
    limit: Option<Duration>,
) -> Result<Response<Body>, ureq::Error> {
    let request = agent.configure_request(request).timeout_global(limit);
    agent.run(request.build())
}

/// A success whose body has yet to be read.
pub(crate) struct Reply {
    request: String,
    status: StatusCode,
    body: Body,
}

impl Reply {
    pub fn text(mut self) -> Result<String, ApiError> {
        let body = self.body.with_config().limit(MAX_REPLY_BYTES);
        let (text, request) = (body.lossy_utf8(true).read_to_string(), self.request);
        text.map_err(|cause| ApiError::Transport { request, cause })
    }

    pub fn json<T: DeserializeOwned>(self) -> Result<T, ApiError> {
        let request = self.request.clone();
        serde_json::from_str(&self.text()?).map_err(|cause| ApiError::Unexpected { request, cause })
    }

    /// The body as it arrives, if it is of `media_type`.
    pub fn stream(self, media_type: &str) -> Result<impl BufRead + use<>, ApiError> {
        if self.body.mime_type() != Some(media_type) {
            return Err(ApiError::Unexpected {
                request: self.request,
                cause: serde::de::Error::custom(format_args!("it is not {media_type}")),
            });
        }
        Ok(BufReader::new(self.body.into_reader()))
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
