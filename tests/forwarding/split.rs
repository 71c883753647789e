//! A large group is shared among workers.

use serde_json::json;

use crate::call::{Call, GROUP, join};
use crate::common::{Engine, Setup};

crate::on_both_engines!(
    every_worker_takes_a_share_and_each_receiver_keeps_its_order,
    order_holds_while_a_group_grows_and_shrinks_past_the_threshold,
);

fn every_worker_takes_a_share_and_each_receiver_keeps_its_order(engine: Engine) {
    let relay = Setup::new(engine)
        .worker_count(3)
        .workers("split_receivers = 8")
        .start();
    let mut call = Call::on(relay, 60);
    let mut replicas = 0;
    for round in 0..10 {
        let mut packets: Vec<_> = (1..=6)
            .flat_map(|len| call.stream.frame(len + round % 2))
            .collect();
        packets.push(call.stream.sender_report());
        call.deliver(&packets);
        replicas += 60 * packets.len() as u64;
    }
    let shares = call
        .finish(replicas)
        .each("mcrelay_worker_packets_sent_total");
    assert!(shares.len() == 3 && !shares.contains(&0), "{shares:?}");
}

fn order_holds_while_a_group_grows_and_shrinks_past_the_threshold(engine: Engine) {
    // The camera counts as a receiver, so one more member makes the twelfth.
    let mut call = Call::tuned(engine, "split_receivers = 12", 10);
    for _ in 0..50 {
        let _extra = join(&call.relay, GROUP, "extra", json!({}));
        let split: Vec<_> = (0..10).flat_map(|_| call.stream.frame(2)).collect();
        call.send(&split);
        let extra = format!("/v1/groups/{GROUP}/members/extra");
        call.relay.api.delete(&extra).expect(204);
        let whole = call.stream.frame(2);
        call.send(&whole);
        call.expect(&[split, whole].concat());
    }
}
