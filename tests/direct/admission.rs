//! Whose messages and media a node takes from the link.

use crate::common::{Endpoint, Engine, Stream, wait_until};
use crate::link::{Link, VIDEO};
use crate::node::{Handset, PLAIN, Plan};

const KEY: &str = "key = 'AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGw=='";
const OTHER_KEY: &str = "key = '/wECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGw=='";

crate::on_both_engines!(
    #[ignore = "needs root and iproute2 for network namespaces"]
    multicast_without_a_grant_reaches_nobody,
);

/// Films at `stranger`, which believes that it may, and insists that `node` drops all of it.
#[track_caller]
fn expect_shut_out(stranger: &Handset, node: &Handset) {
    stranger.await_grant("camera");
    let heard = || {
        node.counter("mcrelay_direct_messages_received_total")
            + node.counter("mcrelay_direct_messages_dropped_total")
    };
    let before = heard();
    wait_until("the stranger to speak again", || heard() > before + 1);

    let dropped = || node.visit().metrics().all_dropped();
    let before = dropped();
    stranger.reaches(&[&stranger.viewer]);
    wait_until("its video to be dropped", || dropped() >= before + 4);
    node.viewer.expect_nothing();
    assert_eq!(node.admitted(), [""; 0]);
}

fn multicast_without_a_grant_reaches_nobody(engine: Engine) {
    Link::run(|link| {
        let [a, b, c] =
            ["a", "b", "c"].map(|id| Handset::start(link, id, Plan { engine, ..PLAIN }));
        let dropped = || c.visit().metrics().all_dropped();
        let expect_dropped = |sender: &Endpoint| {
            let before = dropped();
            sender.send_all(&Stream::new(7).frame(5), VIDEO);
            wait_until("five drops", || dropped() >= before + 5);
        };
        let stranger = link.host().endpoint();
        expect_dropped(&stranger);
        c.viewer.expect_nothing();

        a.take_floor("camera");
        c.await_admitting(&["a"]);
        expect_dropped(&stranger);
        // Being in the call is not enough.
        expect_dropped(&b.host.endpoint());
        assert!(a.reaches(&[&a.viewer, &b.viewer, &c.viewer]).is_empty());

        // Nor is having held the grant.
        a.release("camera");
        c.await_admitting(&[]);
        c.viewer.drain();
        expect_dropped(&a.host.endpoint());
        c.viewer.expect_nothing();
    });
}

#[test]
#[ignore = "needs root and iproute2 for network namespaces"]
fn two_groups_on_one_link_stay_apart() {
    Link::run(|link| {
        // Its MONP messages reach the first group's sockets.
        let other = Plan {
            group: "ladder-2",
            direct: "port = 8820",
            ..PLAIN
        };
        let [a, b] = ["a", "b"].map(|id| Handset::start(link, id, PLAIN));
        let [x, y] = ["x", "y"].map(|id| Handset::start(link, id, other));
        a.take_floor("camera");
        b.await_admitting(&["a"]);
        assert!(y.status()["call"].is_null());
        x.take_floor("camera");
        y.await_admitting(&["x"]);
        for _ in 0..2 {
            assert!(a.reaches(&[&a.viewer, &b.viewer]).is_empty());
            assert!(x.reaches(&[&x.viewer, &y.viewer]).is_empty());
        }
        assert_eq!(b.admitted(), ["a"]);
        assert_ne!(b.status()["call"]["id"], y.status()["call"]["id"]);
    });
}

#[test]
#[ignore = "needs root and iproute2 for network namespaces"]
fn only_listed_users_are_heard() {
    Link::run(|link| {
        let direct = "users = ['a', 'b']";
        let [a, b] = ["a", "b"].map(|id| Handset::start(link, id, Plan { direct, ..PLAIN }));
        let stranger = Handset::start(link, "stranger", PLAIN);
        stranger.ask("camera");
        expect_shut_out(&stranger, &b);
        assert!(b.status()["call"].is_null());

        a.take_floor("camera");
        stranger.film();
        assert!(a.reaches(&[&b.viewer]).is_empty());
    });
}

fn only_holders_of_the_key_are_heard(strangers_key: &str) {
    Link::run(|link| {
        let with = |direct| Plan { direct, ..PLAIN };
        let [a, b] = ["a", "b"].map(|id| Handset::start(link, id, with(KEY)));
        let stranger = Handset::start(link, "stranger", with(strangers_key));
        stranger.ask("camera");
        expect_shut_out(&stranger, &b);
        assert!(b.counter("mcrelay_direct_messages_dropped_total") > 0);

        a.take_floor("camera");
        stranger.film();
        assert!(a.reaches(&[&b.viewer]).is_empty());
    });
}

#[test]
#[ignore = "needs root and iproute2 for network namespaces"]
fn a_node_with_the_wrong_key_is_not_heard() {
    only_holders_of_the_key_are_heard(OTHER_KEY);
}

#[test]
#[ignore = "needs root and iproute2 for network namespaces"]
fn a_node_without_the_key_is_not_heard() {
    only_holders_of_the_key_are_heard("");
}
