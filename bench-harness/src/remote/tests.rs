use std::io::Write;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::AtomicBool;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant, SystemTime};

use anyhow::Result;

use super::protocol::{Connection, MAX_RECEIVERS, PATIENCE, Reply, Request};
use super::{RemoteSink, server};
use crate::traffic::{Generator, GeneratorPlan, Load, Path, Shape, SinkPlan, Witness};

/// On a loopback address of its own, so that tests do not compete for receivers' ports.
fn listener() -> (TcpListener, SocketAddr) {
    let ip = [127, 79, fastrand::u8(..), fastrand::u8(1..255)];
    let listener = TcpListener::bind(SocketAddr::from((ip, 0))).unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

fn start_sink() -> (SocketAddr, JoinHandle<Result<()>>) {
    let (listener, address) = listener();
    let serving = thread::spawn(|| server::serve(listener, PATIENCE, 10_001));
    (address, serving)
}

/// 20 packets for one witness.
fn plan(address: SocketAddr) -> SinkPlan {
    SinkPlan {
        load: Load {
            id: 1,
            streams: 1,
            shape: Shape::Frames(vec![4]),
            packet_bytes: 200,
            packet_rate: 200.0,
            paced: false,
            duration: Duration::from_millis(90),
        },
        witnesses: vec![Witness { address, stream: 0 }],
    }
}

fn failure<T>(outcome: Result<T>) -> String {
    format!("{:#}", outcome.err().expect("it should fail"))
}

#[test]
fn sink_checks_one_load_after_another() {
    let (address, serving) = start_sink();
    let sink = RemoteSink::connect(address, 2).unwrap();
    for &to in sink.receivers() {
        assert_eq!((to.ip(), to.port() % 2), (address.ip(), 0));
        let plan = plan(to);
        let prepared = sink.prepare(&plan).unwrap();
        let from = "127.0.0.1:0".parse().unwrap();
        let generator = Generator::bind(&GeneratorPlan {
            load: plan.load,
            streams: vec![Path { from, to }],
            ungranted: None,
        });
        let start = SystemTime::now();
        (generator.unwrap().run(start, &AtomicBool::new(false))).unwrap();
        let deadline = Instant::now() + PATIENCE;
        let done = |delivered| delivered == 20 || Instant::now() > deadline;
        let received = prepared.run(start, done).unwrap();
        assert_eq!((received.delivered, received.corrupt), (20, 0));
        assert!(received.packet_latency.percentiles().is_some());
        assert!(received.clock_uncertainty.unwrap() > Duration::ZERO);
    }
    drop(sink);
    serving.join().unwrap().unwrap();
}

#[test]
fn start_is_given_by_the_sinks_clock() {
    const AHEAD: Duration = Duration::from_secs(3600);
    let (listener, address) = listener();
    let sink_an_hour_ahead = thread::spawn(move || {
        let connection = Connection::new(listener.accept().unwrap().0).unwrap();
        let mut told = None;
        loop {
            let reply = match connection.receive(PATIENCE, 1024).unwrap() {
                Request::Open { .. } => Reply::Opened(vec![address]),
                Request::Clock => Reply::Clock(SystemTime::now() + AHEAD),
                Request::Plan(_) => Reply::Done,
                Request::Start(start) => {
                    told = Some(start);
                    Reply::Done
                }
                Request::Progress => Reply::Delivered(0),
                Request::Stop => Reply::Received(Box::default()),
                Request::Close => return told.unwrap(),
            };
            connection.send(&reply).unwrap();
        }
    });
    let sink = RemoteSink::connect(address, 1).unwrap();
    let start = SystemTime::now();
    let received = sink.prepare(&plan(address)).unwrap().run(start, |_| true);
    drop(sink);
    let shift = sink_an_hour_ahead.join().unwrap().duration_since(start);
    assert!(shift.unwrap().abs_diff(AHEAD) <= received.unwrap().clock_uncertainty.unwrap());
}

#[test]
fn sink_keeps_waiting_after_a_greeting_it_refuses() {
    let (address, serving) = start_sink();
    let refusal = |mut stream: TcpStream, bytes: &[u8]| {
        stream.write_all(bytes).unwrap();
        let reply: Result<Reply> = Connection::new(stream).unwrap().receive(PATIENCE, 1024);
        format!("{:?}", reply.unwrap())
    };
    let old = b"\0\0\0\x26{\"Open\":{\"version\":\"0\",\"receivers\":1}}";
    for (bytes, cause) in [
        (&b"GET "[..], "over the limit"),
        (b"\0\0\0\x02{}", "not mcrelay-bench"),
        (old, "use the same on both hosts"),
    ] {
        let said = refusal(TcpStream::connect(address).unwrap(), bytes);
        assert!(said.contains(cause), "{said}");
    }
    assert!(failure(RemoteSink::connect(address, MAX_RECEIVERS + 1)).contains("at most 4096"));
    drop(RemoteSink::connect(address, 1).unwrap());
    serving.join().unwrap().unwrap();
}

#[test]
fn sink_refuses_plans_beyond_its_limits() {
    let refusal = |change: fn(&mut SinkPlan)| {
        let (address, serving) = start_sink();
        let sink = RemoteSink::connect(address, 1).unwrap();
        let mut plan = plan(sink.receivers()[0]);
        change(&mut plan);
        let said = failure(sink.prepare(&plan));
        assert!(serving.join().unwrap().is_err());
        said
    };
    assert!(refusal(|p| p.witnesses[0].address.set_port(0)).contains("did not offer"));
    assert!(refusal(|p| p.load.duration = Duration::MAX).contains("86400 seconds"));
    assert!(refusal(|p| p.load.packet_bytes = usize::MAX).contains("9000 bytes"));
    assert!(refusal(|p| p.load.shape = Shape::Frames(vec![u32::MAX])).contains("1000000 packets"));
}

#[test]
fn run_refuses_receivers_at_another_address() {
    let (_elsewhere, other) = listener();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let connecting = thread::spawn(move || failure(RemoteSink::connect(address, 1)));
    let connection = Connection::new(listener.accept().unwrap().0).unwrap();
    connection.send(&Reply::Opened(vec![other])).unwrap();
    assert!(connecting.join().unwrap().contains("at that address"));
}

#[test]
fn waiting_is_bounded() {
    let brief = Duration::from_millis(50);
    assert!(failure(server::serve(listener().0, brief, 10_000)).contains("no run connected"));

    let (listener, address) = listener();
    let mut stalled = TcpStream::connect(address).unwrap();
    stalled.write_all(b"\0\0\0\x09{").unwrap();
    let connection = Connection::new(listener.accept().unwrap().0).unwrap();
    assert!(failure(connection.receive::<Request>(brief, 1024)).contains("no message"));
}
