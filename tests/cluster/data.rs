//! MCData through any node.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::thread;

use serde_json::{Value, json};

use crate::common::ctl::Ctl;
use crate::common::{Reader, Reply};
use crate::links::{crew, unreachable, wait_link, wait_linked};
use crate::site::{Cluster, Site};

const LIST: &str = "/v1/users/bob/deferred";

fn message(site: &Site, transaction: &str, text: &str) -> Reply {
    let body = json!({"from": "ann", "group": "crew", "transaction": transaction, "text": text});
    (site.api).send("POST", "/v1/data/messages", Some(&body.to_string()))
}

fn file(site: &Site, transaction: &str, content: &str) -> Reply {
    let path = format!("/v1/data/files?from=ann&to=bob&name=plan&transaction={transaction}");
    site.api.send("POST", &path, Some(content))
}

fn item(receipt: Reply) -> String {
    format!("{LIST}/{}", receipt.json()["id"].as_str().unwrap())
}

fn transactions(list: &Value) -> Vec<&str> {
    let items = list["items"].as_array().unwrap().iter();
    Vec::from_iter(items.map(|item| item["transaction"].as_str().unwrap()))
}

#[test]
#[ignore = "needs etcd"]
fn what_one_node_takes_is_received_at_any_other() {
    let c = crew(Cluster::start(3));
    let mut events = Reader::open(&c[1], "?user=bob", "");
    let text = item(message(&c[0], "m", "second floor is clear").expect(201));
    assert_eq!(
        events.next_of("data_message")["text"],
        "second floor is clear"
    );
    let content: String = (0..300_000).map(|n| format!("{n},")).collect();
    let plan = item(file(&c[2], "f", &content).expect(201));
    assert_eq!(events.next_of("data_file")["size"], content.len());
    for site in &c.sites {
        assert_eq!(transactions(&site.api.get(LIST).json()), ["m", "f"]);
    }
    assert!(c[1].api.get(&plan).expect(200).text == content);
    let mut stream = TcpStream::connect(c[1].api.address).unwrap();
    write!(stream, "GET {plan} HTTP/1.0\r\nRange: bytes=2-5\r\n\r\n").unwrap();
    let mut part = String::new();
    stream.read_to_string(&mut part).unwrap();
    assert!(
        part.starts_with("HTTP/1.0 206") && part.ends_with("\r\n\r\n1,2,"),
        "{part}"
    );
    c[1].api.get(&plan.replace("bob", "ann")).expect(404);

    (c[1].api.send("POST", &format!("{plan}/defer"), None)).expect(204);
    assert_eq!(c[0].api.get(LIST).json()["items"][1]["deferred"], true);
    c[0].api.delete(&plan).expect(204);
    let received = Ctl(c[1].api.address).run("data receive bob --count 1");
    assert!(received.ok().contains("second floor is clear"));
    c[2].api.get(&text).expect(404);
    for site in &c.sites {
        assert_eq!(site.metrics().get("mcrelay_data_stored_items"), 0);
    }
}

#[test]
#[ignore = "needs etcd"]
fn a_transaction_is_delivered_once_whichever_nodes_get_it() {
    let c = crew(Cluster::start(3));
    let first = item(file(&c[0], "f", "content").expect(201));
    assert_eq!(item(file(&c[1], "f", "content").expect(200)), first);
    file(&c[2], "f", "other content").expect(409);
    for transaction in ["m1", "m2", "m3", "m4", "m5"] {
        let mut statuses = thread::scope(|scope| {
            let send = |site| scope.spawn(move || message(site, transaction, "text").status);
            [&c[0], &c[1], &c[2]].map(send).map(|it| it.join().unwrap())
        });
        statuses.sort_unstable();
        assert_eq!(statuses, [200, 200, 201]);
    }
    let list = c[1].api.get(LIST).json();
    assert_eq!(transactions(&list), ["f", "m1", "m2", "m3", "m4", "m5"]);
}

#[test]
#[ignore = "needs etcd"]
fn a_list_is_paged_across_nodes_and_says_whose_items_it_lacks() {
    let mut c = crew(Cluster::start(2));
    let profile = json!({"max_short_data_bytes": 60_000});
    c[0].api.put("/v1/users/ann", profile).expect(201);
    // More than a page at one node, with the other's items among and after them.
    let text = "x".repeat(60_000);
    let sent = Vec::from_iter((0..24).map(|n| n.to_string()));
    let holder = |n: usize| usize::from(n % 6 == 5);
    let send = |(n, name): (usize, &String)| item(message(&c[holder(n)], name, &text).expect(201));
    let items = Vec::from_iter(sent.iter().enumerate().map(send));
    assert!(c[1].api.get(LIST).json()["next"].is_string());
    let list = |site: &Site| Ctl(site.api.address).json("data list bob");
    assert_eq!(transactions(&list(&c[1])), sent);

    c[0].kill();
    wait_link(&c[1], "a", "down");
    assert_eq!(unreachable(&c[1].api.get(LIST).expect(200)), "a");
    let partial = list(&c[1]);
    assert_eq!(transactions(&partial), ["5", "11", "17", "23"]);
    assert_eq!(partial["unreachable"], json!(["a"]));
    assert_eq!(unreachable(&c[1].api.get(&items[0]).expect(503)), "a");
    c[0].restart();
    wait_linked(&c);
    assert!(c[1].api.get(&items[0]).expect(200).text == text);
}
