//! What the targets in `fuzz/` run. It is compiled for the tests too, so that it cannot rot.

mod call;
mod config;
mod direct;
mod input;
mod media;
mod signalling;

pub(crate) use input::Input;

pub struct Target {
    /// Panics if the input finds a fault.
    pub run: fn(&[u8]),
    /// Valid inputs to start from.
    seeds: fn() -> Vec<Vec<u8>>,
}

pub use self::{call::CALL, config::CONFIG, direct::DIRECT, media::MEDIA, signalling::SIGNALLING};

#[cfg(fuzzing)]
impl Target {
    /// Writes the seeds into the directory that `FUZZ_SEEDS` names, if it is set.
    pub fn write_seeds(&self) {
        let Some(directory) = std::env::var_os("FUZZ_SEEDS") else {
            return;
        };
        for (index, seed) in (self.seeds)().iter().enumerate() {
            let path = std::path::Path::new(&directory).join(format!("seed-{index}"));
            std::fs::write(path, seed).expect("FUZZ_SEEDS names a writable directory");
        }
    }
}

/// One of a target's parsers, with its checks. An input's first octet says which one gets the rest.
struct Parser {
    run: fn(&[u8]),
    seeds: fn() -> Vec<Vec<u8>>,
}

fn run_one_of(parsers: &[Parser], input: &[u8]) {
    let mut input = Input(input);
    (input.pick(parsers).run)(input.0);
}

fn seeds_of(parsers: &[Parser]) -> Vec<Vec<u8>> {
    let of_parser = |(index, parser): (u8, &Parser)| {
        let seeds = (parser.seeds)().into_iter();
        seeds.map(move |seed| [&[index], &seed[..]].concat())
    };
    (0..).zip(parsers).flat_map(of_parser).collect()
}

fn texts(texts: &[&str]) -> Vec<Vec<u8>> {
    texts.iter().map(|&text| text.into()).collect()
}

/// Seeds for a target to which any octets are a valid sequence of steps.
fn random_steps() -> Vec<Vec<u8>> {
    let mut random = fastrand::Rng::with_seed(0);
    let mut seed = |len| std::iter::repeat_with(|| random.u8(..)).take(len).collect();
    (0..48).map(|index| seed(32 + 4 * index)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_target_holds_on_its_seeds_whole_and_damaged() {
        let mut random = fastrand::Rng::with_seed(1);
        for target in [MEDIA, SIGNALLING, CONFIG, CALL, DIRECT] {
            let seeds = (target.seeds)();
            assert!(!seeds.is_empty());
            for mut seed in seeds {
                for _ in 0..4 {
                    (target.run)(&seed);
                    let at = random.usize(..seed.len());
                    seed[at] = random.u8(..);
                }
            }
        }
    }
}
