//! What a viewer sees: real senders and decoders around mcrelay, on loopback.

mod late_join;
mod lossy_link;
mod repair;
mod studio;
pub(crate) mod tools;

pub use late_join::Join;
pub use repair::Viewing;
pub use studio::Studio;
pub use tools::FILM;
