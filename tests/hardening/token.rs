//! Changing the operator's token while the relay runs.

use super::common::namespace::Namespace;
use super::common::{Reader, wait_until};
use super::*;

#[test]
fn a_reload_replaces_the_token_and_ends_the_old_ones_streams() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "old").unwrap();
    let mut relay = start(&format!("token_file = {:?}", file.path()));
    relay.api.token = Some("old".into());
    let mut events = Reader::of(&relay.api, "", "");
    relay.api.send("POST", "/v1/reload", None).expect(200);
    relay.api.put_group("g", serde_json::json!({}));
    events.next_of("group_added");

    fs::write(&file, "new").unwrap();
    relay.api.send("POST", "/v1/reload", None).expect(200);
    relay.api.get("/v1/groups").expect(401);
    wait_until("the stream's end", || {
        events.lines.read(&mut [0; 4096]).unwrap() == 0
    });
    relay.api.token = Some("new".into());
    relay.api.get("/v1/groups").expect(200);
}

#[test]
#[ignore = "needs root, for a network namespace"]
fn an_api_off_loopback_keeps_its_token_through_a_reload_that_drops_it() {
    Namespace::new().inside(|| {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, TOKEN).unwrap();
        let open = Setup::new(Engine::Auto).config();
        let exposed = open.replace("api = \"127.0.0.1", "api = \"0.0.0.0");
        let config = format!("{exposed}[api]\ntoken_file = {:?}", file.path());
        let mut relay = Relay::from_config(&config).unwrap();
        relay.api.address.set_ip([127, 0, 0, 1].into());
        let mut operator = relay.api.clone();
        operator.token = Some(TOKEN.into());

        fs::write(relay.config_path(), open).unwrap();
        let reload = operator.send("POST", "/v1/reload", None).expect(200);
        assert!(reload.text.contains("api.token_file"), "{reload:?}");
        relay.api.get("/v1/groups").expect(401);
        operator.get("/v1/groups").expect(200);
    });
}
