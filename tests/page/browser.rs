//! The page in Chromium, with real clicks and keys.

use serde_json::json;

use crate::common::namespace::Namespace;
use crate::common::{Engine, Relay, Setup, wait_until};
use crate::overview::{TOKEN, declare, guarded};
use crate::scene::{Camera, crowd, encoded, join, report};
use crate::webdriver::{Browser, ENTER, ESCAPE, TAB};

fn browse(test: impl FnOnce(&Browser) + Send) {
    Namespace::new().inside(|| test(&Browser::start()));
}

fn control(label: &str) -> String {
    format!("#group tbody [aria-label={label:?}]")
}

/// Three calls, one of them an emergency, and idle groups.
fn stage_incident(relay: &Relay) -> (Vec<Camera>, impl Fn()) {
    let (mut cameras, mut viewers) = (Vec::new(), Vec::new());
    for (group, senders) in [
        ("engine-7", &["helmet-cam-2", "helmet-cam-5"][..]),
        ("ladder-3", &["thermal-1"]),
        ("air-support", &["drone-1"]),
        ("medic-12", &[]),
        ("hazmat", &[]),
        ("perimeter-north", &[]),
        ("staging", &[]),
    ] {
        relay.api.put_group(group, json!({}));
        for sender in senders {
            let endpoint = join(relay, group, sender, json!({ "priority": 5 }));
            relay
                .api
                .put(
                    &format!("/v1/groups/{group}/transmissions/{sender}"),
                    json!({}),
                )
                .expect_success();
            cameras.push(Camera::start(&endpoint, relay.video));
        }
        for (viewer, loss) in [("command-post", 0), ("dispatch", 1), ("tablet-4", 36)] {
            let endpoint = join(relay, group, viewer, json!({ "role": "receive_only" }));
            viewers.push((endpoint, loss));
        }
    }
    declare(relay, "engine-7", "helmet-cam-2", "emergency");
    let send_reports = move || {
        viewers
            .iter()
            .for_each(|(from, loss)| report(relay, from, *loss))
    };
    (cameras, send_reports)
}

#[test]
#[ignore = "needs Chromium, and root for a network namespace"]
fn an_incident_is_watched_and_controlled() {
    browse(|browser| {
        let relay = Relay::start(Engine::Auto);
        let (_cameras, send_reports) = stage_incident(&relay);
        browser.open(&relay);
        browser.expect("#alarms .emergency", "helmet-cam-2");
        browser.expect("#groups tbody tr", "helmet-cam-5");
        browser.expect("#throughput .legend", "Mbit/s");
        wait_until("a latency and a busy worker", || {
            let shown = "/median \\d/.test(document.querySelector('#latency').innerText) \
                         && [...document.querySelectorAll('progress')].some(it => it.value > 0)";
            browser.evaluate(shown) == true
        });
        browser.expect("#drops .legend", "not_granted");
        browser.expect("#workers tbody", "/s");
        browser.click("#alarms a");
        send_reports();
        browser.expect("#group tbody tr:last-child", "Poor\t14.1%\t2.0 ms");
        browser.click(&control("Explain tablet-4"));
        browser.expect("#explanation", "It reports 14% loss");

        // The manual's picture is taken with the plots full.
        let seconds = std::env::var("PAGE_SCREENSHOT_AFTER").map_or(0, |it| it.parse().unwrap());
        for _ in 0..seconds {
            send_reports();
            std::thread::sleep(std::time::Duration::from_secs(1));
        }
        let background = || browser.evaluate("getComputedStyle(document.body).backgroundColor");
        let light = background();
        browser.screenshot("page");
        browser.emulate(768, 1024, "dark");
        assert_ne!(background(), light);
        let fits = "[document.documentElement, ...document.querySelectorAll('.scroller')].every(it => it.scrollWidth <= it.clientWidth)";
        browser.screenshot("page-tablet");
        assert_eq!(browser.evaluate(fits), true);
        browser.emulate(1440, 900, "light");

        browser.click(&control("Grant dispatch"));
        browser.expect(
            "#outcome",
            "Refused for dispatch. role: the member is receive_only",
        );
        browser.click("#requests [aria-label='Revoke helmet-cam-2']");
        browser.expect("#requests li", "Transmitting\nhelmet-cam-5");
        browser.click(&control("Revoke helmet-cam-5"));
        browser.expect("#explanation", "Nobody in the group holds a grant");
        browser.expect("#group h2", "0 of 1 transmitting");
        browser.click(&control("Grant helmet-cam-2"));
        browser.expect("#explanation h3", "Video is sent to tablet-4");
        let granted = relay.api.get("/v1/groups/engine-7/transmissions").json();
        assert_eq!(granted["transmitters"][0]["member"], "helmet-cam-2");
        relay.api.delete("/v1/groups/engine-7/call").expect(204);
        browser.expect("#alarms", "No emergency");
        std::fs::write(relay.config_path(), "[listen]\nvidoe = 1").unwrap();
        relay.api.send("POST", "/v1/reload", None).expect(409);
        browser.expect("#alarms .trouble", "vidoe");
        browser.expect_quiet_console(&[409]);

        relay.while_stopped(|| {
            browser.expect("#stale", "cannot be reached. What you see is from");
            browser.screenshot("page-stale");
        });
        browser.expect("#connection", "Live");
        assert_eq!(
            browser.evaluate("document.getElementById('stale').hidden"),
            true
        );
    });
}

