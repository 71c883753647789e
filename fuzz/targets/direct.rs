#![no_main]

use mcrelay::fuzzing::DIRECT;

libfuzzer_sys::fuzz_target!(init: DIRECT.write_seeds(), |input: &[u8]| (DIRECT.run)(input));
