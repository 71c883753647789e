//! Keeps web pages of other origins from using the API through a browser that can reach it.
//!
//! A page cannot set `Host`, `Origin` or `Sec-Fetch-*`. Programs send none of the last two.

use std::net::Ipv4Addr;

use axum::http::uri::Authority;
use axum::http::{HeaderMap, Method, Request, StatusCode};

use super::Problem;
use super::access::Refused;
use crate::config::{ApiRules, Fault};

pub(super) fn check<B>(rules: &ApiRules, request: &Request<B>) -> Result<(), (Refused, Problem)> {
    let refuse = |reason, field, cause: String, fix| {
        let fault = Fault::new(field, cause, fix);
        Err((reason, Problem::new(StatusCode::FORBIDDEN, fault)))
    };
    let headers = request.headers();
    let host = text(headers, "host");
    // A page that has pointed its own name at this host is of the same origin, but has no token.
    if let Some(host) = host
        && rules.operator.is_none()
        && !is_own_host(rules, host, headers)
    {
        let cause = format!("{host:.200} is not a name of this API, which has no token");
        let fix = "use localhost or an IP address, or add the name to `allowed_hosts` under [api]";
        return refuse(Refused::Host, "Host", cause, fix);
    }
    let site = text(headers, "sec-fetch-site");
    let fix = "use the relay's own page, or add the origin to `allowed_origins` under [api]";
    if let Some(origin) = text(headers, "origin") {
        let mut allowed = rules.settings.allowed_origins.iter();
        if allowed.any(|allowed| allowed.eq_ignore_ascii_case(origin)) {
            return Ok(());
        }
        let own = origin.split_once("://").zip(host);
        let is_own = own.is_some_and(|((_, origin), host)| origin.eq_ignore_ascii_case(host));
        // A proxy may have changed `Host`. That hides rebinding, which a token makes harmless.
        let is_vouched_for = site == Some("same-origin") && rules.operator.is_some();
        if !is_own && !is_vouched_for {
            let cause = format!("a page from {origin:.200} may not use this API");
            return refuse(Refused::Origin, "Origin", cause, fix);
        }
    }
    if matches!(site, None | Some("same-origin" | "none")) || follows_link(request) {
        return Ok(());
    }
    let cause = "a page from another origin may not use this API".into();
    refuse(Refused::Origin, "Sec-Fetch-Site", cause, fix)
}

/// A value that is not text matches nothing, and does not count as absent.
fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    Some(headers.get(name)?.to_str().unwrap_or("?"))
}

/// The page that has the link can neither read nor frame what it leads to.
fn follows_link<B>(request: &Request<B>) -> bool {
    request.method() == Method::GET
        && text(request.headers(), "sec-fetch-mode") == Some("navigate")
        && text(request.headers(), "sec-fetch-dest") == Some("document")
        && !request.uri().path().starts_with("/v1/")
}

/// Whether `host` is one that no outsider's DNS server answers for.
fn is_own_host(rules: &ApiRules, host: &str, headers: &HeaderMap) -> bool {
    let Ok(authority) = host.parse::<Authority>() else {
        return host.is_empty();
    };
    let name = authority.host().trim_end_matches('.');
    let last_label = name.rsplit('.').next().unwrap_or(name);
    let mut allowed = rules.settings.allowed_hosts.iter();
    name.starts_with('[')
        || name.parse::<Ipv4Addr>().is_ok()
        || last_label.eq_ignore_ascii_case("localhost")
        || allowed.any(|allowed| allowed.trim_end_matches('.').eq_ignore_ascii_case(name))
        // Programs use the machine's own name, or any word. Only the local network can answer
        // for such a name, but it can, so browsers may not use one.
        || (!authority.host().contains('.') && !is_from_browser(headers))
}

/// A page can change the value of `Accept-Language`, but cannot leave it out.
fn is_from_browser(headers: &HeaderMap) -> bool {
    let signs = ["accept-language", "origin", "referer", "sec-fetch-site"];
    signs.iter().any(|&name| headers.contains_key(name))
        || text(headers, "user-agent").is_some_and(|agent| agent.starts_with("Mozilla/"))
}
