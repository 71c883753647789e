//! The client's part in adaptation: it follows the API's events, responds to parameter updates,
//! retunes the encoder, and asks for updates. All of it runs beside the loop that carries the video.

use std::cell::Cell;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread;
use std::time::Duration;

use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::{mpsc, watch};

use super::ClientError;
use super::args::Args;
use super::commands::complain;
use super::retune::Retune;
use crate::cli::http::{self, ApiError, Client, Endpoint, Updates};
use crate::config::{Fault, GroupId, MemberId, Token};
use crate::wire::sdp::VideoParameters;

const RETRY: Duration = Duration::from_secs(1);

/// A line for the display: its first word and its keys.
pub(super) type Note = (&'static str, Value);

/// This member at the API.
struct Party {
    api: Client,
    group: GroupId,
    member: MemberId,
    notes: mpsc::Sender<Note>,
}

pub(super) struct Adaptation {
    wishes: SyncSender<VideoParameters>,
}

impl Adaptation {
    /// `None` without `--api`.
    pub fn start(args: &Args, notes: mpsc::Sender<Note>) -> Result<Option<Self>, ClientError> {
        let (Some(api), Some(group), Some(member)) = (&args.api, &args.group, &args.member) else {
            return Ok(None);
        };
        let unusable = |fault: Fault| ClientError::Flags(fault.to_string());
        let token = args.token_file.as_deref().map(Token::load).transpose();
        let token = token.map_err(unusable)?.map(Token::reveal);
        let endpoint = Endpoint::new(api, args.ca_file.as_deref()).map_err(unusable)?;
        let party = Arc::new(Party {
            api: Client::at(&endpoint, token),
            group: group.clone(),
            member: member.clone(),
            notes: notes.clone(),
        });
        let retune = args.retune.clone().map(|program| Retune {
            program,
            arguments: args.retune_arg.clone(),
            limit: Duration::from_millis(args.retune_timeout_ms.into()),
        });
        let (wishes, wished) = sync_channel(1);
        let (tuning, tunings) = watch::channel(None);
        if let Some(retune) = retune.clone() {
            tokio::spawn(keep_tuned(retune, tunings, notes));
        }
        let follower = Follower {
            party: party.clone(),
            retune,
            tuning,
            caught_up_to: Cell::default(),
            wishes: wishes.clone(),
        };
        thread::Builder::new().spawn(move || follower.run())?;
        thread::Builder::new().spawn(move || wished.iter().for_each(|it| party.ask(&it)))?;
        Ok(Some(Self { wishes }))
    }

    pub fn ask(&self, parameters: VideoParameters) {
        if self.wishes.try_send(parameters).is_err() {
            complain("earlier updates still wait for their results");
        }
    }
}

/// Runs one command at a time. Of the parameters applied meanwhile, only the newest get a run.
async fn keep_tuned(
    retune: Retune,
    mut tunings: watch::Receiver<Option<VideoParameters>>,
    notes: mpsc::Sender<Note>,
) {
    while tunings.changed().await.is_ok() {
        let parameters = tunings.borrow_and_update().clone().unwrap_or_default();
        let mut details = json!(parameters);
        let outcome = retune.run(&parameters).await;
        let event = outcome.as_ref().map_or("retune_failed", |()| "retuned");
        details["cause"] = json!(outcome.err());
        let _ = notes.send((event, details)).await;
    }
}

impl Party {
    fn updates(&self) -> Updates<'_> {
        Updates(&self.api, &self.group)
    }

    fn note(&self, event: &'static str, details: Value) {
        // It fails only while the client stops.
        let _ = self.notes.blocking_send((event, details));
    }

    fn ask(&self, parameters: &VideoParameters) {
        let details = match self.updates().request(&self.member, &parameters.to_sdp()) {
            Ok(reply) => json!({"result": "success", "update": reply["update"]}),
            Err(error) => {
                let cause = cause(&error).map_or_else(|| error.to_string(), String::from);
                json!({"result": "failure", "cause": cause})
            }
        };
        self.note("update_result", details);
    }
}

/// The name that the API gives a refusal.
fn cause(error: &ApiError) -> Option<&str> {
    match error {
        ApiError::Refused { problem, .. } => problem["cause"].as_str(),
        _ => None,
    }
}

