//! The packet path: workers that receive, admit, batch and replicate.

mod settings;

pub use settings::{EngineChoice, Settings};
