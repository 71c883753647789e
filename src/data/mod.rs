//! MCData transmission and reception control (TS 23.282, 7.6): who may send what to whom, and what
//! waits for whom. Nothing here does I/O, and the time is an argument.

mod item;
mod ledger;
mod quota;
#[cfg(test)]
mod tests;
mod transmission;

pub(crate) use item::{Content, Envelope, Item, ItemId, Moment, Record, Target};
pub(crate) use ledger::{Answer, Ledger, Unanswerable};
pub(crate) use quota::{Full, Share};
pub(crate) use transmission::{Audience, Indication, Kind, Rejection, Sender};
