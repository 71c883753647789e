use super::*;
use crate::wire::mcv::Kind::{self, *};

/// A participant on a fake clock.
struct Scene {
    participant: Participant,
    now: Instant,
}

impl Scene {
    fn new(allow_remote: bool) -> Self {
        Self {
            participant: Participant::new(allow_remote),
            now: Instant::now(),
        }
    }

    fn granted(video: u32) -> Self {
        let mut scene = Self::new(false);
        scene.request();
        scene.hear(about(TransmissionGranted, video));
        scene
    }

    fn sent(&mut self) -> Vec<Message> {
        let outputs = self.participant.take_outputs().into_iter();
        let messages = outputs.filter_map(|output| match output {
            Output::Send(message) => Some(message),
            _ => None,
        });
        messages.collect()
    }

    fn kinds(&mut self) -> Vec<Kind> {
        self.sent().iter().map(|message| message.kind).collect()
    }

    fn request(&mut self) -> Vec<Kind> {
        self.participant.request(None, Indicator::NORMAL, self.now);
        self.kinds()
    }

    fn end(&mut self) -> Vec<Kind> {
        self.participant.end(self.now);
        self.kinds()
    }

    fn hear(&mut self, mut message: Message) -> Vec<Kind> {
        message.ack_wanted = true;
        self.participant.receive(&message, self.now);
        self.kinds()
    }

    fn wait(&mut self, seconds: u64) -> Vec<Kind> {
        self.now += Duration::from_secs(seconds);
        while let Some(due) = self.participant.deadline().filter(|&due| due <= self.now) {
            self.participant.on_timeout(due);
        }
        self.kinds()
    }

    fn state(&self) -> State {
        self.participant.state()
    }

    fn video(&self) -> Option<u32> {
        match self.state() {
            State::Granted(grant) => grant.ssrcs.video.map(|ssrc| ssrc.0),
            _ => None,
        }
    }

    fn receptions(&self) -> Vec<Reception> {
        let streams = self.participant.streams();
        streams.map(|stream| stream.reception).collect()
    }
}

fn about(kind: Kind, video: u32) -> Message {
    Message::new(kind).with(Field::VideoSsrc(Ssrc(video)))
}

fn revoked(cause: u16) -> Message {
    Message::new(TransmissionRevoked).with(Field::Cause(cause, String::new()))
}

fn position(position: u8) -> Message {
    let priority = 0;
    Message::new(QueuePositionInfo).with(Field::QueueInfo { position, priority })
}

fn drone(kind: Kind, video: u32) -> Message {
    about(kind, video).with(Field::TransmittingUser("drone".into()))
}

#[test]
fn an_unanswered_request_is_sent_three_times_and_withdrawn() {
    let mut scene = Scene::new(false);
    assert_eq!(scene.request(), [TransmissionRequest]);
    assert_eq!(scene.wait(2), [TransmissionRequest; 2]);
    assert_eq!(scene.wait(60), [TransmissionEndRequest]);
    assert_eq!(scene.state(), State::Idle(Some(Stop::NoAnswer)));
}

#[test]
fn an_end_names_its_transmission_and_is_repeated() {
    let mut scene = Scene::granted(7);
    scene.participant.end(scene.now);
    assert_eq!(scene.sent(), [about(TransmissionEndRequest, 7)]);
    scene.hear(about(TransmissionEndResponse, 6));
    assert_eq!(scene.wait(60), [TransmissionEndRequest; 2]);
    assert_eq!(scene.state(), State::Idle(Some(Stop::Ended)));
}

#[test]
fn a_request_waits_for_the_end_before_it() {
    let mut scene = Scene::granted(7);
    scene.end();
    assert_eq!(scene.request(), []);
    let answer = scene.hear(about(TransmissionEndResponse, 7));
    assert_eq!(answer, [Ack, TransmissionRequest]);
}

#[test]
fn polling_uncovers_a_lost_grant() {
    let mut scene = Scene::new(false);
    scene.request();
    scene.hear(position(2));
    assert_eq!(scene.state(), State::Queued(Some(2)));
    assert_eq!(scene.wait(3), [QueuePositionRequest]);
    assert_eq!(scene.hear(position(254)), [Ack, TransmissionRequest]);
    scene.hear(about(TransmissionGranted, 7));
    assert_eq!((scene.video(), scene.wait(60)), (Some(7), vec![]));
}

#[test]
fn a_queue_that_never_answers_is_left() {
    let mut scene = Scene::new(false);
    scene.request();
    scene.hear(position(1));
    let expected = [[QueuePositionRequest; 3], [TransmissionEndRequest; 3]].concat();
    assert_eq!(scene.wait(60), expected);
    assert_eq!(scene.state(), State::Idle(Some(Stop::NoAnswer)));
}

#[test]
fn revocation_stops_or_queues_by_its_cause() {
    let mut scene = Scene::granted(7);
    assert_eq!(scene.hear(revoked(4)), [Ack, TransmissionEndRequest]);
    assert_eq!(scene.state(), State::Ending(Stop::Revoked(4)));
    let mut scene = Scene::granted(7);
    assert_eq!(scene.hear(revoked(7)), [Ack, QueuePositionRequest]);
    assert_eq!(scene.state(), State::Queued(None));
}

