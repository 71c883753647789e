//! Upgrades that fail, and leave the old process running.

use std::fs;
use std::path::Path;

use serde_json::json;
use tempfile::TempDir;

use crate::common::{Engine, Setup};
use crate::streams::under_a_stream;
use crate::{BINARY, Service, share_machine};

crate::on_both_engines!(a_successor_that_fails_at_any_step_costs_no_packet);

fn a_successor_that_fails_at_any_step_costs_no_packet(engine: Engine) {
    let _machine = share_machine();
    let store = TempDir::new().unwrap();
    let service = Service::start(Setup::new(engine).store(store.path()));
    let stand_ins = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/handover");
    under_a_stream(&service, || {
        for (program, cause) in [
            ("missing", "cannot start"),
            ("alien.sh", "does not speak handover protocol 1"),
            ("dies.sh", "exit status: 7"),
            ("hangs.sh", "did not answer within 3 s"),
        ] {
            service.install(stand_ins.join(program));
            service.fail_to_upgrade(cause);
        }
        // Only the store can carry this to the next process.
        service.relay.api.put_group("later", json!({}));
        service.install(BINARY);
        service.upgrade();
    });
    service.relay.api.get("/v1/groups/later").expect(200);
}

#[test]
fn a_config_that_cannot_take_over_is_refused_with_the_cause() {
    let _machine = share_machine();
    let service = Service::start(Setup::new(Engine::Auto));
    let good = fs::read_to_string(service.relay.config_path()).unwrap();
    let overlapping = format!("video = '{}'\n#", service.relay.audio);
    under_a_stream(&service, || {
        for (from, to, cause) in [
            ("[workers]", "[wrokers]", "wrokers"),
            (
                "persist = false",
                "path = 'state'",
                "[store] needs a full restart",
            ),
            ("video =", &overlapping, "a full restart is needed"),
        ] {
            service.edit_config(|_| good.replace(from, to));
            service.fail_to_upgrade(cause);
        }
        service.edit_config(|_| String::new());
        service.fail_to_upgrade("the file is empty");
    });
}