#[test]
#[ignore = "needs Chromium, and root for a network namespace"]
fn a_token_opens_the_page_and_names_stay_text() {
    const GROUP: &str = "<img src=x onerror=alert(1)>/?#&%";
    const MEMBER: &str = "\"><script>alert(1)</script>\u{202e}";
    const SHOWN: &str = "\"><script>alert(1)</script>\\u202e";
    browse(|browser| {
        let (mut relay, _file) = guarded();
        relay.api.token = Some(TOKEN.into());
        relay.api.put_group(&encoded(GROUP), json!({}));
        join(&relay, GROUP, MEMBER, json!({}));
        declare(&relay, &encoded(GROUP), MEMBER, "imminent_peril");
        let has_data = || browser.evaluate("document.body.textContent.includes('onerror')");
        browser.open(&relay);
        browser.expect("#sign-in", "needs the operator’s token");
        browser.press(&format!("wrong{ENTER}"));
        browser.expect("#refused", "That token is wrong");
        assert_eq!(has_data(), false);
        browser.screenshot("page-token");

        browser.press(&format!("{TOKEN}{ENTER}"));
        browser.expect("#alarms", SHOWN);
        browser.click("#groups tbody tr");
        browser.expect("#group h2", GROUP);
        browser.click("#group .toggle");
        browser.expect("#requests", SHOWN);
        browser.click("#group tbody a");
        browser.reload();
        browser.expect(
            "#explanation",
            &format!("No stream gets through to {SHOWN}"),
        );
        browser.expect("#groups tbody", SHOWN);
        let traces = "[document.querySelectorAll('main img, main script').length, localStorage.length, document.cookie]";
        assert_eq!(browser.evaluate(traces), json!([0, 0, ""]));

        browser.click("#forget");
        browser.expect("#sign-in", "token");
        assert_eq!(
            (has_data(), browser.evaluate("sessionStorage.length")),
            (json!(false), json!(0))
        );
        browser.expect_quiet_console(&[401]);
    });
}

#[test]
#[ignore = "needs Chromium, and root for a network namespace"]
fn ten_thousand_groups_and_members_are_reached_by_keyboard() {
    browse(|browser| {
        let relay = Setup::new(Engine::Auto).tables(&crowd(10_000)).start();
        let focused = || {
            browser
                .evaluate("document.activeElement.ariaLabel ?? document.activeElement.textContent")
        };
        browser.open(&relay);
        browser.expect("#groups .range", "1–25 of 10,001");
        browser.press(&format!("/{TAB}{TAB}{ENTER}"));
        browser.expect("#groups tbody tr", "unit-00024");
        browser.press("/unit-0999");
        browser.expect("#groups .range", "1–10 of 10");
        browser.click("#groups h2");
        browser.press("/seat-");
        browser.expect("#groups .range", "1–1 of 1");
        browser.press(&format!("{TAB}{TAB}{TAB}{ENTER}"));
        browser.expect("#group .range", "1–25 of 10,000");
        browser.press(&format!("{TAB}09999"));
        browser.expect("#group .range", "1–1 of 1");
        browser.press(&format!("{TAB}{TAB}{TAB}{ENTER}"));
        browser.expect("#explanation", "Nobody in the group holds a grant");
        browser.press(ESCAPE);
        wait_until("the focus to return", || focused() == "Explain seat-09999");
        browser.press(&format!("{TAB}{ENTER}"));
        browser.expect("#requests", "seat-09999");
        assert_eq!(focused(), "Revoke seat-09999");

        // A row keeps the focus and its selected text while it rises to the top.
        relay.api.put_group("zone", json!({}));
        join(&relay, "zone", "seat-a", json!({}));
        browser.expect("#groups tbody tr:last-child", "zone");
        browser.evaluate("[document.querySelector('#groups tbody tr:last-child a')].map(it => { it.focus(); getSelection().selectAllChildren(it) })");
        declare(&relay, "zone", "seat-a", "emergency");
        browser.expect("#groups tbody tr", "zone");
        browser.expect_quiet_console(&[]);
        browser.await_refresh();
        assert_eq!(
            (focused(), browser.evaluate("String(getSelection())")),
            (json!("zone"), json!("zone"))
        );
        assert!(
            browser
                .evaluate("document.querySelectorAll('*').length")
                .as_u64()
                < Some(1000)
        );
    });
}
