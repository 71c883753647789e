//! Streams MCData files, for as long as they take.

use std::io::Read;

use serde_json::Value;
use ureq::SendBody;
use ureq::http::{Method, StatusCode};

use super::{ApiError, Client, TIMEOUT};

/// A deferred item as it arrives.
pub struct Download {
    /// Where in the item `content` starts. A server may ignore a range, and start at 0.
    pub offset: u64,
    pub content: ureq::BodyReader<'static>,
}

impl Client {
    /// Without a `size`, the content is sent in chunks.
    pub fn send_file(
        &self,
        query: &[(&str, &str)],
        size: Option<u64>,
        content: &mut dyn Read,
    ) -> Result<Value, ApiError> {
        let size = size.map(|size| size.to_string());
        let mut request = (self.request(Method::POST, &["v1", "data", "files"]))
            .header("content-type", Some("application/octet-stream"))
            .header("content-length", size.as_deref())
            // So that a refusal comes before the content is sent.
            .header("expect", Some("100-continue"));
        for &(key, value) in query {
            request = request.query(key, Some(value));
        }
        let reply = request.exchange(|head, _| {
            let request = head.body(SendBody::from_reader(content))?;
            // The relay is silent while the upload is queued, and limits the time itself.
            let patient = (self.agent.configure_request(request))
                .timeout_per_read(None)
                .timeout_await_100(Some(TIMEOUT));
            self.agent.run(patient.build())
        });
        reply?.json()
    }

    /// Asks for what follows the first `offset` bytes. Only silence cuts it short.
    pub fn download(&self, user: &str, id: &str, offset: u64) -> Result<Download, ApiError> {
        let range = (offset > 0).then(|| format!("bytes={offset}-"));
        let reply = (self.request(Method::GET, &["v1", "users", user, "deferred", id]))
            .header("range", range.as_deref())
            .within(None)
            .send()?;
        let resumed = reply.status == StatusCode::PARTIAL_CONTENT;
        Ok(Download {
            offset: if resumed { offset } else { 0 },
            content: reply.body.into_reader(),
        })
    }
}
