//! The four procedures of TS 23.281 7.17.3, step by step.

use super::*;

/// Steps 1 and 2: without the right, nothing is passed on.
fn ask_once_authorised(stage: &mut Stage, from: &str) {
    let allow = |stage: &mut Stage, may| {
        let member = stage.members.iter_mut().find(|it| it.id == id(from));
        member.unwrap().may_update_parameters = may;
    };
    allow(stage, false);
    assert_eq!(stage.ask(from, "500kbps"), Err(Obstacle::NotAuthorised));
    stage.wait(10_000);
    stage.expect(&[]);
    allow(stage, true);
    stage.ask(from, "500kbps").unwrap();
}

/// Steps 5 to 7: nothing is applied before the last response, nor before the result.
fn complete_with(stage: &mut Stage, last: &str, tickets: &str) {
    assert_eq!(stage.kbps(), None);
    stage.respond(last, Success).unwrap();
    stage.expect(&[
        &format!("{last} answered success"),
        &format!("reply to {tickets}: success"),
        "ended: success",
        "applied 500",
    ]);
    assert_eq!((stage.kbps(), stage.machine.deadline()), (Some(500), None));
}

#[test]
fn group_update_by_the_transmitter() {
    let mut stage = Stage::new(json!({}), &["a", "b"]);
    ask_once_authorised(&mut stage, "cam");
    stage.expect(&["requested by transmitter: 500"]);
    stage.respond("a", Success).unwrap();
    stage.expect(&["a answered success"]);
    complete_with(&mut stage, "b", "[1]");
}

#[test]
fn group_update_by_receivers() {
    let mut stage = Stage::new(json!({}), &["a", "b", "c"]);
    ask_once_authorised(&mut stage, "a");
    stage.wait(199);
    stage.ask("b", "500kbps").unwrap();
    stage.expect(&[]);
    stage.wait(1);
    stage.expect(&["requested by receiver: 500"]);
    stage.respond("a", Success).unwrap();
    stage.respond("cam", Success).unwrap();
    stage.expect(&["cam answered success"]);
    complete_with(&mut stage, "c", "[1, 2]");
}

#[test]
fn private_update_by_the_transmitter() {
    let mut stage = Stage::new(json!({"private": true}), &["a"]);
    ask_once_authorised(&mut stage, "cam");
    stage.expect(&["requested by transmitter: 500"]);
    complete_with(&mut stage, "a", "[1]");
}

#[test]
fn private_update_by_the_receiver() {
    let mut stage = Stage::new(json!({"private": true}), &["a"]);
    ask_once_authorised(&mut stage, "a");
    stage.expect(&["requested by receiver: 500"]);
    complete_with(&mut stage, "cam", "[1]");
}
