use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::thread;

use serde_json::json;

use super::*;

/// Runs `call` against a server that answers once, and returns the request that it saw too.
fn against<T>(status: &str, body: &str, call: impl FnOnce(&Client) -> T) -> (String, T) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let client = Client::new(listener.local_addr().unwrap(), Some("s3cret".into()));
    let length = body.len();
    let reply = format!("HTTP/1.1 {status}\r\ncontent-length: {length}\r\n\r\n{body}");
    let server = thread::spawn(move || {
        let mut stream = BufReader::new(listener.accept().unwrap().0);
        let mut request = String::new();
        while stream.read_line(&mut request).unwrap() > "\r\n".len() {}
        let length = (request.lines())
            .find_map(|line| line.strip_prefix("content-length: "))
            .map_or(0, |length| length.parse().unwrap());
        let mut body = stream.by_ref().take(length);
        body.read_to_string(&mut request).unwrap();
        stream.get_mut().write_all(reply.as_bytes()).unwrap();
        request
    });
    let outcome = call(&client);
    (server.join().unwrap(), outcome)
}

fn error_of(status: &str, body: &str) -> String {
    let (_, outcome) = against(status, body, |client| client.get::<Value>(&["v1"]));
    outcome.unwrap_err().to_string()
}

#[test]
fn a_request_carries_encoded_identifiers_the_token_and_its_body() {
    let (request, reply) = against("202 Accepted", r#"{"state":"queued"}"#, |client| {
        client.put::<Value>(&["v1", "sip:cam-1@a.b/é ?%"], &json!({"priority": 3}))
    });
    assert!(request.starts_with("PUT /v1/sip%3Acam-1%40a.b%2F%C3%A9%20%3F%25 HTTP/1.1\r\n"));
    assert!(request.contains("authorization: Bearer s3cret\r\n"));
    assert!(request.contains("content-type: application/json\r\n"));
    assert!(request.ends_with("\r\n\r\n{\"priority\":3}"));
    assert_eq!(reply.unwrap(), json!({"state": "queued"}));
}

#[test]
fn a_problem_becomes_one_line_with_the_request_and_the_cause() {
    let error = error_of("404 Not Found", r#"{"title":"T","detail":"no\ngroup"}"#);
    assert!(error.starts_with("GET http://127.0.0.1:"), "{error}");
    assert!(error.ends_with("/v1 was refused (404 Not Found): no group"));
}

#[test]
fn replies_of_other_servers_are_errors() {
    assert!(error_of("502 Bad Gateway", "<html>").contains("is this a relay's API address?"));
    assert!(error_of("200 OK", "<html>").contains("unexpected reply"));
    assert!(error_of("302 Found\r\nlocation: /v2", "").contains("refused (302 Found)"));
    assert!(error_of("nonsense", "").contains("/v1 failed: "));
}
