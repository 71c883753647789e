//! Timers T100 to T104 and their counters, which all work alike (TS 24.581 11.1.1, 11.2.1).

use std::time::{Duration, Instant};

use super::Output;
use crate::wire::mcv::Message;

const INTERVAL: Duration = Duration::from_secs(1);
/// Counting the first.
const SENDINGS: u8 = 3;

/// A message that is sent until it is answered.
#[derive(Debug)]
pub(super) struct Repeat {
    message: Message,
    sent: u8,
    pub due: Instant,
}

impl Repeat {
    pub fn start(message: Message, now: Instant, out: &mut Vec<Output>) -> Self {
        out.push(Output::Send(message.clone()));
        Self {
            message,
            sent: 1,
            due: now + INTERVAL,
        }
    }

    /// Sends it again if that is due. False once the last sending has gone unanswered.
    pub fn keep_trying(&mut self, now: Instant, out: &mut Vec<Output>) -> bool {
        if now < self.due {
            return true;
        }
        if self.sent == SENDINGS {
            return false;
        }
        out.push(Output::Send(self.message.clone()));
        self.sent += 1;
        self.due = now + INTERVAL;
        true
    }
}
