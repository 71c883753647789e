//! `mcrelay-bench sink`: the receivers of one run that another host makes.

use std::collections::HashSet;
use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr, TcpListener};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, bail, ensure};
use clap::value_parser;

use super::free_addresses;
use super::protocol::{
    Connection, MAX_MESSAGE_BYTES, MAX_RECEIVERS, PATIENCE, Reply, Request, VERSION,
};
use crate::traffic::{self, Load, Shape, Sink, SinkPlan};

/// A run greets at once and briefly; whatever else connects must not hold the sink up for long.
const GREETING_PATIENCE: Duration = Duration::from_secs(5);
/// Only a plan is longer.
const MAX_BRIEF_BYTES: usize = 1024;
/// Between loads, a run may be setting up thousands of groups.
const IDLE_PATIENCE: Duration = Duration::from_secs(600);
/// How long after the end of its load a run must have asked for the results.
const OVERTIME: Duration = Duration::from_secs(120);
const ACCEPT_INTERVAL: Duration = Duration::from_millis(20);

/// Each at or above what a scenario may ask for.
const MAX_LOAD_SECONDS: u64 = 86_400;
const MAX_PACKET_BYTES: usize = 9000;
const MAX_CYCLE_PACKETS: u64 = 1_000_000;

#[derive(clap::Args, Debug)]
pub(crate) struct SinkArgs {
    /// The TCP address to wait on. Anyone who can reach it can use the sink
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7900")]
    listen: SocketAddr,
    /// Give up if no run has connected by then
    #[arg(long, value_name = "SECONDS", default_value_t = 600)]
    #[arg(value_parser = value_parser!(u64).range(1..=86_400))]
    wait: u64,
    /// Receivers take the free even UDP ports from this one up
    #[arg(long, value_name = "PORT", default_value_t = 10_000)]
    #[arg(value_parser = value_parser!(u16).range(1024..))]
    first_port: u16,
}

impl SinkArgs {
    pub fn run(&self) -> Result<()> {
        traffic::allow_many_sockets()?;
        let listener = TcpListener::bind(self.listen)
            .with_context(|| format!("cannot listen on {}", self.listen))?;
        eprintln!("Waiting for a run on {}", listener.local_addr()?);
        serve(listener, Duration::from_secs(self.wait), self.first_port)
    }
}

/// Serves the first run that connects within `wait` and that can be served.
pub(super) fn serve(listener: TcpListener, wait: Duration, first_port: u16) -> Result<()> {
    listener.set_nonblocking(true)?;
    let deadline = Instant::now() + wait;
    while Instant::now() < deadline {
        let (stream, peer) = match listener.accept() {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                thread::sleep(ACCEPT_INTERVAL);
                continue;
            }
            accepted => accepted.context("cannot accept a connection")?,
        };
        // The address that the run reached is one that this host answers to.
        let ip = stream.local_addr()?.ip().to_canonical();
        let connection = Connection::new(stream)?;
        match told(&connection, greet(&connection, ip, first_port)) {
            Ok(receivers) => {
                // A second run is now refused, instead of left waiting.
                drop(listener);
                eprintln!("Receiving for {peer} on {} ports", receivers.len());
                return told(&connection, converse(&connection, &receivers))
                    .with_context(|| format!("the run from {peer} broke off"));
            }
            Err(error) => eprintln!("Refused {peer}: {}", format!("{error:#}").escape_debug()),
        }
    }
    bail!("no run connected within {wait:?}; --wait allows longer")
}

/// Passes a failure on to the run as well.
fn told<T>(connection: &Connection, outcome: Result<T>) -> Result<T> {
    outcome.inspect_err(|error| {
        // The failure may be that the run has gone.
        let _ = connection.send(&Reply::Refused(format!("{error:#}")));
    })
}

