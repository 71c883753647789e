//! Requests with the headers that browsers give them.

use mcrelay::Config;

use super::*;

const HOST: &str = "Host: localhost:8470";
const BROWSER: &str = "User-Agent: Mozilla/5.0";
const CROSS_SITE: &str = "Sec-Fetch-Site: cross-site";
const SAME_ORIGIN: &str = "Sec-Fetch-Site: same-origin";
const NAVIGATE: &str = "Sec-Fetch-Mode: navigate";

#[track_caller]
fn expect(relay: &Relay, wanted: u16, line: &str, headers: &[&str]) {
    let reply = ask(connect(relay, 1), line, headers);
    assert_eq!(status(&reply), wanted, "{headers:?}: {reply}");
}

#[test]
fn a_page_of_another_origin_neither_drives_nor_reads() {
    let relay = start("");
    let foreign = [
        "Origin: https://example.org",
        "Origin: http://localhost:3000",
        "Origin: http://localhost:8470.example.org",
        "Origin: null",
        "Origin: é",
        CROSS_SITE,
        "Sec-Fetch-Site: same-site",
    ];
    let lines = ["PUT /v1/groups/g", "POST /v1/users/u/token", "GET /healthz"];
    for header in foreign {
        for line in lines {
            expect(&relay, 403, line, &[HOST, header]);
        }
    }
    relay.api.get("/v1/groups/g").expect(404);
    assert_eq!(refusals(&relay, "origin"), 21);
    let headers = relay.api.get("/v1/groups").headers;
    assert_eq!(headers["cross-origin-resource-policy"], "same-origin");
    assert!(!headers.contains_key("access-control-allow-origin"));
}

#[test]
fn the_relays_own_page_works_and_can_be_linked_to_but_not_framed() {
    let relay = start("");
    let own = [HOST, BROWSER, "Origin: http://localhost:8470", SAME_ORIGIN];
    expect(&relay, 201, "PUT /v1/groups/g", &own);
    expect(
        &relay,
        200,
        "GET /v1/groups",
        &[HOST, "Sec-Fetch-Site: none"],
    );
    let link = [HOST, CROSS_SITE, NAVIGATE, "Sec-Fetch-Dest: document"];
    expect(&relay, 200, "GET /openapi.json", &link);
    expect(&relay, 403, "GET /v1/events", &link);
    expect(&relay, 403, "POST /openapi.json", &link);
    let frame = [HOST, CROSS_SITE, NAVIGATE, "Sec-Fetch-Dest: iframe"];
    expect(&relay, 403, "GET /openapi.json", &frame);
}

#[test]
fn without_a_token_only_names_that_cannot_be_rebound_are_answered() {
    let relay = start("allowed_hosts = ['Relay.example.org']");
    let get = |wanted, host: &str, agent| {
        let host = format!("Host: {host}");
        expect(&relay, wanted, "GET /v1/groups", &[&host, agent]);
    };
    let names = "localhost LOCALHOST.:1 a.localhost 127.0.0.1:1 [::1]:1 relay.example.org:443";
    for own in names.split(' ') {
        get(200, own, BROWSER);
    }
    let names = "example.org:8470 localhost.example.org 127.0.0.1.example.org org. é";
    for foreign in names.split(' ') {
        get(403, foreign, "User-Agent: curl/8");
    }
    get(200, "edge-box:8470", "User-Agent: curl/8");
    get(403, "edge-box:8470", BROWSER);
    get(403, "edge-box:8470", "Accept-Language: en");
    expect(&relay, 200, "GET /v1/groups", &[]);
    assert_eq!(refusals(&relay, "host"), 7);
}

#[test]
fn a_proxy_works_with_a_token_or_a_listed_origin() {
    let proxied = [HOST, "Origin: https://relay.example.org", SAME_ORIGIN];
    expect(&start(""), 403, "PUT /v1/groups/g", &proxied);
    let listed = start("allowed_origins = ['https://relay.example.org']");
    expect(&listed, 201, "PUT /v1/groups/g", &proxied);

    let relay = start_with_token("");
    expect(
        &relay,
        201,
        "PUT /v1/groups/g",
        &[&proxied[..], &[BEARER]].concat(),
    );
    expect(
        &relay,
        200,
        "GET /v1/groups",
        &["Host: a.example.org", BEARER],
    );
    expect(&relay, 403, "GET /v1/groups", &[HOST, BEARER, CROSS_SITE]);
}

#[test]
fn an_entry_that_could_never_match_is_refused() {
    for (key, entries) in [
        ("allowed_hosts", "a:1 http://a *"),
        (
            "allowed_origins",
            "a * null https://a/ https://a:443 http://u@a http://*.a",
        ),
    ] {
        for entry in entries.split(' ') {
            let error = Config::parse(&format!("[api]\n{key} = ['{entry}']")).unwrap_err();
            assert!(
                error.to_string().contains(&format!(":2: {key}: ")),
                "{error}"
            );
        }
    }
    Config::parse("[api]\nallowed_origins = ['http://[::1]:1', 'https://a']").unwrap();
}
