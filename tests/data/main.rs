//! MCData (TS 23.282 clause 7.6) against the real relay with a store. `docs/mcdata.md` maps the
//! clauses to these tests.

#[path = "../common/mod.rs"]
mod common;
mod control;
mod ctl;
mod deferred;
mod delivery;
mod station;
mod storage;
mod strain;
mod wire;

/// Runs each test for the three ways to send, as `short_data::NAME` (7.6.2.2), `mandatory::NAME`
/// (7.6.2.3) and `optional::NAME` (7.6.2.4); after `files:`, for the last two.
macro_rules! procedures {
    ($($all:ident),*; files: $($files:ident),*) => {
        crate::procedures!(short_data, Message, $($all,)*);
        crate::procedures!(mandatory, Mandatory, $($all,)* $($files,)*);
        crate::procedures!(optional, Optional, $($all,)* $($files,)*);
    };
    ($module:ident, $kind:ident, $($test:ident,)*) => {
        mod $module {
            $(#[test]
            fn $test() {
                super::$test(super::Kind::$kind);
            })*
        }
    };
}
use procedures;
