//! The headers of a download: ranges (RFC 9110, 14) and the file's name (RFC 6266).

use std::ops::Range;

use axum::http::{HeaderMap, HeaderName, header};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::data::{Content, Item};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_');

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Wanted {
    Whole,
    Part(Range<u64>),
    PastTheEnd,
}

pub(super) fn wanted(request: &HeaderMap, item: &Item) -> Wanted {
    let is_same = (request.get(header::IF_RANGE)).is_none_or(|tag| *tag == entity_tag(item));
    let range = request.get(header::RANGE).filter(|_| is_same);
    let range = range.and_then(|range| one_range(range.to_str().ok()?, item.content.size()));
    range.unwrap_or(Wanted::Whole)
}

/// `None` for what a server may ignore: other units, several ranges, and bad syntax.
pub(crate) fn one_range(text: &str, size: u64) -> Option<Wanted> {
    let (first, last) = text.strip_prefix("bytes=")?.trim().split_once('-')?;
    let range = match (first, last) {
        ("", suffix) => size.saturating_sub(suffix.parse().ok()?)..size,
        (first, "") => first.parse().ok()?..size,
        (first, last) => {
            let (first, last): (u64, u64) = (first.parse().ok()?, last.parse().ok()?);
            (first <= last).then_some(first..size.min(last.saturating_add(1)))?
        }
    };
    Some(if range.is_empty() {
        Wanted::PastTheEnd
    } else {
        Wanted::Part(range)
    })
}

fn entity_tag(item: &Item) -> String {
    match &item.content {
        Content::File { sha256, .. } => format!("\"{sha256}\""),
        Content::Message { .. } => format!("\"{}\"", item.id),
    }
}

/// No browser is to show or run what a user sent.
pub(super) fn headers(item: &Item, range: &Range<u64>) -> [(HeaderName, String); 7] {
    let (media_type, name) = match &item.content {
        Content::File { name, .. } => ("application/octet-stream", name.as_str()),
        Content::Message { .. } => ("text/plain; charset=utf-8", "message.txt"),
    };
    [
        (header::CONTENT_TYPE, media_type.into()),
        (
            header::CONTENT_LENGTH,
            (range.end - range.start).to_string(),
        ),
        (header::CONTENT_DISPOSITION, disposition(name)),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff".into()),
        (header::CACHE_CONTROL, "no-store".into()),
        (header::ACCEPT_RANGES, "bytes".into()),
        (header::ETAG, entity_tag(item)),
    ]
}

/// The plain name is for clients that do not read the encoded one, and may save under it as it is.
fn disposition(name: &str) -> String {
    let is_plain = |at, c: char| c.is_ascii_alphanumeric() || (at > 0 && ".-".contains(c));
    let plain: String = (name.char_indices())
        .map(|(at, c)| if is_plain(at, c) { c } else { '_' })
        .collect();
    let encoded = utf8_percent_encode(name, ESCAPED);
    format!("attachment; filename=\"{plain}\"; filename*=UTF-8''{encoded}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_are_cut_to_the_size_or_ignored() {
        for (text, expected) in [
            ("bytes=2-4", Some(Wanted::Part(2..5))),
            ("bytes=2-", Some(Wanted::Part(2..10))),
            ("bytes=-3", Some(Wanted::Part(7..10))),
            ("bytes=-30", Some(Wanted::Part(0..10))),
            ("bytes=9-18446744073709551615", Some(Wanted::Part(9..10))),
            ("bytes=10-", Some(Wanted::PastTheEnd)),
            ("bytes=-0", Some(Wanted::PastTheEnd)),
            ("bytes=4-2", None),
            ("bytes=0-1,4-5", None),
            ("bytes=-", None),
            ("lines=1-2", None),
        ] {
            assert_eq!(one_range(text, 10), expected, "{text}");
        }
    }

    #[test]
    fn a_name_cannot_leave_its_parameter() {
        assert_eq!(
            disposition("../é\"\r\n;.pdf"),
            "attachment; filename=\"_.______.pdf\"; filename*=UTF-8''..%2F%C3%A9%22%0D%0A%3B.pdf"
        );
    }
}
