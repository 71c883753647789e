//! The API's part of the `config` fuzz target.

use std::net::Ipv4Addr;

use axum::http::{HeaderValue, Request};

use super::data::download::{Wanted, one_range};
use super::{auth, browser, extract};
use crate::config::ApiRules;

const HEADERS: [&str; 6] = [
    "host",
    "origin",
    "authorization",
    "range",
    "sec-fetch-site",
    "user-agent",
];

pub(crate) fn request_seeds() -> Vec<Vec<u8>> {
    let seeds = [
        "group=a%20b&user=c+d\nlocalhost:8470\nhttp://localhost:8470\nBearer t\nbytes=2-4\nsame-origin\nMozilla/5",
        "\n[::1]:8470\nhttp://[::1]:8470",
        "\n127.0.0.1\nhttps://127.0.0.1",
        "\nrelay",
    ];
    seeds.map(Vec::from).into()
}

/// A query, and then the values of [`HEADERS`], a line each.
pub(crate) fn request(input: &[u8]) {
    let mut lines = input.split(|&byte| byte == b'\n');
    let _ = extract::parameters(&String::from_utf8_lossy(lines.next().unwrap_or_default()));
    let mut request = Request::new(());
    for (name, line) in HEADERS.into_iter().zip(lines) {
        if let Ok(value) = HeaderValue::from_bytes(line) {
            request.headers_mut().insert(name, value);
        }
    }
    auth::bearer(request.headers());
    let text = |name| request.headers().get(name)?.to_str().ok();
    if let Some(Wanted::Part(range)) = text("range").and_then(|range| one_range(range, 10)) {
        assert!(range.start < range.end && range.end <= 10);
    }
    let rules = ApiRules {
        operator: None,
        settings: Default::default(),
    };
    if browser::check(&rules, &request).is_ok()
        && let Some(origin) = text("origin")
    {
        // Without a token, only a page that was loaded from a name of this host gets through.
        let (_, page) = origin.split_once("://").unwrap();
        assert!(page.eq_ignore_ascii_case(text("host").unwrap()));
        let name = page
            .split(':')
            .next()
            .unwrap()
            .trim_end_matches('.')
            .to_ascii_lowercase();
        let is_in_dns = |byte: u8| byte.is_ascii_alphanumeric() || b"-.".contains(&byte);
        if !name.is_empty() && name.bytes().all(is_in_dns) && !page.contains(['@', '[']) {
            assert!(name.parse::<Ipv4Addr>().is_ok() || format!(".{name}").ends_with(".localhost"));
        }
    }
}
