//! What a user's token reaches. The routes come from `/openapi.json`, so a new one is covered.

use serde_json::{Value, json};

use crate::common::{Api, Relay};
use crate::{Site, presenting, set, show, sign_in};

const METHODS: [&str; 6] = ["GET", "HEAD", "PUT", "POST", "DELETE", "PATCH"];
const OPEN: [&str; 2] = ["/healthz", "/openapi.json"];
const SECRET: &str = "for bob alone";

/// All that a user may do as itself in its own group. Every other operation must refuse it.
const OWN: [&str; 19] = [
    "GET /v1/events",
    "GET /v1/users/{user}",
    "PUT /v1/users/{user}/aliases/{alias}",
    "DELETE /v1/users/{user}/aliases/{alias}",
    "GET /v1/users/{user}/deferred",
    "GET /v1/users/{user}/deferred/{id}",
    "DELETE /v1/users/{user}/deferred/{id}",
    "POST /v1/users/{user}/deferred/{id}/confirm",
    "POST /v1/users/{user}/deferred/{id}/defer",
    "POST /v1/data/messages",
    "POST /v1/data/files",
    "PUT /v1/groups/{group}/affiliations/{member}",
    "DELETE /v1/groups/{group}/affiliations/{member}",
    "GET /v1/groups/{group}/transmissions/{member}",
    "PUT /v1/groups/{group}/transmissions/{member}",
    "DELETE /v1/groups/{group}/transmissions/{member}",
    "GET /v1/groups/{group}/parameter-updates",
    "POST /v1/groups/{group}/parameter-updates",
    "PUT /v1/groups/{group}/parameter-updates/{update}/responses/{member}",
];

struct Operation {
    method: &'static str,
    route: String,
    is_described: bool,
}

impl Operation {
    /// Every method on every route that needs a token.
    fn all(relay: &Relay) -> Vec<Self> {
        let description = show(relay, "/openapi.json");
        let paths = description["paths"].as_object().unwrap().iter();
        let guarded = paths.filter(|(route, _)| !OPEN.contains(&route.as_str()));
        let operations = guarded.flat_map(|(route, item)| {
            METHODS.map(|method| Self {
                method,
                route: route.clone(),
                is_described: (item.get(method.replace("HEAD", "GET").to_lowercase())).is_some(),
            })
        });
        operations.collect()
    }

    fn name(&self) -> String {
        format!("{} {}", self.method.replace("HEAD", "GET"), self.route)
    }

    /// The status of a well-formed request that acts as `user` in `group`, on the deferred `item`.
    fn status(&self, api: &Api, user: &str, group: &str, item: &str) -> u16 {
        let segments = self.route.split('/').map(|segment| match segment {
            "{user}" | "{member}" | "{transmitter}" => user,
            "{group}" | "{call}" => group,
            "{alias}" => "chief",
            "{node}" => "site-a",
            "{update}" => "1",
            "{id}" => item,
            _ if segment.starts_with('{') => panic!("no value for {segment}"),
            _ => segment,
        });
        let path = segments.collect::<Vec<_>>().join("/");
        let (query, body) = match self.route.rsplit('/').next().unwrap() {
            "events" => (format!("?user={user}"), json!({})),
            "files" => (format!("?from={user}&group={group}&name=n"), json!({})),
            "messages" => (
                String::new(),
                json!({ "from": user, "group": group, "text": "t" }),
            ),
            "parameter-updates" => (String::new(), json!({ "from": user, "sdp": "b=AS:500" })),
            _ => (String::new(), json!({})),
        };
        // The events have no end.
        let method = if self.name() == "GET /v1/events" {
            "HEAD"
        } else {
            self.method
        };
        let body = matches!(method, "PUT" | "POST" | "PATCH").then(|| body.to_string());
        // A refusal may close the connection, so each request has its own.
        let mut client = Api::new(api.address);
        client.token = api.token.clone();
        let reply = client.send(method, &(path + &query), body.as_deref());
        assert!(!reply.text.contains(SECRET), "{}", self.name());
        reply.status
    }

    #[track_caller]
    fn expect_refusal(&self, status: u16) {
        let is_refused = status == 403 || (status == 405 && !self.is_described);
        assert!(is_refused, "{} {} gave {status}", self.method, self.route);
    }
}

