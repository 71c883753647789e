//! The operator's page: fixed files that hold no data, and so need no token.

use std::sync::Arc;

use axum::Router;
use axum::http::header;
use axum::routing::get;

use crate::control::Node;

/// Nothing from elsewhere, nothing inline, no string that becomes markup, and no frame around it.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

/// A path, a media type and the content.
type File = (&'static str, &'static str, &'static str);

macro_rules! embed {
    ($name:literal) => {
        embed!($name, "text/javascript; charset=utf-8")
    };
    ($name:literal, $media_type:literal) => {
        (concat!("/page/", $name), $media_type, include_str!($name))
    };
}

static FILES: &[File] = &[
    ("/", "text/html; charset=utf-8", include_str!("index.html")),
    embed!("style.css", "text/css; charset=utf-8"),
    embed!("icon.svg", "image/svg+xml"),
    embed!("alarms.js"),
    embed!("api.js"),
    embed!("chart.js"),
    embed!("dom.js"),
    embed!("explain.js"),
    embed!("format.js"),
    embed!("group.js"),
    embed!("groups.js"),
    embed!("main.js"),
    embed!("nodes.js"),
    embed!("pager.js"),
    embed!("plots.js"),
    embed!("rates.js"),
    embed!("selection.js"),
    embed!("summary.js"),
    embed!("workers.js"),
];

pub(super) fn serves(path: &str) -> bool {
    FILES.iter().any(|(own, ..)| *own == path)
}

pub(super) fn routes() -> Router<Arc<Node>> {
    FILES
        .iter()
        .fold(Router::new(), |router, &(path, media_type, content)| {
            let headers = [
                (header::CONTENT_TYPE, media_type),
                (header::CONTENT_SECURITY_POLICY, POLICY),
                (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
                (header::REFERRER_POLICY, "same-origin"),
                // After an upgrade, old and new modules must not mix.
                (header::CACHE_CONTROL, "no-cache"),
            ];
            router.route(path, get(async move || (headers, content)))
        })
}
