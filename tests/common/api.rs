//! A client for the HTTP API.

use std::net::SocketAddr;

use serde_json::{Value, json};
use ureq::http::{HeaderMap, Request};

use super::PATIENCE;

/// Talks to one relay. Identifiers go into paths as given, so encode any that need it.
#[derive(Clone)]
pub struct Api {
    pub address: SocketAddr,
    /// Sent as a bearer token.
    pub token: Option<String>,
    agent: ureq::Agent,
}

/// An HTTP response of any status.
#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub text: String,
}

impl Reply {
    #[track_caller]
    pub fn expect(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{}", self.text);
        self
    }

    #[track_caller]
    pub fn expect_success(self) -> Self {
        assert!((200..300).contains(&self.status), "{self:?}");
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.text).expect(&self.text)
    }
}

impl Api {
    pub fn new(address: SocketAddr) -> Self {
        let config = ureq::Agent::config_builder()
            .proxy(None)
            .http_status_as_error(false)
            // A global timeout would cost a resolver thread for each request.
            .timeout_connect(Some(PATIENCE))
            .timeout_send_body(Some(PATIENCE))
            .timeout_recv_response(Some(PATIENCE))
            .timeout_recv_body(Some(PATIENCE))
            .build();
        Self {
            address,
            token: None,
            agent: config.into(),
        }
    }

    /// Sends `body`, which need not be well formed, as JSON.
    pub fn try_send(
        &self,
        method: &str,
        path: &str,
        body: Option<&str>,
    ) -> Result<Reply, ureq::Error> {
        let uri = format!("http://{}{path}", self.address);
        let mut request = Request::builder().method(method).uri(uri);
        if let Some(token) = &self.token {
            request = request.header("authorization", format!("Bearer {token}"));
        }
        let response = match body {
            Some(body) => {
                let request = request.header("content-type", "application/json");
                self.agent.run(request.body(body)?)?
            }
            None => self.agent.run(request.body(())?)?,
        };
        let (head, mut body) = response.into_parts();
        Ok(Reply {
            status: head.status.as_u16(),
            headers: head.headers,
            text: body.read_to_string()?,
        })
    }

    #[track_caller]
    pub fn send(&self, method: &str, path: &str, body: Option<&str>) -> Reply {
        self.try_send(method, path, body).expect("the API answers")
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Reply {
        self.send("GET", path, None)
    }

    #[track_caller]
    pub fn put(&self, path: &str, body: Value) -> Reply {
        self.send("PUT", path, Some(&body.to_string()))
    }

    #[track_caller]
    pub fn delete(&self, path: &str) -> Reply {
        self.send("DELETE", path, None)
    }

    #[track_caller]
    pub fn put_group(&self, group: &str, settings: Value) {
        let path = format!("/v1/groups/{group}");
        self.put(&path, settings).expect_success();
    }

    #[track_caller]
    pub fn put_member(&self, group: &str, member: &str, definition: Value) {
        let path = format!("/v1/groups/{group}/members/{member}");
        self.put(&path, definition).expect_success();
    }

    /// Asks to transmit, and insists on a grant.
    #[track_caller]
    pub fn grant(&self, group: &str, member: &str) {
        let path = format!("/v1/groups/{group}/transmissions/{member}");
        let reply = self.put(&path, json!({})).expect(200);
        assert_eq!(reply.json()["state"], "granted");
    }

    #[track_caller]
    pub fn revoke(&self, group: &str, member: &str) {
        let path = format!("/v1/groups/{group}/transmissions/{member}");
        self.delete(&path).expect(204);
    }
}
