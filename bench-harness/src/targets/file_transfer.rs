//! What a large MCData file costs in memory, and the video that runs beside it.

use std::io::{self, Read};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::Bound::{AtMost, Under};
use super::{Targets, half_load};
use crate::bench::{Bench, Case};
use crate::interrupt;
use crate::report::Measurement;
use crate::scenario::Scenario;
use crate::trial::{Drain, Trial, figure};

const METHOD: &str = "The relay carries half the loss-free load found above, with its store on \
    disk. One member sends a file to its group of 10, and one recipient downloads it and compares \
    every byte. Both must end before the load does. Added memory is the relay's peak resident size \
    less its resident size after 4 s of the video alone, which fill its packet cache. The kernel's \
    page cache is not part of it. The control thread and the store share the worker's core.";

const ADDED_MEMORY: &str = "Added memory";

const FILE_BYTES: u64 = 1_000_000_000;
const LOAD: Duration = Duration::from_secs(35);
const VIDEO_ALONE: Duration = Duration::from_secs(4);
/// A prime, so that a buffer which is lost or repeated shifts the content.
const BLOCK_BYTES: usize = 65_521;

pub(super) fn file_transfer(targets: &Targets) -> Result<()> {
    let mut result = None;
    if let Some(half) = half_load::find(targets, "Loss-free load for a file transfer", LOAD)? {
        let title = "A file beside video";
        let mut results = (targets.bench).section(title, METHOD, &[half], 1, pass_file)?;
        result = results.pop().flatten();
    }
    let file = format!("a file of {} GB", FILE_BYTES as f64 / 1e9);
    targets.judge(
        &format!("Memory added by {file}"),
        Under(32.0),
        " MB",
        result.as_ref().and_then(|m| m.extra(ADDED_MEMORY)),
    );
    targets.judge(
        &format!("Video lost beside {file}, at half load"),
        AtMost(0.0),
        " replicas",
        result.map(|m| m.delivery.lost as f64),
    );
    Ok(())
}

fn pass_file(bench: &Bench, case: &Case) -> Result<Measurement> {
    let (rig, scenario) = (bench.rig(case.rig)?, &case.scenario);
    let trial = Trial::start(&rig, &case.relay, scenario)?;
    let (api, group) = (trial.api()?, &trial.layout.topology.groups[0].id);
    let usage = || trial.running.usage()?.context("no usage");
    let alone = Scenario {
        duration: VIDEO_ALONE,
        ..scenario.clone()
    };
    trial.run(&alone, Drain::Patient)?;
    let (before, content) = (usage()?, Content::new());
    let (outcome, (up, both)) = trial.alongside(scenario, Drain::Patient, || {
        let start = Instant::now();
        let id = api.send_file(group, FILE_BYTES, &mut content.clone().take(FILE_BYTES))?;
        let up = start.elapsed();
        let size = content.compare(api.download(&id)?)?;
        ensure!(size == FILE_BYTES, "{size} of {FILE_BYTES} bytes came back");
        Ok((up, start.elapsed()))
    })?;
    ensure!(
        both < scenario.duration,
        "the transfers took {both:.1?}, and outlasted the video"
    );
    let added = usage()?.peak_rss_bytes.saturating_sub(before.rss_bytes);
    let speed = |time: Duration| FILE_BYTES as f64 / 1e6 / time.as_secs_f64();
    Ok(Measurement {
        // Part of it is the file's.
        cpu_ns_per_replica: None,
        extras: vec![
            figure(ADDED_MEMORY, added as f64 / 1e6, "MB"),
            figure("Upload", speed(up), "MB/s"),
            figure("Download", speed(both - up), "MB/s"),
        ],
        ..outcome.measurement(trial.heading(scenario))
    })
}

/// One random block over and over, which leaves the harness's core to the load.
#[derive(Clone)]
struct Content {
    block: Vec<u8>,
    place: usize,
}

impl Content {
    fn new() -> Self {
        let block = (0..BLOCK_BYTES).map(|_| fastrand::u8(..)).collect();
        Self { block, place: 0 }
    }

    /// The length of `copy`, if it is the start of this content.
    fn compare(mut self, mut copy: impl Read) -> Result<u64> {
        let (mut found, mut expected, mut size) = ([0; BLOCK_BYTES], [0; BLOCK_BYTES], 0);
        while let length @ 1.. = copy.read(&mut found)? {
            self.read_exact(&mut expected[..length])?;
            ensure!(
                found[..length] == expected[..length],
                "the file came back changed, after byte {size}"
            );
            size += length as u64;
        }
        Ok(size)
    }
}

impl Read for Content {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        interrupt::check().map_err(io::Error::other)?;
        let length = (&self.block[self.place..]).read(buffer)?;
        self.place = (self.place + length) % BLOCK_BYTES;
        Ok(length)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_changed_copy_is_noticed() {
        let (content, mut copy) = (Content::new(), vec![0; 200_000]);
        content.clone().read_exact(&mut copy).unwrap();
        assert_eq!(content.clone().compare(&copy[..]).unwrap(), 200_000);
        copy[150_000] ^= 1;
        assert!(content.compare(&copy[..]).is_err());
    }
}
