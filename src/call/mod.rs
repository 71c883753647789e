//! The `call` module.
