//! Members' requests and video on their way to the link and from it.

use serde_json::json;

use crate::calls::ctl;
use crate::common::{Engine, wait_until};
use crate::link::Link;
use crate::node::{Handset, PLAIN, Plan};

crate::on_both_engines!(
    #[ignore = "needs root and iproute2 for network namespaces"]
    nothing_goes_back_where_it_came_from,
);

fn hands_over(arbitration: &str) {
    Link::run(|link| {
        let direct = &format!("arbitration = '{arbitration}'");
        let [a, b, c] =
            ["a", "b", "c"].map(|id| Handset::start(link, id, Plan { direct, ..PLAIN }));
        let mut events = c.events();
        a.take_floor("camera");
        a.reaches(&[&a.viewer, &b.viewer, &c.viewer]);
        assert_eq!(events.next_of("direct_transmitter_added")["member"], "a");

        let waiting = b.put("transmissions/camera", json!({})).expect(202);
        assert_eq!(waiting.json()["state"], "queued");
        b.film();
        b.visit().expect_dropped("not_granted", 4);
        assert!(a.reaches(&[&b.viewer, &c.viewer]).is_empty());

        a.release("camera");
        b.await_grant("camera");
        b.reaches(&[&a.viewer, &b.viewer, &c.viewer]);
        assert_eq!(events.next_of("direct_transmitter_removed")["member"], "a");
        c.await_admitting(&["b"]);

        b.release("camera");
        a.await_admitting(&[]);
        c.await_admitting(&[]);
    });
}

#[test]
#[ignore = "needs root and iproute2 for network namespaces"]
fn a_single_arbitrator_hands_over() {
    hands_over("single");
}

#[test]
#[ignore = "needs root and iproute2 for network namespaces"]
fn self_arbitration_hands_over() {
    hands_over("self");
}

#[test]
#[ignore = "needs root and iproute2 for network namespaces"]
fn the_list_of_seconds_hands_over() {
    hands_over("seconds");
}

#[test]
#[ignore = "needs root and iproute2 for network namespaces"]
fn a_user_may_transmit_anyway() {
    Link::run(|link| {
        let direct = "arbitration = 'self'";
        let [a, b, c] =
            ["a", "b", "c"].map(|id| Handset::start(link, id, Plan { direct, ..PLAIN }));
        a.take_floor("camera");
        b.await_admitting(&["a"]);
        ctl(&b, "transmission request camera --anyway");
        c.await_admitting(&["a", "b"]);
        a.reaches(&[&b.viewer, &c.viewer]);
        b.reaches(&[&a.viewer, &c.viewer]);
    });
}

#[test]
#[ignore = "needs root and iproute2 for network namespaces"]
fn a_standing_grant_starts_the_call_and_a_latecomer_joins_it() {
    Link::run(|link| {
        let camera = "granted = true";
        let a = Handset::start(link, "a", Plan { camera, ..PLAIN });
        a.await_grant("camera");
        let b = Handset::start(link, "b", PLAIN);
        a.reaches(&[&b.viewer]);
    });
}

fn nothing_goes_back_where_it_came_from(engine: Engine) {
    Link::run(|link| {
        let [a, b] = ["a", "b"].map(|id| Handset::start(link, id, Plan { engine, ..PLAIN }));
        let tap = link.tap();
        a.take_floor("camera");
        a.reaches(&[&a.viewer, &b.viewer, &tap]);

        // An echo of these frames would arrive ahead of the last of them.
        let first = a.film();
        for listener in [&a.viewer, &b.viewer, &tap] {
            wait_until("earlier frames to pass", || listener.receive() == first[3]);
        }
        for _ in 0..20 {
            let frame = a.film();
            a.viewer.expect(&frame);
            b.viewer.expect(&frame);
            for packet in frame {
                let (heard, from) = tap.receive_from();
                assert_eq!((heard, from.ip()), (packet, a.host.ip.into()));
            }
        }
        // One copy of each packet, and that was the viewer's.
        wait_until("the counters to agree", || {
            let counted = b.visit().metrics();
            counted.sent() == counted.relayed()
        });
        for listener in [&a.viewer, &b.viewer, &tap] {
            listener.expect_nothing();
        }
    });
}
