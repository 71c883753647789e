//! Headless Chromium, driven through chromedriver's WebDriver protocol.

use std::fs::File;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};

use base64::Engine as _;
use base64::prelude::BASE64_STANDARD;
use nix::sys::signal::{Signal, killpg};
use nix::unistd::{Pid, Uid};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::common::{Api, Relay, wait_for, wait_until};

pub const ENTER: &str = "\u{e007}";
pub const ESCAPE: &str = "\u{e00c}";
pub const TAB: &str = "\u{e004}";
/// Each browser has a network namespace of its own.
const PORT: u16 = 9515;

pub struct Browser {
    driver: Child,
    api: Api,
    session: String,
    _home: TempDir,
}

impl Browser {
    pub fn start() -> Self {
        let home = TempDir::new().unwrap();
        let driver = Command::new("chromedriver")
            .arg(format!("--port={PORT}"))
            .envs([("HOME", home.path()), ("TMPDIR", home.path())])
            .stdout(File::create(home.path().join("log")).unwrap())
            .process_group(0)
            .spawn()
            .expect("chromedriver is installed (.ci/run lists the packages)");
        let mut flags = vec![format!("--user-data-dir={}/profile", home.path().display())];
        let fixed = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync \
                     --disable-background-networking --disable-component-update";
        flags.extend(fixed.split_whitespace().map(String::from));
        flags.extend(Uid::effective().is_root().then(|| "--no-sandbox".into()));
        let api = Api::new(([127, 0, 0, 1], PORT).into());
        let mut browser = Self {
            driver,
            api,
            session: "/session".into(),
            _home: home,
        };
        wait_until("chromedriver", || {
            browser.api.try_send("GET", "/status", None).is_ok()
        });
        let wanted = json!({
            "goog:chromeOptions": { "args": flags },
            "goog:loggingPrefs": { "browser": "WARNING" },
        });
        let session = browser.post("", json!({ "capabilities": { "alwaysMatch": wanted } }));
        browser.session = format!("/session/{}", session["sessionId"].as_str().unwrap());
        browser.emulate(1440, 900, "light");
        browser
    }

    #[track_caller]
    fn post(&self, path: &str, body: Value) -> Value {
        let reply = self.api.send(
            "POST",
            &format!("{}{path}", self.session),
            Some(&body.to_string()),
        );
        reply.expect(200).json()["value"].take()
    }

    pub fn emulate(&self, width: u32, height: u32, scheme: &str) {
        let send = |name: &str, params| {
            self.post(
                "/goog/cdp/execute",
                json!({ "cmd": name, "params": params }),
            )
        };
        let screen =
            json!({ "width": width, "height": height, "deviceScaleFactor": 1, "mobile": false });
        send("Emulation.setDeviceMetricsOverride", screen);
        let features = json!([{ "name": "prefers-color-scheme", "value": scheme }]);
        send(
            "Emulation.setEmulatedMedia",
            json!({ "features": features }),
        );
    }

    pub fn open(&self, relay: &Relay) {
        self.post(
            "/url",
            json!({ "url": format!("http://{}/", relay.api.address) }),
        );
    }

    pub fn reload(&self) {
        self.post("/refresh", json!({}));
    }

    #[track_caller]
    pub fn evaluate(&self, expression: &str) -> Value {
        self.post(
            "/execute/sync",
            json!({ "script": format!("return {expression}"), "args": [] }),
        )
    }

    /// Waits until the page shows `text` in the first element that `selector` finds.
    #[track_caller]
    pub fn expect(&self, selector: &str, text: &str) {
        let shown = format!(
            "[document.querySelector({})].map(it => it?.checkVisibility() ? it.innerText : null)[0]",
            json!(selector)
        );
        wait_until(&format!("{text:?} in {selector}"), || {
            self.evaluate(&shown)
                .as_str()
                .is_some_and(|shown| shown.contains(text))
        });
    }

    #[track_caller]
    fn element(&self, selector: &str) -> String {
        self.expect(selector, "");
        let found = self.post(
            "/element",
            json!({ "using": "css selector", "value": selector }),
        );
        let id = found.as_object().unwrap().values().next().unwrap();
        format!("/element/{}", id.as_str().unwrap())
    }

    #[track_caller]
    pub fn click(&self, selector: &str) {
        self.post(&format!("{}/click", self.element(selector)), json!({}));
    }

    /// Types wherever the focus is.
    pub fn press(&self, keys: &str) {
        let stroke =
            |key: char| ["keyDown", "keyUp"].map(|kind| json!({ "type": kind, "value": key }));
        let actions: Vec<_> = keys.chars().flat_map(stroke).collect();
        self.post(
            "/actions",
            json!({ "actions": [{ "type": "key", "id": "keys", "actions": actions }] }),
        );
    }

    /// Waits for the page to poll twice more.
    pub fn await_refresh(&self) {
        self.evaluate("performance.clearResourceTimings()");
        let polls = "performance.getEntriesByType('resource').filter(it => it.name.includes('/v1/overview')).length";
        wait_for("two polls", || {
            self.evaluate(polls).as_u64().filter(|polls| *polls >= 2)
        });
    }

    /// Insists that the console has nothing but the browser's own lines on replies of these
    /// statuses. Whatever the page's policy stops, such as a request to elsewhere, shows there.
    #[track_caller]
    pub fn expect_quiet_console(&self, statuses: &[u16]) {
        for entry in self
            .post("/se/log", json!({ "type": "browser" }))
            .as_array()
            .unwrap()
        {
            let is_about = |status| {
                entry["message"]
                    .to_string()
                    .contains(&format!("status of {status}"))
            };
            assert!(
                entry["source"] == "network" && statuses.iter().any(is_about),
                "{entry}"
            );
        }
        let foreign = "performance.getEntriesByType('resource').map(it => it.name).filter(url => !url.startsWith(location.origin + '/'))";
        assert_eq!(self.evaluate(foreign), json!([]));
    }

    /// Leaves `NAME.png` in Cargo's directory for tests, to be looked at.
    pub fn screenshot(&self, name: &str) {
        let reply = self
            .api
            .get(&format!("{}/screenshot", self.session))
            .expect(200)
            .json();
        let image = BASE64_STANDARD
            .decode(reply["value"].as_str().unwrap())
            .unwrap();
        std::fs::write(format!("{}/{name}.png", env!("CARGO_TARGET_TMPDIR")), image).unwrap();
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let text = json!({ "script": "return document.body.innerText", "args": [] });
            for (path, body) in [
                ("execute/sync", text),
                ("se/log", json!({ "type": "browser" })),
            ] {
                let reply = self.api.try_send(
                    "POST",
                    &format!("{}/{path}", self.session),
                    Some(&body.to_string()),
                );
                eprintln!("the browser had: {:?}", reply.map(|reply| reply.text));
            }
        }
        // Each fails only if what it ends is gone already.
        let _ = self.api.try_send("DELETE", &self.session, None);
        let _ = killpg(Pid::from_raw(self.driver.id() as i32), Signal::SIGKILL);
        let _ = self.driver.wait();
    }
}
