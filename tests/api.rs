//! The HTTP API and the life of `mcrelay serve`, on the real binary.

mod common;

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use common::{Api, Endpoint, Engine, PATIENCE, Relay, Reply, Setup, Stream, wait_for, wait_until};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

const GROUP: &str = "/v1/groups/g";
const TRANSMISSIONS: &str = "/v1/groups/g/transmissions";

fn member(id: &str) -> String {
    format!("{GROUP}/members/{id}")
}

fn transmission(id: &str) -> String {
    format!("{TRANSMISSIONS}/{id}")
}

/// A relay with the group `g`, whose members `a`, `b` and `c` are the endpoints.
fn trio(settings: Value) -> (Relay, [Endpoint; 3]) {
    let relay = Relay::start(Engine::Auto);
    relay.api.put_group("g", settings);
    let endpoints = ["a", "b", "c"].map(|id| {
        let endpoint = Endpoint::new();
        relay
            .api
            .put_member("g", id, json!({ "video": endpoint.address() }));
        endpoint
    });
    (relay, endpoints)
}

/// The transmitters of `g`, a bar, and its queue.
fn floor(api: &Api) -> String {
    let list = api.get(TRANSMISSIONS).expect(200).json();
    let names = |key: &str| -> String {
        let entries = list[key].as_array().unwrap().iter();
        entries
            .map(|entry| entry["member"].as_str().unwrap())
            .collect()
    };
    format!("{}|{}", names("transmitters"), names("queue"))
}

#[track_caller]
fn expect_problem(reply: Reply, status: u16, field: &str, words: &str) {
    let reply = reply.expect(status);
    assert_eq!(reply.headers["content-type"], "application/problem+json");
    let problem = reply.json();
    assert_eq!(
        (&problem["status"], &problem["field"]),
        (&json!(status), &json!(field)),
        "{problem}"
    );
    assert_ne!(problem["cause"].as_str().unwrap(), "");
    assert!(
        problem["detail"].as_str().unwrap().contains(words),
        "{problem}"
    );
}

