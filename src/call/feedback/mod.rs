//! What receivers' feedback leads to, and how much of it.

mod budget;
mod keyframes;
mod link;

pub(crate) use budget::{Budget, Repairs};
pub(crate) use keyframes::KeyframeRequests;
pub(crate) use link::{LinkQuality, SenderReports};
