//! The operator's page, the routes behind it, and the alert rules.

mod browser;
#[path = "../common/mod.rs"]
mod common;
mod explain;
mod overview;
mod rules;
mod scene;
mod webdriver;
