#![no_main]

use mcrelay::fuzzing::MEDIA;

libfuzzer_sys::fuzz_target!(init: MEDIA.write_seeds(), |input: &[u8]| (MEDIA.run)(input));
