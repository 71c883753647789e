use super::*;

fn publish(events: &Events, group: &str, numbers: std::ops::Range<usize>) {
    let group = group.parse().unwrap();
    for number in numbers {
        events.publish("test", Some(&group), None, json!({ "number": number }));
    }
}

fn drain(reader: &mut Reader) -> Vec<Value> {
    let batches = std::iter::from_fn(|| Some(reader.take()).filter(|batch| !batch.is_empty()));
    let parse = |entry: Arc<Entry>| serde_json::from_str(&entry.json).unwrap();
    batches.flatten().map(parse).collect()
}

fn reader(events: &Events, after: Option<EventId>) -> Reader {
    events.reader(after, Filter::default()).unwrap()
}

#[test]
fn nothing_is_serialised_without_a_reader() {
    struct Costly;
    impl Serialize for Costly {
        fn serialize<S: serde::Serializer>(&self, _: S) -> Result<S::Ok, S::Error> {
            panic!("serialised for nobody")
        }
    }
    let events = Events::default();
    events.publish("test", None, None, Costly);
    assert!(drain(&mut reader(&events, None)).is_empty());
}

#[test]
fn slow_reader_is_told_how_many_it_missed() {
    let events = Events::default();
    let mut slow = reader(&events, None);
    publish(&events, "g", 0..MAX_EVENTS + 5);
    let read = drain(&mut slow);
    assert_eq!(read[0]["type"], "missed");
    assert_eq!(read[0]["count"], 5);
    assert!(
        read[1..]
            .iter()
            .map(|event| &event["number"])
            .eq(5..MAX_EVENTS + 5)
    );
}

#[test]
fn large_events_are_bounded_by_their_bytes() {
    let events = Events::default();
    let mut slow = reader(&events, None);
    for _ in 0..5 {
        events.publish("test", None, None, "x".repeat(MAX_BYTES / 4));
    }
    assert_eq!(drain(&mut slow)[0]["count"], 2);
}

#[test]
fn reader_resumes_after_an_absence_but_not_after_a_restart() {
    let events = Events::default();
    let place = reader(&events, None).place().to_string().parse().ok();
    publish(&events, "g", 0..2);
    let read = drain(&mut reader(&events, place));
    assert!(read.iter().map(|event| &event["number"]).eq(0..2));

    let restarted = Events::default();
    assert_eq!(
        drain(&mut reader(&restarted, place))[0]["reason"],
        "restart"
    );
}

#[test]
fn events_that_were_only_counted_are_missed() {
    let events = Events::default();
    let place = reader(&events, None).place();
    publish(&events, "g", 0..2);
    events.log().last_left = None;
    publish(&events, "g", 2..3);
    let read = drain(&mut reader(&events, Some(place)));
    assert_eq!((read.len(), &read[0]["count"]), (1, &json!(3)));
}

#[test]
fn filtered_reader_moves_past_other_groups() {
    let events = Events::default();
    let group = "g".parse().ok();
    let mut reader = events.reader(None, Filter { group, user: None }).unwrap();
    publish(&events, "g", 0..1);
    publish(&events, "other", 1..500);
    assert_eq!(drain(&mut reader).len(), 1);
    assert_eq!(reader.place().serial, 500);
}

#[test]
fn readers_are_limited() {
    let events = Events::default();
    let mut readers: Vec<_> = (0..MAX_READERS).map(|_| reader(&events, None)).collect();
    assert!(events.reader(None, Filter::default()).is_none());
    readers.pop();
    assert!(events.reader(None, Filter::default()).is_some());
}
