//! The client's loop: it waits for one input, acts on it, and carries out what the participant asks.

use std::collections::HashSet;
use std::future::{pending, poll_fn};
use std::io;
use std::task::Poll;
use std::time::{Duration, Instant};

use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::mpsc;

use super::ClientError;
use super::adaptation::{Adaptation, Note};
use super::args::Args;
use super::commands::{self, Command, complain};
use super::display::Display;
use super::link::Link;
use super::media::{Inlet, Media};
use super::ports::Arrival;
use super::tally::Tally;
use crate::call::participant::{Output, Participant, Reception, State, Stop, Stream};
use crate::wire::mcv::Indicator;

/// The pause before asking again, which keeps a full group from being asked without end.
const PAUSE: Duration = Duration::from_secs(1);
/// A shorter run says nothing about the relay.
const TIME_TO_ANSWER: Duration = Duration::from_millis(900);
const MAX_DATAGRAM: usize = 1 << 16;

enum Input {
    Control(Arrival),
    Media(Inlet, Arrival),
    Command(Command),
    Note(Note),
    Timeout,
}

pub(super) struct Session {
    args: Args,
    participant: Participant,
    link: Link,
    media: Media,
    display: Display,
    commands: mpsc::Receiver<Command>,
    adaptation: Option<Adaptation>,
    notes: mpsc::Receiver<Note>,
    signals: [Signal; 2],
    tally: Tally,
    /// What the user last asked for, until the user ends it.
    wish: Option<Indicator>,
    ask_at: Option<Instant>,
    quit_at: Option<Instant>,
    quitting: bool,
    /// Whether the relay has ever spoken.
    answered: bool,
    /// Members whose running stream is not to be asked for unbidden again.
    asked_for: HashSet<String>,
}

impl Session {
    pub fn open(args: Args) -> Result<Self, ClientError> {
        let now = Instant::now();
        let wish = (!args.wait && !args.receive_only).then(|| args.indicator());
        let (noting, notes) = mpsc::channel(1);
        Ok(Self {
            participant: Participant::new(args.allow_remote),
            link: Link::open(&args)?,
            media: Media::open(&args)?,
            display: Display::open(args.json)?,
            commands: commands::from_stdin()?,
            adaptation: Adaptation::start(&args, noting)?,
            notes,
            signals: [
                signal(SignalKind::interrupt())?,
                signal(SignalKind::terminate())?,
            ],
            tally: Tally::default(),
            wish,
            ask_at: None,
            quit_at: (args.seconds).map(|seconds| now + Duration::from_secs(seconds.into())),
            quitting: false,
            answered: false,
            asked_for: HashSet::new(),
            args,
        })
    }

    pub async fn run(mut self) -> Result<(), ClientError> {
        self.display.ready(self.link.path);
        let started = Instant::now();
        let outcome = self.serve().await;
        self.display.close(&self.tally);
        outcome?;
        if !self.answered && started.elapsed() >= TIME_TO_ANSWER {
            let (own, relay) = (self.link.path.own, self.link.path.relay);
            return Err(ClientError::NeverAnswered { own, relay });
        }
        Ok(())
    }

    async fn serve(&mut self) -> Result<(), ClientError> {
        let mut buffer = vec![0; MAX_DATAGRAM];
        let now = Instant::now();
        self.participant.join(now);
        self.ask(now);
        self.carry_out(now)?;
        while !(self.quitting && matches!(self.participant.state(), State::Idle(_))) {
            let input = self.next_input(&mut buffer).await?;
            let now = Instant::now();
            match input {
                Input::Media(inlet, (len, from)) => {
                    let packet = &mut buffer[..len];
                    let fate = self.media.pass(inlet, packet, from, &self.participant, now);
                    self.tally.count(fate);
                    continue;
                }
                Input::Control((len, from)) => match self.link.read(&buffer[..len], from) {
                    Ok(messages) => {
                        self.answered = true;
                        (messages.iter())
                            .for_each(|message| self.participant.receive(message, now));
                    }
                    Err(reason) => self.tally.count(Err(reason)),
                },
                Input::Command(command) => self.obey(command, now),
                Input::Note((event, details)) => self.display.show(event, details),
                Input::Timeout => self.on_timeout(now),
            }
            self.carry_out(now)?;
            self.fill_players(now);
            self.carry_out(now)?;
        }
        Ok(())
    }