fn greet(connection: &Connection, ip: IpAddr, first_port: u16) -> Result<HashSet<SocketAddr>> {
    let greeting = connection.receive(GREETING_PATIENCE, MAX_BRIEF_BYTES)?;
    let Request::Open { version, receivers } = greeting else {
        bail!("a run must first ask for receivers");
    };
    ensure!(
        version == VERSION,
        "the sink is version {VERSION} and the run {version}; use the same on both hosts"
    );
    ensure!(
        receivers <= MAX_RECEIVERS,
        "a sink opens at most {MAX_RECEIVERS} receivers, not {receivers}"
    );
    let free: Vec<_> = free_addresses(ip, first_port).take(receivers).collect();
    ensure!(
        free.len() == receivers,
        "fewer than {receivers} even UDP ports from {first_port} up are free; lower --first-port"
    );
    connection.send(&Reply::Opened(free.clone()))?;
    Ok(free.into_iter().collect())
}

fn converse(connection: &Connection, receivers: &HashSet<SocketAddr>) -> Result<()> {
    let mut prepared = None;
    loop {
        let reply = match connection.receive(IDLE_PATIENCE, MAX_MESSAGE_BYTES)? {
            Request::Clock => Reply::Clock(SystemTime::now()),
            Request::Plan(plan) => {
                check(&plan, receivers)?;
                // An unused sink would still hold the ports.
                drop(prepared.take());
                prepared = Some((Sink::bind(&plan)?, plan.load.duration));
                Reply::Done
            }
            Request::Start(start) => {
                let (sink, duration) = prepared.take().context("a load needs a plan")?;
                receive_load(connection, sink, start, duration)?
            }
            Request::Close => return Ok(()),
            Request::Open { .. } | Request::Progress | Request::Stop => {
                bail!("the request is out of turn")
            }
        };
        connection.send(&reply)?;
    }
}

fn check(plan: &SinkPlan, receivers: &HashSet<SocketAddr>) -> Result<()> {
    ensure!(
        (plan.witnesses.iter()).all(|witness| receivers.contains(&witness.address)),
        "the plan names a receiver that this sink did not offer"
    );
    let Load {
        duration,
        packet_bytes,
        ref shape,
        ..
    } = plan.load;
    ensure!(
        duration <= Duration::from_secs(MAX_LOAD_SECONDS),
        "a load lasts at most {MAX_LOAD_SECONDS} seconds"
    );
    ensure!(
        packet_bytes <= MAX_PACKET_BYTES,
        "a packet has at most {MAX_PACKET_BYTES} bytes"
    );
    if let Shape::Frames(sizes) = shape {
        ensure!(
            sizes
                .iter()
                .map(|&size| u64::from(size.max(1)))
                .sum::<u64>()
                <= MAX_CYCLE_PACKETS,
            "a stream repeats after at most {MAX_CYCLE_PACKETS} packets"
        );
    }
    Ok(())
}

/// Runs `sink` until the run says stop, and answers the run's questions meanwhile.
fn receive_load(
    connection: &Connection,
    sink: Sink,
    start: SystemTime,
    duration: Duration,
) -> Result<Reply> {
    let deadline = Instant::now() + duration + OVERTIME;
    let (delivered, stop) = (AtomicU64::new(0), AtomicBool::new(false));
    let answer = || {
        connection.send(&Reply::Done)?;
        while Instant::now() < deadline {
            match connection.receive(PATIENCE, MAX_BRIEF_BYTES)? {
                Request::Progress => connection.send(&Reply::Delivered(delivered.load(Relaxed)))?,
                Request::Stop => return Ok(()),
                _ => bail!("the load was not stopped"),
            }
        }
        bail!("the load ran {OVERTIME:?} over its time")
    };
    thread::scope(|scope| {
        let answering = scope.spawn(|| {
            let answered = answer();
            stop.store(true, Relaxed);
            answered
        });
        let received = sink.run(start, |count| {
            delivered.store(count, Relaxed);
            stop.load(Relaxed)
        });
        answering.join().expect("answering does not panic")?;
        Ok(Reply::Received(Box::new(received?)))
    })
}
