//! etcd's messages as its gateway writes them: bytes in base64, 64-bit numbers as strings, and
//! fields left out if they are zero.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer};
use serde_json::{Value, json};

use super::{Change, Compare, Entry, LeaseId, Op};

fn number<'de, D: Deserializer<'de>>(deserializer: D) -> Result<i64, D::Error> {
    (String::deserialize(deserializer)?.parse()).map_err(D::Error::custom)
}

fn bytes<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<u8>, D::Error> {
    (STANDARD.decode(String::deserialize(deserializer)?)).map_err(D::Error::custom)
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Header {
    #[serde(deserialize_with = "number")]
    pub revision: i64,
    #[serde(deserialize_with = "number")]
    pub raft_term: i64,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct KeyValue {
    #[serde(deserialize_with = "bytes")]
    pub key: Vec<u8>,
    #[serde(deserialize_with = "bytes")]
    value: Vec<u8>,
    #[serde(deserialize_with = "number")]
    mod_revision: i64,
    #[serde(deserialize_with = "number")]
    lease: i64,
}

#[derive(Deserialize)]
pub(super) struct Event {
    #[serde(rename = "type")]
    kind: Option<String>,
    kv: KeyValue,
}

/// The fields of all the responses that are used.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Answer {
    pub header: Option<Header>,
    pub kvs: Vec<KeyValue>,
    pub more: bool,
    pub succeeded: bool,
    #[serde(rename = "ID", deserialize_with = "number")]
    pub lease: i64,
    #[serde(rename = "TTL", deserialize_with = "number")]
    pub ttl: i64,
    pub token: String,
    pub created: bool,
    pub canceled: bool,
    pub events: Vec<Event>,
    /// A stream wraps each response in this.
    result: Option<Box<Answer>>,
    error: Option<Value>,
    message: Option<String>,
}

impl Answer {
    /// The error is what etcd, or whatever answers in its place, has to say.
    pub fn parse(body: &[u8]) -> Result<Self, String> {
        let excerpt = || {
            let text = String::from_utf8_lossy(&body[..body.len().min(200)]);
            format!("unexpected answer {:?}", text.trim())
        };
        let mut answer: Self = serde_json::from_slice(body).map_err(|_| excerpt())?;
        if let Some(result) = answer.result.take() {
            answer = *result;
        }
        if answer.header.is_some() {
            return Ok(answer);
        }
        let in_stream = || Some(answer.error?.get("message")?.as_str()?.to_owned());
        Err(answer.message.or_else(in_stream).unwrap_or_else(excerpt))
    }

    pub fn revision(&self) -> i64 {
        self.header.as_ref().map_or(0, |header| header.revision)
    }
}

/// The keys from `start` up to, and without, `end`.
#[derive(Clone)]
pub(super) struct Span {
    pub start: Vec<u8>,
    end: Vec<u8>,
}

impl Span {
    pub fn to_json(&self) -> Value {
        json!({"key": STANDARD.encode(&self.start), "range_end": STANDARD.encode(&self.end)})
    }
}

/// What all of a cluster's keys start with.
pub(super) struct Root(pub String);

impl Root {
    pub fn key(&self, key: &str) -> Value {
        json!({"key": STANDARD.encode(format!("{}{key}", self.0))})
    }

    /// From the first key under one prefix to the last under another.
    pub fn span(&self, first: &str, last: &str) -> Span {
        let [start, mut end] = [first, last].map(|it| format!("{}{it}", self.0).into_bytes());
        // No byte of UTF-8 is 0xff.
        if let Some(byte) = end.last_mut() {
            *byte += 1;
        }
        Span { start, end }
    }

    pub fn entry(&self, found: KeyValue) -> Entry {
        let key = found.key.get(self.0.len()..).unwrap_or_default();
        Entry {
            key: String::from_utf8_lossy(key).into_owned(),
            value: found.value,
            modified: found.mod_revision,
            lease: (found.lease != 0).then_some(LeaseId(found.lease)),
        }
    }

    pub fn change(&self, event: Event) -> Change {
        let entry = self.entry(event.kv);
        match event.kind.as_deref() {
            Some("DELETE") => Change::Delete {
                key: entry.key,
                revision: entry.modified,
            },
            _ => Change::Put(entry),
        }
    }

    pub fn compare(&self, compare: &Compare) -> Value {
        let (mut json, result, revision) = match compare {
            Compare::Modified(key, revision) => (self.key(key), "EQUAL", *revision),
            Compare::Exists(key) => (self.key(key), "GREATER", 0),
        };
        json["target"] = "MOD".into();
        json["result"] = result.into();
        json["mod_revision"] = revision.to_string().into();
        json
    }

    pub fn op(&self, op: &Op) -> Value {
        let put = |key, value, lease: i64| {
            let mut put = self.key(key);
            put["value"] = STANDARD.encode(value).into();
            put["lease"] = lease.to_string().into();
            json!({"request_put": put})
        };
        match op {
            Op::Put(key, value) => put(key, value, 0),
            Op::PutLeased(key, value, lease) => put(key, value, lease.0),
            Op::Delete(key) => json!({"request_delete_range": self.key(key)}),
            Op::DeletePrefix(prefix) => {
                json!({"request_delete_range": self.span(prefix, prefix).to_json()})
            }
        }
    }
}
