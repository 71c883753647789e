#![no_main]

use mcrelay::fuzzing::CALL;

libfuzzer_sys::fuzz_target!(init: CALL.write_seeds(), |input: &[u8]| (CALL.run)(input));