fn connect(api: &Api) -> TcpStream {
    let stream = TcpStream::connect(api.address).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

/// Sends a request as written, and returns the whole reply.
fn raw(api: &Api, line: &str, headers: &str, body: &str) -> String {
    let mut stream = connect(api);
    let request =
        format!("{line} HTTP/1.1\r\nHost: relay\r\nConnection: close\r\n{headers}\r\n{body}");
    stream.write_all(request.as_bytes()).unwrap();
    let mut reply = String::new();
    stream.read_to_string(&mut reply).unwrap();
    reply
}

#[test]
fn groups_and_members_are_created_updated_and_removed() {
    let (relay, camera) = (Relay::start(Engine::Auto), Endpoint::new());
    let api = &relay.api;
    let path = member("sip%3Acam%2F1%20%C3%A9%40example.org");
    api.send("PUT", GROUP, None).expect(201);
    api.put(&path, json!({ "video": camera.address() }))
        .expect(201);
    api.put(&path, json!({ "video": camera.address(), "priority": 3 }))
        .expect(200);
    let group = api
        .put(GROUP, json!({ "max_transmitters": 2 }))
        .expect(200)
        .json();
    assert_eq!(group["max_transmitters"], 2);
    assert_eq!(group["members"][0]["id"], "sip:cam/1 é@example.org");
    assert_eq!(group["members"][0]["priority"], 3);
    assert_eq!(
        api.get(&format!("{GROUP}/members")).json()["members"],
        group["members"]
    );
    assert_eq!(relay.metrics().get("mcrelay_members"), 1);

    api.delete(&path).expect(204);
    expect_problem(api.get(&path), 404, "member", "sip:cam/1");
    api.delete(GROUP).expect(204);
    expect_problem(api.delete(GROUP), 404, "group", "no group");
    assert_eq!(relay.metrics().get("mcrelay_groups"), 0);
}

#[test]
fn what_get_returns_can_be_put_back_without_disturbing_a_stream() {
    let (relay, [a, b, _c]) = trio(json!({ "dscp": 46 }));
    let api = &relay.api;
    api.grant("g", "a");
    let (before, mut stream) = (api.get(GROUP).json(), Stream::new(1));
    for path in [GROUP.into(), member("a"), member("b"), transmission("a")] {
        let frame = stream.frame(4);
        a.send_all(&frame[..2], relay.video);
        api.put(&path, api.get(&path).expect(200).json())
            .expect(200);
        a.send_all(&frame[2..], relay.video);
        b.expect(&frame);
    }
    assert_eq!(api.get(GROUP).json(), before);
    assert_eq!(relay.metrics().get("mcrelay_grants_total"), 1);
}

#[test]
fn members_listed_with_a_group_are_added_all_or_none() {
    let (relay, [a, ..]) = trio(json!({}));
    let (api, spare) = (&relay.api, Endpoint::new());
    let good = json!({ "id": "d", "video": spare.address() });
    for (bad, status, field) in [
        (
            json!({ "id": "e", "video": a.address() }),
            409,
            "member[1].video",
        ),
        (
            json!({ "id": "e", "video": relay.video }),
            400,
            "member[1].video",
        ),
        (json!({ "video": a.address() }), 400, "member[1].id"),
        (good.clone(), 400, "member[1].id"),
    ] {
        let body = json!({ "max_transmitters": 3, "member": [good, bad] });
        expect_problem(api.put(GROUP, body), status, field, "");
    }
    let group = api.get(GROUP).json();
    assert_eq!(
        (&group["member_count"], &group["max_transmitters"]),
        (&json!(3), &json!(1))
    );
    assert_eq!(
        api.put(GROUP, json!({ "members": [good] })).json()["member_count"],
        4
    );
}

#[test]
fn the_group_list_comes_whole_or_in_pages() {
    let relay = Relay::start(Engine::Auto);
    for id in ["c", "a", "b%20b"] {
        relay.api.put_group(id, json!({}));
    }
    let page = |query: &str| {
        let list = relay
            .api
            .get(&format!("/v1/groups{query}"))
            .expect(200)
            .json();
        let ids: Vec<_> = list["groups"]
            .as_array()
            .unwrap()
            .iter()
            .map(|group| &group["id"])
            .collect();
        json!([ids, list["next"]])
    };
    assert_eq!(page(""), json!([["a", "b b", "c"], null]));
    assert_eq!(page("?limit=2"), json!([["a", "b b"], "b b"]));
    assert_eq!(page("?limit=1&after=b+b"), json!([["c"], null]));
}

#[test]
fn requests_are_granted_queued_or_rejected() {
    let (relay, [_a, _b, c]) = trio(json!({}));
    let api = &relay.api;
    assert_eq!(
        api.send("PUT", &transmission("a"), None).expect(200).json()["state"],
        "granted"
    );
    let form = "Content-Type: application/x-www-form-urlencoded\r\nContent-Length: 14\r\n";
    let queued = raw(
        api,
        &format!("PUT {}", transmission("b")),
        form,
        r#"{"priority":9}"#,
    );
    assert!(queued.starts_with("HTTP/1.1 202"), "{queued}");
    assert!(
        queued.contains(r#""state":"queued","priority":0,"position":1"#),
        "{queued}"
    );
    api.revoke("g", "a");
    api.revoke("g", "a");
    assert_eq!(floor(api), "b|");
    expect_problem(api.get(&transmission("a")), 404, "member", "neither");

    api.put_group("g", json!({ "queueing": false }));
    api.put_member(
        "g",
        "c",
        json!({ "video": c.address(), "role": "receive_only" }),
    );
    for (id, field, cause, code) in [
        ("a", "max_transmitters", "limit_reached", 1),
        ("c", "role", "receive_only", 5),
    ] {
        let reply = api.put(&transmission(id), json!({}));
        let body = reply.json();
        assert_eq!(
            json!([body["state"], body["cause"], body["cause_code"]]),
            json!(["rejected", cause, code])
        );
        expect_problem(reply, 409, field, "");
    }
    assert_eq!(relay.metrics().get("mcrelay_rejections_total"), 2);
}

#[test]
fn a_preempted_standing_grant_is_cut_and_returns() {
    let (relay, [a, b, c]) = trio(json!({}));
    let (api, mut stream) = (&relay.api, Stream::new(1));
    let camera = json!({ "video": a.address(), "granted": true });
    api.put_member("g", "a", camera.clone());
    api.put_member(
        "g",
        "b",
        json!({ "video": b.address(), "priority": 1, "may_preempt": true }),
    );
    api.grant("g", "b");
    assert_eq!(floor(api), "b|a");
    a.send_all(&stream.frame(1), relay.video);
    relay.expect_dropped("not_granted", 1);
    assert_eq!(relay.metrics().get("mcrelay_preemptions_total"), 1);

    api.revoke("g", "b");
    let frame = stream.frame(2);
    a.send_all(&frame, relay.video);
    c.expect(&frame);

    api.revoke("g", "a");
    api.put(GROUP, api.get(GROUP).json()).expect(200);
    assert_eq!(floor(api), "|");
    api.put_member("g", "a", camera);
    assert_eq!(floor(api), "a|");
}

#[test]
fn a_lower_limit_a_new_role_and_removal_each_cut_a_stream_at_once() {
    let (relay, [a, b, c]) = trio(json!({ "max_transmitters": 3 }));
    let (api, mut stream) = (&relay.api, Stream::new(1));
    for id in ["a", "b", "c"] {
        api.grant("g", id);
    }
    api.put_group("g", json!({ "max_transmitters": 2 }));
    c.send_all(&stream.frame(1), relay.video);
    api.put_member(
        "g",
        "b",
        json!({ "video": b.address(), "role": "receive_only" }),
    );
    b.send_all(&stream.frame(1), relay.video);
    api.delete(&member("a")).expect(204);
    a.send_all(&stream.frame(1), relay.video);
    let metrics = relay.metrics_when("three drops", |now| now.all_dropped() == 3);
    assert_eq!(
        (metrics.sent(), metrics.get("mcrelay_transmitters")),
        (0, 0)
    );
}

#[test]
fn a_moved_stream_is_reported_and_follows_only_a_put() {
    let (relay, [a, b, _c]) = trio(json!({}));
    let (api, moved, mut stream) = (&relay.api, Endpoint::new(), Stream::new(7));
    api.grant("g", "a");
    let frame = stream.frame(1);
    a.send_all(&frame, relay.video);
    b.expect(&frame);

    let mut refused = 0;
    let mut view = wait_for("the mismatch", || {
        moved.send_all(&stream.frame(20), relay.video);
        refused += 20;
        Some(api.get(&member("a")).json())
            .filter(|view| view["source_mismatch"] == json!(moved.address()))
    });
    relay.expect_dropped("unknown_source", refused);
    b.expect_nothing();
    assert_eq!(relay.metrics().get("mcrelay_source_mismatches_total"), 1);
    wait_until("the warning", || relay.stderr().contains("seems to"));
    assert_eq!(relay.stderr().matches("seems to come from").count(), 1);

    view["video"] = json!(moved.address());
    assert_eq!(
        api.put(&member("a"), view)
            .expect(200)
            .json()
            .get("source_mismatch"),
        None
    );
    a.send_all(&stream.frame(1), relay.video);
    let frame = stream.frame(2);
    moved.send_all(&frame, relay.video);
    b.expect(&frame);
}

#[test]
fn a_group_of_the_file_can_be_controlled_but_not_redefined() {
    let camera = Endpoint::new();
    let video = camera.address();
    let tables = format!(
        "[[group]]\nid = 'g'\n[[group.member]]\nid = 'a'\nvideo = '{video}'\ngranted = true"
    );
    let relay = Setup::new(Engine::Auto).tables(&tables).start();
    let api = &relay.api;
    for reply in [
        api.put(GROUP, json!({ "max_transmitters": 2 })),
        api.delete(GROUP),
        api.put(&member("b"), json!({ "video": video })),
        api.delete(&member("a")),
    ] {
        expect_problem(reply, 409, "group", relay.config_path().to_str().unwrap());
    }
    assert_eq!(floor(api), "a|");
    api.revoke("g", "a");
    assert_eq!(floor(api), "|");
    api.grant("g", "a");
}

#[test]
fn every_error_is_a_problem_that_names_field_and_cause() {
    let (relay, [a, ..]) = trio(json!({}));
    let api = &relay.api;
    let before = api.get(GROUP).json();
    let (d, ask, long) = (
        &*member("d"),
        &*transmission("a"),
        &*member(&"x".repeat(256)),
    );
    let at = |address| json!({ "video": address }).to_string();
    let (huge, deep) = (" ".repeat(9 << 20), "[".repeat(10_000));
    for (method, path, body, status, field, words) in [
        ("GET", "/v2", "", 404, "path", "no route"),
        ("POST", GROUP, "", 405, "method", "POST"),
        (
            "GET",
            "/v1/groups?limit=0",
            "",
            400,
            "limit",
            "whole number",
        ),
        ("GET", "/v1/groups?limt=1", "", 400, "limt", "unknown"),
        ("GET", "/v1/groups/%zz", "", 400, "group", "hexadecimal"),
        ("GET", "/v1/groups/%ff", "", 400, "group", "UTF-8"),
        (
            "PUT",
            "/v1/groups/a%0Ab",
            "",
            400,
            "group",
            "control characters",
        ),
        ("GET", long, "", 400, "member", "255"),
        ("PUT", GROUP, "{", 400, "body", "not JSON"),
        ("PUT", GROUP, &deep, 400, "body", "JSON"),
        (
            "PUT",
            GROUP,
            r#"{"max_transmiters":2}"#,
            400,
            "max_transmiters",
            "max_transmitters",
        ),
        (
            "PUT",
            GROUP,
            r#"{"max_transmitters":0}"#,
            400,
            "max_transmitters",
            "1 to 64",
        ),
        ("PUT", GROUP, r#"{"id":"h"}"#, 400, "id", "differs"),
        ("PUT", GROUP, r#"{"members":1}"#, 400, "members", "list"),
        ("PUT", GROUP, &huge, 413, "body", "larger"),
        ("PUT", d, "", 400, "video", "required"),
        ("PUT", d, &at(relay.video), 400, "video", "relay's own"),
        ("PUT", d, &at(relay.audio), 400, "video", "relay's own"),
        ("PUT", d, &at(a.address()), 409, "video", "already receives"),
        (
            "PUT",
            "/v1/groups/h/members/a",
            &at(a.address()),
            404,
            "group",
            "no group",
        ),
        (
            "PUT",
            ask,
            r#"{"priority":256}"#,
            400,
            "priority",
            "0 to 255",
        ),
        ("PUT", &transmission("d"), "", 404, "member", "no member"),
        ("DELETE", &transmission("d"), "", 404, "member", "no member"),
    ] {
        let reply = api.send(method, path, Some(body).filter(|body| !body.is_empty()));
        expect_problem(reply, status, field, words);
    }
    let chunks = format!("20000\r\n{}\r\n0\r\n\r\n", &huge[..0x20000]);
    let reply = raw(
        api,
        &format!("PUT {d}"),
        "Transfer-Encoding: chunked\r\n",
        &chunks,
    );
    assert!(reply.starts_with("HTTP/1.1 413"), "{reply}");
    let reply = raw(
        api,
        "GET /healthz",
        &format!("Long: {}\r\n", "x".repeat(100_000)),
        "",
    );
    assert!(reply.starts_with("HTTP/1.1 431"), "{reply}");
    assert!(
        api.send("POST", GROUP, None).headers["allow"]
            .to_str()
            .unwrap()
            .contains("PUT")
    );
    assert_eq!(api.get(GROUP).json(), before);
}

#[test]
fn the_token_guards_all_but_health_and_the_description() {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    writeln!(file, "open-sesame").unwrap();
    let relay = Setup::new(Engine::Auto)
        .tables(&format!("[api]\ntoken_file = {:?}", file.path()))
        .start();
    let mut api = relay.api.clone();
    for token in [None, Some("open-sesam"), Some("open-sesame2")] {
        api.token = token.map(String::from);
        for path in ["/v1/groups", "/v1/status", "/metrics", "/elsewhere"] {
            expect_problem(api.get(path), 401, "Authorization", "token");
        }
        assert!(
            api.put(GROUP, json!({}))
                .expect(401)
                .headers
                .contains_key("www-authenticate")
        );
        api.get("/healthz").expect(200);
        api.get("/openapi.json").expect(200);
    }
    api.token = Some("open-sesame".into());
    api.put(GROUP, json!({})).expect(201);
    assert!(!relay.stderr().contains("sesam"));
}

#[test]
fn the_description_is_whole_and_matches_the_replies() {
    let (relay, _members) = trio(json!({}));
    relay.api.grant("g", "a");
    let reply = relay.api.get("/openapi.json").expect(200);
    let document = reply.json();
    for reference in reply.text.split(r##""$ref":"#"##).skip(1) {
        let pointer = reference.split('"').next().unwrap();
        assert!(document.pointer(pointer).is_some(), "{pointer}");
    }
    assert_eq!(
        document["components"]["securitySchemes"]["bearer"]["scheme"],
        "bearer"
    );
    let paths = document["paths"].as_object().unwrap();
    assert_eq!(paths.len(), 40);
    let cancel = &paths["/v1/groups/{group}/call"]["delete"];
    assert_eq!(cancel["parameters"][1]["in"], "query");
    let parties = json!({ "caller": "a", "callee": "b" });
    relay.api.put("/v1/private-calls/c", parties).expect(201);
    for (path, item) in paths {
        for operation in item.as_object().unwrap().values() {
            let parameters = operation["parameters"].as_array().into_iter().flatten();
            let in_path = parameters.filter(|parameter| parameter["in"] == "path");
            assert_eq!(in_path.count(), path.matches('{').count(), "{path}");
        }
        // An off-network group needs a namespace, a deferred item a store, and a cluster etcd.
        let needs_more = ["/direct", "{id}", "/cluster"]
            .iter()
            .any(|end| path.ends_with(end));
        if item.get("get").is_none() || needs_more {
            continue;
        }
        let concrete = path
            .replace("{group}", "g")
            .replace("{member}", "a")
            .replace("{user}", "a")
            .replace("{call}", "c");
        // HEAD, since the events have no end.
        let reply = relay.api.send("HEAD", &concrete, None).expect(200);
        let media_type = reply.headers["content-type"]
            .to_str()
            .unwrap()
            .split(';')
            .next()
            .unwrap();
        assert!(
            item["get"]["responses"]["200"]["content"][media_type].is_object(),
            "{path}"
        );
    }
}

#[test]
fn status_and_metrics_tell_what_runs_and_what_was_relayed() {
    let (relay, [a, _b, _c]) = trio(json!({}));
    let status = relay.api.get("/v1/status").expect(200).json();
    assert_eq!(status["engine"], *relay.engine);
    assert_eq!(status["workers"], 2);
    assert_eq!(status["listen"]["audio"], json!([relay.audio]));
    assert!(
        relay
            .stderr()
            .contains(status["engine_reason"].as_str().unwrap())
    );

    relay.api.grant("g", "a");
    a.send_all(&Stream::new(1).frame(5), relay.video);
    let timed = r#"mcrelay_residence_seconds_bucket{le="+Inf"}"#;
    let metrics = relay.metrics_when("five timed packets", |now| {
        now.get(timed) == 5 && now.sent() == 10
    });
    assert_eq!(metrics.get("mcrelay_residence_seconds_count"), 5);
    let received = metrics.each("mcrelay_worker_packets_received_total");
    assert_eq!((received.len(), received.iter().sum::<u64>()), (2, 5));

    let (manual, text) = (
        concat!(
            include_str!("../docs/api.md"),
            include_str!("../docs/control-port.md")
        ),
        relay.api.get("/metrics").text,
    );
    let names = text
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next());
    let reasons = text
        .split("reason=\"")
        .skip(1)
        .filter_map(|rest| rest.split('"').next());
    for name in names.chain(reasons) {
        assert!(
            manual.contains(name) || manual.contains(&name.replace("_worker", "")),
            "{name} is not documented"
        );
    }
}

#[test]
fn idle_connections_cannot_lock_a_client_out() {
    let relay = Setup::new(Engine::Auto)
        .under(&["sh", "-c", r#"ulimit -n 128; exec "$0" "$@""#])
        .start();
    let _silent: Vec<_> = (0..200).map(|_| connect(&relay.api)).collect();
    let served_once = |_| {
        let mut stream = connect(&relay.api);
        stream
            .write_all(b"GET /healthz HTTP/1.1\r\nHost: relay\r\n\r\n")
            .unwrap();
        stream.read_exact(&mut [0; 12]).unwrap();
        stream
    };
    let _kept_alive: Vec<_> = (0..200).map(served_once).collect();
    relay.api.get("/healthz").expect(200);
}

#[test]
fn sighup_is_survived_and_sigterm_or_sigint_stops_despite_open_connections() {
    for signal in [Signal::SIGTERM, Signal::SIGINT] {
        let mut relay = Relay::start(Engine::Auto);
        let (_idle, mut halfway) = (connect(&relay.api), connect(&relay.api));
        halfway
            .write_all(b"PUT /v1/groups/g HTTP/1.1\r\nContent-Length: 9\r\n\r\n{")
            .unwrap();
        relay.signal(Signal::SIGHUP);
        wait_until("the note on SIGHUP", || {
            relay.stderr().contains("the config is reloaded")
        });
        relay.api.get("/healthz").expect(200);
        relay.signal(signal);
        assert!(relay.wait_for_exit().success());
    }
}

#[test]
fn an_api_port_in_use_is_named_with_the_fix() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap();
    let config = format!("[listen]\nvideo = '127.0.0.1:0'\napi = '{address}'");
    let failure = Relay::from_config(&config)
        .err()
        .expect("the port is taken");
    assert_eq!(failure.status.code(), Some(1));
    for words in [&*address.to_string(), "in use", "[listen]"] {
        assert!(failure.stderr.contains(words), "{}", failure.stderr);
    }
}
