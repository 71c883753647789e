//! A run's end of the conversation with its sink.

use std::net::{SocketAddr, TcpStream};
use std::thread;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::clock::Reading;
use super::protocol::{Connection, MAX_MESSAGE_BYTES, PATIENCE, Reply, Request, VERSION};
use crate::traffic::{Received, SinkPlan};

/// Of so many readings, the one with the shortest round trip counts.
const CLOCK_READINGS: usize = 32;
const PROGRESS_INTERVAL: Duration = Duration::from_millis(20);
const CONNECT_PATIENCE: Duration = Duration::from_secs(5);
const WRONG_CLOCK: &str = "the sink's clock is out of range";

pub(crate) struct RemoteSink {
    address: SocketAddr,
    connection: Connection,
    receivers: Vec<SocketAddr>,
}

/// A sink whose receivers are open, waiting for the load to begin.
pub(crate) struct Prepared<'a> {
    sink: &'a RemoteSink,
    clock: Reading,
}

impl RemoteSink {
    /// Asks the sink at `address` for that many receivers.
    pub fn connect(address: SocketAddr, receivers: usize) -> Result<Self> {
        let stream = TcpStream::connect_timeout(&address, CONNECT_PATIENCE).with_context(|| {
            format!("cannot reach {address}: start `mcrelay-bench sink --listen {address}` there")
        })?;
        let mut sink = Self {
            address,
            connection: Connection::new(stream)?,
            receivers: Vec::new(),
        };
        let version = VERSION.to_owned();
        let Reply::Opened(opened) = sink.ask(&Request::Open { version, receivers })? else {
            return Err(sink.out_of_turn());
        };
        // The relay will send to these, so a sink must not be able to name another host.
        let own = |receiver: &SocketAddr| receiver.ip() == address.ip().to_canonical();
        ensure!(
            opened.len() == receivers && opened.iter().all(own),
            "the sink at {address} has no {receivers} receivers at that address; is NAT in between?"
        );
        sink.receivers = opened;
        Ok(sink)
    }

    /// The addresses that a plan's witnesses may have.
    pub fn receivers(&self) -> &[SocketAddr] {
        &self.receivers
    }

    pub fn prepare(&self, plan: &SinkPlan) -> Result<Prepared<'_>> {
        self.tell(&Request::Plan(plan.clone()))?;
        let clock = self.read_clock()?;
        Ok(Prepared { sink: self, clock })
    }

    fn read_clock(&self) -> Result<Reading> {
        let read = || {
            let asked = SystemTime::now();
            let Reply::Clock(theirs) = self.ask(&Request::Clock)? else {
                return Err(self.out_of_turn());
            };
            Ok(Reading {
                asked,
                theirs,
                answered: SystemTime::now(),
            })
        };
        (1..CLOCK_READINGS).try_fold(read()?, |best, _| {
            Ok(std::cmp::min_by_key(best, read()?, Reading::error))
        })
    }

    fn tell(&self, request: &Request) -> Result<()> {
        match self.ask(request)? {
            Reply::Done => Ok(()),
            _ => Err(self.out_of_turn()),
        }
    }

    fn ask(&self, request: &Request) -> Result<Reply> {
        let address = self.address;
        let reply = (self.connection.send(request))
            .and_then(|()| self.connection.receive(PATIENCE, MAX_MESSAGE_BYTES))
            .with_context(|| format!("cannot talk to the sink at {address}"))?;
        match reply {
            Reply::Refused(why) => bail!("the sink at {address} refused: {}", why.escape_debug()),
            reply => Ok(reply),
        }
    }

    fn out_of_turn(&self) -> anyhow::Error {
        anyhow!("the sink at {} answered out of turn", self.address)
    }
}

impl Drop for RemoteSink {
    fn drop(&mut self) {
        // A sink that misses this sees the connection close, and ends as well.
        let _ = self.connection.send(&Request::Close);
    }
}

impl Prepared<'_> {
    /// As [`crate::traffic::Sink::run`], with `start` by this host's clock.
    pub fn run(self, start: SystemTime, mut done: impl FnMut(u64) -> bool) -> Result<Received> {
        let Self { sink, clock } = self;
        let start = clock.translate(start).context(WRONG_CLOCK)?;
        sink.tell(&Request::Start(start))?;
        loop {
            thread::sleep(PROGRESS_INTERVAL);
            match sink.ask(&Request::Progress)? {
                Reply::Delivered(delivered) if done(delivered) => break,
                Reply::Delivered(_) => {}
                _ => return Err(sink.out_of_turn()),
            }
        }
        let Reply::Received(mut received) = sink.ask(&Request::Stop)? else {
            return Err(sink.out_of_turn());
        };
        let uncertainty = clock.error_until(&sink.read_clock()?);
        received.clock_uncertainty = Some(uncertainty.context(WRONG_CLOCK)?);
        Ok(*received)
    }
}
