#![no_main]

use mcrelay::fuzzing::SIGNALLING;

libfuzzer_sys::fuzz_target!(init: SIGNALLING.write_seeds(), |input: &[u8]| (SIGNALLING.run)(input));