    /// Control comes before media, so that a revocation does not wait behind a keyframe.
    async fn next_input(&mut self, buffer: &mut [u8]) -> io::Result<Input> {
        let deadlines = [self.participant.deadline(), self.ask_at, self.quit_at];
        let timeout = async {
            match deadlines.into_iter().flatten().min() {
                Some(deadline) => tokio::time::sleep_until(deadline.into()).await,
                None => pending().await,
            }
        };
        let datagram = poll_fn(|context| match self.link.port.poll(context, buffer) {
            Poll::Ready(arrival) => Poll::Ready(arrival.map(Input::Control)),
            Poll::Pending => (self.media.poll(context, buffer))
                .map_ok(|(inlet, arrival)| Input::Media(inlet, arrival)),
        });
        let [interrupt, terminate] = &mut self.signals;
        tokio::select! {
            biased;
            _ = interrupt.recv() => Ok(Input::Command(Command::Quit)),
            _ = terminate.recv() => Ok(Input::Command(Command::Quit)),
            () = timeout => Ok(Input::Timeout),
            Some(command) = self.commands.recv() => Ok(Input::Command(command)),
            Some(note) = self.notes.recv() => Ok(Input::Note(note)),
            input = datagram => input,
        }
    }

    fn obey(&mut self, command: Command, now: Instant) {
        let is_on_air = |member| (self.participant.streams()).any(|stream| stream.user == member);
        match command {
            _ if self.quitting => {}
            Command::Request(_) if self.args.receive_only => {
                complain("this client was started with --receive-only");
            }
            Command::Request(indicator) => {
                self.wish = indicator.or(Some(self.args.indicator()));
                self.ask(now);
            }
            Command::End | Command::Quit => {
                self.quitting = command == Command::Quit;
                (self.wish, self.ask_at) = (None, None);
                self.participant.end(now);
            }
            Command::Receive(ref member) | Command::Drop(ref member)
                if !is_on_air(member.as_str()) =>
            {
                complain(&format!("{member:?} is not known to transmit"));
            }
            Command::Update(values) => match (&self.adaptation, values) {
                (Some(adaptation), Ok(parameters)) => adaptation.ask(parameters),
                (Some(_), Err(cause)) => complain(&format!("update: {cause}")),
                (None, _) => complain("this client was started without --api"),
            },
            Command::Receive(member) => self.participant.request_reception(&member, now),
            Command::Drop(member) => {
                self.participant.end_reception(&member, now);
                self.asked_for.insert(member);
            }
        }
    }

    fn ask(&mut self, now: Instant) {
        self.ask_at = None;
        if let Some(indicator) = self.wish {
            self.participant.request(self.args.priority, indicator, now);
        }
    }

    fn on_timeout(&mut self, now: Instant) {
        if self.quit_at.take_if(|at| *at <= now).is_some() {
            self.obey(Command::Quit, now);
        }
        if self.ask_at.is_some_and(|at| at <= now) {
            self.ask(now);
        }
        self.participant.on_timeout(now);
    }

    fn carry_out(&mut self, now: Instant) -> Result<(), ClientError> {
        for output in self.participant.take_outputs() {
            match output {
                Output::Send(message) => self.link.send(message, &mut self.tally)?,
                Output::State(state) => {
                    self.media.follow_state(state);
                    self.display.state(state);
                    let may_pass = matches!(
                        state,
                        State::Idle(Some(Stop::PREEMPTED | Stop::LIMIT_REACHED | Stop::NoAnswer))
                    );
                    self.ask_at = (self.args.ask_again && may_pass).then(|| now + PAUSE);
                }
                Output::Stream(stream) => self.follow(&stream),
            }
        }
        Ok(())
    }

    fn follow(&mut self, stream: &Stream) {
        self.media.follow_stream(stream, &self.participant);
        self.display.stream(stream);
        if stream.reception == Reception::Ended {
            // The end may have made room for a stream that was refused.
            let refused = |other: &&Stream| matches!(other.reception, Reception::Refused(_));
            for stream in self.participant.streams().filter(refused).chain([stream]) {
                self.asked_for.remove(&stream.user);
            }
        }
    }

    /// In manual reception, asks for as many streams as there are players, oldest first.
    fn fill_players(&mut self, now: Instant) {
        let (coming, waiting): (Vec<_>, Vec<_>) = self.participant.streams().partition(|stream| {
            matches!(
                stream.reception,
                Reception::Requesting | Reception::Receiving
            )
        });
        self.asked_for
            .extend(coming.iter().map(|stream| stream.user.clone()));
        let wanted = (waiting.iter()).filter(|stream| !self.asked_for.contains(&stream.user));
        let room = self.media.players().saturating_sub(coming.len());
        let wanted: Vec<_> = wanted.take(room).map(|it| it.user.clone()).collect();
        for member in wanted {
            self.participant.request_reception(&member, now);
            self.asked_for.insert(member);
        }
    }
}