#[test]
fn a_grant_nobody_asked_for_needs_consent() {
    let mut scene = Scene::new(false);
    let answer = scene.hear(about(TransmissionGranted, 7));
    assert_eq!(answer, [Ack, TransmissionEndRequest]);
    assert_eq!(scene.video(), None);
    let mut scene = Scene::new(true);
    assert_eq!(scene.hear(about(TransmissionGranted, 7)), [Ack]);
    assert_eq!(scene.video(), Some(7));
}

#[test]
fn messages_of_an_earlier_transmission_do_not_touch_the_next() {
    let mut scene = Scene::granted(7);
    scene.hear(revoked(4));
    scene.hear(about(TransmissionEndResponse, 7));
    scene.request();
    scene.hear(about(TransmissionGranted, 7));
    assert_eq!(scene.state(), State::Requesting);
    scene.hear(about(TransmissionGranted, 8));
    for late in [
        about(TransmissionGranted, 7),
        about(TransmissionRevoked, 7),
        about(TransmissionEndRequest, 7),
        about(TransmissionEndResponse, 7),
        Message::new(TransmissionRejected),
        revoked(3),
        revoked(4),
        position(1),
    ] {
        scene.hear(late.clone());
        assert_eq!(scene.video(), Some(8), "{late:?}");
    }
    scene.wait(2);
    assert_eq!(scene.hear(revoked(4)), [Ack, TransmissionEndRequest]);
}

#[test]
fn the_same_ssrcs_can_be_granted_again_at_once() {
    let mut scene = Scene::granted(7);
    scene.end();
    scene.hear(about(TransmissionEndResponse, 7));
    scene.request();
    let answer = scene.hear(about(TransmissionGranted, 7));
    assert_eq!(answer, [TransmissionRequest]);
    scene.hear(about(TransmissionGranted, 7));
    assert_eq!(scene.video(), Some(7));
}

#[test]
fn an_upgrade_keeps_the_grant_meanwhile() {
    let mut scene = Scene::granted(7);
    (scene.participant).request(None, Indicator::EMERGENCY, scene.now);
    assert_eq!(scene.wait(60), [TransmissionRequest; 3]);
    assert_eq!(scene.video(), Some(7));
}

#[test]
fn manual_reception_is_asked_for_and_released() {
    let mut scene = Scene::new(false);
    scene.hear(drone(MediaTransmissionNotification, 7).with(Field::ManualReception(true)));
    scene.participant.request_reception("drone", scene.now);
    assert_eq!(scene.wait(60), [ReceiveMediaRequest; 3]);
    assert_eq!(scene.receptions(), [Reception::Refused(None)]);
    scene.participant.request_reception("drone", scene.now);
    scene.hear(drone(ReceiveMediaResponse, 7).with(Field::Result(true)));
    assert_eq!(scene.receptions(), [Reception::Receiving]);
    scene.participant.end_reception("drone", scene.now);
    assert_eq!(scene.wait(60), [MediaReceptionEndRequest; 3]);
    assert_eq!(scene.receptions(), [Reception::Offered]);
    scene.hear(drone(MediaTransmissionNotification, 7).with(Field::ManualReception(false)));
    assert_eq!(scene.receptions(), [Reception::Receiving]);
}

#[test]
fn reordered_notifications_leave_the_right_streams() {
    let mut scene = Scene::new(false);
    scene.hear(drone(TransmissionEndNotify, 7));
    scene.hear(drone(MediaTransmissionNotification, 7));
    assert_eq!(scene.receptions(), []);
    scene.hear(drone(MediaTransmissionNotification, 8).with(Field::Sequence(0)));
    scene.hear(drone(TransmissionEndNotify, 7));
    scene.hear(Message::new(TransmissionIdle).with(Field::Sequence(65535)));
    assert_eq!(scene.receptions(), [Reception::Receiving]);
    scene.hear(Message::new(TransmissionIdle).with(Field::Sequence(1)));
    assert_eq!(scene.receptions(), []);
    scene.hear(drone(MediaTransmissionNotification, 9));
    scene.hear(Message::new(TransmissionIdle).with(Field::Sequence(1)));
    assert_eq!(scene.receptions(), [Reception::Receiving]);
}

#[test]
fn an_emergency_that_crosses_a_revoked_is_asked_for_again() {
    let mut scene = Scene::granted(7);
    (scene.participant).request(None, Indicator::EMERGENCY, scene.now);
    scene.hear(revoked(4));
    let answer = about(TransmissionEndResponse, 7);
    scene.participant.receive(&answer, scene.now);
    assert_eq!(scene.sent()[0].indicator(), Some(Indicator::EMERGENCY));
}

#[test]
fn a_restarted_server_may_count_afresh() {
    let mut scene = Scene::new(false);
    scene.hear(drone(MediaTransmissionNotification, 7).with(Field::Sequence(50)));
    scene.wait(5);
    scene.hear(Message::new(TransmissionIdle).with(Field::Sequence(0)));
    assert_eq!(scene.receptions(), []);
}
