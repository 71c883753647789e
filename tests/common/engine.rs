//! Running one test on each engine.

use std::io::Write;

/// A value of `[workers] engine`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Engine {
    Auto,
    IoUring,
    Sockets,
}

impl Engine {
    pub fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::IoUring => "io_uring",
            Self::Sockets => "sockets",
        }
    }

    /// Runs `test` on io_uring, unless this host refuses it.
    ///
    /// The kernel is asked, not the relay, so that a broken engine cannot excuse itself.
    pub fn with_io_uring(test: impl FnOnce(Engine)) {
        match io_uring::IoUring::new(2) {
            Ok(_) => test(Self::IoUring),
            Err(refusal) => skip(&format!("this host refuses io_uring: {refusal}")),
        }
    }
}

/// Says why this test cannot run here. Under `CI` that is a failure.
pub fn skip(reason: &str) {
    assert!(std::env::var_os("CI").is_none(), "{reason}");
    let thread = std::thread::current();
    let note = format!("skipped {}: {reason}\n", thread.name().unwrap_or("a test"));
    // The harness would hide `eprintln!` from a test that passes.
    std::io::stderr().write_all(note.as_bytes()).unwrap();
}

/// Turns each named `fn(Engine)` into the tests `name::io_uring` and `name::sockets`.
///
/// An attribute before a name, such as `#[ignore = "..."]`, goes on both.
#[macro_export]
macro_rules! on_both_engines {
    ($($(#[$attribute:meta])* $test:ident),+ $(,)?) => {$(
        mod $test {
            #[test]
            $(#[$attribute])*
            fn io_uring() {
                $crate::common::Engine::with_io_uring(super::$test);
            }

            #[test]
            $(#[$attribute])*
            fn sockets() {
                super::$test($crate::common::Engine::Sockets);
            }
        }
    )+};
}
