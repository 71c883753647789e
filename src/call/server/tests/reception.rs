use super::*;

impl Server {
    pub(super) fn received_by(&self, name: &str) -> Vec<&str> {
        let member = self.definition().member(name).unwrap();
        let streams = self.call.streams().iter();
        let received = streams.filter(|stream| self.call.receives(member, stream));
        received.map(|stream| stream.member.as_str()).collect()
    }

    /// Asks for a stream, and gives the cause of a refusal.
    fn refusal(&mut self, name: &str, transmitter: &str) -> Option<u16> {
        self.hear(name, &about(Kind::ReceiveMediaRequest, transmitter));
        let answer = self.one(name, Kind::ReceiveMediaResponse);
        assert_eq!(answer.result(), Some(answer.cause().is_none()));
        answer.cause()
    }
}

#[test]
fn manual_reception_waits_to_be_asked_and_keeps_the_limit() {
    let group = json!({"reception": "manual", "max_transmitters": 2});
    let members = json!({"a": {}, "b": {"role": "send_only"}, "c": {"max_streams": 1}, "d": {"control": null}});
    let mut server = Server::with(group, members);
    server.grant("a");
    let notification = server.one("c", Kind::MediaTransmissionNotification);
    assert_eq!(notification.manual_reception(), Some(true));
    server.grant("b");
    assert_eq!(
        (server.received_by("c"), server.received_by("d")),
        (vec![], vec!["a", "b"])
    );
    assert_eq!(server.refusal("b", "a"), Some(5));
    assert_eq!(server.refusal("c", "d"), Some(255));
    assert_eq!(
        [server.refusal("c", "b"), server.refusal("c", "b")],
        [None, None]
    );
    assert_eq!(server.refusal("c", "a"), Some(7));
    server.hear("c", &about(Kind::MediaReceptionEndRequest, "b"));
    assert_eq!(server.refusal("c", "a"), None);
    assert_eq!(server.received_by("c"), ["a"]);
}

#[test]
fn an_emergency_is_received_unasked_and_displaces_another_stream() {
    let group = json!({"reception": "manual", "max_transmitters": 2});
    let mut server = Server::with(group, json!({"a": {}, "b": {}, "c": {"max_streams": 1}}));
    server.grant("a");
    assert_eq!(server.refusal("c", "a"), None);
    server.hear("b", &request(Indicator::EMERGENCY));
    assert_eq!(
        (server.received_by("c"), server.received_by("b")),
        (vec!["b"], vec!["a"])
    );
    server.revoke("b");
    assert_eq!(server.received_by("c"), ["a"]);
}