/// Gives "bob" something of every kind, and returns the identifiers of his deferred items.
fn furnish(relay: &Relay) -> [String; 2] {
    sign_in(relay, "bob");
    set(&relay.api, "/v1/users/bob/aliases/chief");
    relay.api.grant("shared", "bob");
    let profile = json!({ "aliases": ["chief"] });
    relay.api.put("/v1/users/alice", profile).expect(201);
    relay.api.put("/v1/users/carol", json!({})).expect(201);
    let message = json!({ "from": "carol", "to": "bob", "text": SECRET }).to_string();
    let sent = [
        ("/v1/data/messages", &*message),
        ("/v1/data/files?from=carol&to=bob&name=plan", SECRET),
    ];
    sent.map(|(path, body)| {
        let reply = relay.api.send("POST", path, Some(body)).expect(201);
        reply.json()["id"].to_string().trim_matches('"').into()
    })
}

fn what_bob_has(relay: &Relay) -> Value {
    json!([
        show(relay, "/v1/users/bob"),
        show(relay, "/v1/users/bob/deferred"),
        show(relay, "/v1/groups/bobs"),
        show(relay, "/v1/groups/shared/members/bob"),
        show(relay, "/v1/groups/shared/transmissions/bob")["state"],
    ])
}

#[test]
fn a_users_token_reaches_nothing_of_another_users_on_any_route() {
    for site in [Site::open(), Site::guarded()] {
        let relay = site.start();
        let (items, alice) = (furnish(&relay), sign_in(&relay, "alice"));
        let before = what_bob_has(&relay);
        for operation in Operation::all(&relay) {
            for (group, item) in ["shared", "bobs"].into_iter().zip(&items) {
                let status = operation.status(&alice, "bob", group, item);
                // The video's parameters are the group's, and name no user.
                if (&*operation.name(), group)
                    == ("GET /v1/groups/{group}/parameter-updates", "shared")
                {
                    assert_eq!(status, 200);
                } else {
                    operation.expect_refusal(status);
                }
                if operation.is_described && operation.route.contains("{id}") {
                    let status = operation.status(&alice, "alice", group, item);
                    assert_eq!(status, 404, "{}", operation.name());
                }
            }
            if operation.route.contains("{group}") || operation.route.starts_with("/v1/data/") {
                operation.expect_refusal(operation.status(&alice, "alice", "bobs", &items[0]));
            }
        }
        assert_eq!(what_bob_has(&relay), before);
    }
}

#[test]
fn a_users_token_reaches_exactly_the_users_own_operations() {
    for site in [Site::open(), Site::guarded()] {
        let relay = site.start();
        let ([item, _], alice) = (furnish(&relay), sign_in(&relay, "alice"));
        let mut unreached = OWN.to_vec();
        for operation in Operation::all(&relay) {
            set(&relay.api, "/v1/groups/shared/affiliations/alice");
            let status = operation.status(&alice, "alice", "shared", &item);
            if OWN.contains(&&*operation.name()) {
                assert!(![401, 403].contains(&status), "{}", operation.name());
                unreached.retain(|name| *name != operation.name());
            } else {
                operation.expect_refusal(status);
            }
        }
        assert_eq!(unreached, [""; 0]);
    }
}

#[test]
fn an_unknown_token_reaches_no_route_even_without_an_operators_token() {
    let site = Site::open();
    let relay = site.start();
    let stranger = presenting(&relay, Some("mcu_unknown".into()));
    for operation in Operation::all(&relay) {
        let status = operation.status(&stranger, "bob", "shared", "1");
        assert_eq!(status, 401, "{}", operation.name());
    }
}

#[test]
fn a_users_token_makes_no_remote_request_whatever_the_members_may() {
    let site = Site::open();
    let relay = site.start();
    let alice = sign_in(&relay, "alice");
    let ask = |member: &str, by: &str| {
        let path = format!("/v1/groups/shared/transmissions/{member}");
        alice.put(&path, json!({ "by": by })).status
    };
    assert_eq!([ask("alice", "bob"), ask("bob", "alice")], [403, 403]);
    assert_eq!(ask("%61lice", "alice"), 200);
}