struct Follower {
    party: Arc<Party>,
    retune: Option<Retune>,
    /// What was last applied to this member's video.
    tuning: watch::Sender<Option<VideoParameters>>,
    /// The last update that catching up took account of. Its event may still be on its way.
    caught_up_to: Cell<Option<u64>>,
    wishes: SyncSender<VideoParameters>,
}

impl Follower {
    /// The video does not depend on the API, so trouble with it is reported and outlasted.
    fn run(self) {
        let mut reported = None;
        loop {
            let Err(trouble) = self.follow(&mut reported);
            if reported.as_ref() != Some(&trouble) {
                (self.party).note("api", json!({"state": "failed", "cause": trouble}));
            }
            reported = Some(trouble);
            thread::sleep(RETRY);
        }
    }

    fn follow(&self, reported: &mut Option<String>) -> Result<Infallible, String> {
        let Party {
            api, group, member, ..
        } = &*self.party;
        let connect = || {
            let events = api.events(Some(group), None, None, None)?;
            // Under a mistaken name it would wait for ever to be asked.
            api.get::<Value>(&["v1", "groups", group.as_str(), "members", member.as_str()])?;
            self.catch_up().map(|()| events)
        };
        let mut events = connect().map_err(|error| error.to_string())?;
        *reported = None;
        self.party.note("api", json!({"state": "connected"}));
        while let Some(event) = http::next_event(&mut events, &mut None) {
            (self.hear(&event.into())).map_err(|error| error.to_string())?;
        }
        Err("the connection broke off".into())
    }

    fn is_me(&self, id: &Value) -> bool {
        *id == self.party.member.as_str()
    }

    fn hear(&self, event: &Value) -> Result<(), ApiError> {
        match event["type"].as_str().unwrap_or_default() {
            "parameter_update_requested" => return self.respond(event),
            "parameters_applied" if event["update"].as_u64() > self.caught_up_to.get() => {
                self.apply(event)
            }
            "missed" => return self.catch_up(),
            "transmission_granted" if self.is_me(&event["member"]) => return self.catch_up(),
            _ => {}
        }
        Ok(())
    }

    /// Makes the relay and the encoder agree, whatever either has missed or forgotten.
    fn catch_up(&self) -> Result<(), ApiError> {
        let status = self.party.updates().status()?;
        let is_mine = self.is_me(&status["transmitter"]);
        (self.caught_up_to).set(status["last"]["update"].as_u64().filter(|_| is_mine));
        if is_mine {
            let tuned = self.tuning.borrow().clone();
            match (parameters(&status).ok(), tuned) {
                (None, Some(tuned)) => drop(self.wishes.try_send(tuned)),
                (in_force, tuned) if in_force != tuned => self.apply(&status),
                _ => {}
            }
        }
        match &status["pending"] {
            Value::Null => Ok(()),
            pending => self.respond(pending),
        }
    }

    fn respond(&self, update: &Value) -> Result<(), ApiError> {
        let Some(number) = (update["update"].as_u64()).filter(|_| !self.is_me(&update["from"]))
        else {
            return Ok(());
        };
        let verdict = match (self.is_me(&update["transmitter"]), &self.retune) {
            (false, _) => Ok(()),
            (true, Some(retune)) => parameters(update).and_then(|it| retune.command(&it).map(drop)),
            (true, None) => Err("there is no --retune command".into()),
        };
        let event = (verdict.as_ref()).map_or("update_refused", |()| "update_accepted");
        match (self.party.updates()).respond(number, &self.party.member, verdict.is_ok()) {
            Ok(()) => {
                let trigger = &update["trigger"];
                let details = json!({"update": number, "trigger": trigger, "cause": verdict.err()});
                self.party.note(event, details);
                Ok(())
            }
            // The update did not need this member's word.
            Err(error) if matches!(cause(&error), Some("not_a_party" | "not_pending")) => Ok(()),
            Err(error) => Err(error),
        }
    }

    /// `applied` has `transmitter` and `parameters`.
    fn apply(&self, applied: &Value) {
        let Ok(parameters) = parameters(applied) else {
            return complain("the relay applied parameters that cannot be read");
        };
        let mut details = json!(parameters);
        details["transmitter"] = applied["transmitter"].clone();
        self.party.note("parameters", details);
        if self.is_me(&applied["transmitter"]) {
            self.tuning.send_replace(Some(parameters));
        }
    }
}

fn parameters(holder: &Value) -> Result<VideoParameters, String> {
    VideoParameters::deserialize(&holder["parameters"]).map_err(|error| error.to_string())
}
