//! How long a receiver that joins between two keyframes waits for a picture.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::studio::Studio;
use super::tools::{checksums, wait_for};
use crate::contender::process::Process;

/// The camera outlasts any wait for a picture.
const FILM_REPEATS: u32 = 100;

/// One receiver's first picture.
#[derive(Clone, Copy, Debug)]
pub struct Join {
    /// From starting the member's `PUT`.
    pub wait: Duration,
    /// Which picture of the keyframe interval it is.
    pub picture: usize,
}

struct Viewer {
    address: SocketAddr,
    decoder: Process,
    due: Duration,
    joined: Option<Instant>,
    outcome: Option<Join>,
}

impl Studio<'_> {
    /// Joins `receivers` listening ffmpeg processes, spread evenly over one keyframe interval.
    /// Fails if a first picture is not one of the source's.
    pub fn join_late(&self, keyframe_interval: Duration, receivers: u32) -> Result<Vec<Join>> {
        let source = self.tools.film(keyframe_interval, keyframe_interval)?;
        let mut viewers = Vec::new();
        for index in 0..receivers {
            let address = self.address(index as usize);
            viewers.push(Viewer {
                address,
                decoder: self.tools.decode(address, 1)?,
                due: keyframe_interval * (2 * index + 1) / (2 * receivers),
                joined: None,
                outcome: None,
            });
        }
        let camera = self.roll(FILM_REPEATS)?;
        let start = Instant::now();
        wait_for("each receiver's first picture", || {
            camera.check_alive()?;
            for viewer in viewers.iter_mut().filter(|viewer| viewer.outcome.is_none()) {
                match viewer.joined {
                    Some(joined) => viewer.outcome = viewer.first_picture(joined, &source)?,
                    None if start.elapsed() >= viewer.due => {
                        viewer.joined = Some(Instant::now());
                        self.join(viewer.address)?;
                    }
                    None => {}
                }
            }
            Ok(viewers.iter().all(|viewer| viewer.outcome.is_some()))
        })?;
        Ok(viewers.iter().filter_map(|viewer| viewer.outcome).collect())
    }
}

impl Viewer {
    fn first_picture(&self, joined: Instant, source: &[String]) -> Result<Option<Join>> {
        // Asked first, since it ends as soon as it has written the checksum.
        let alive = self.decoder.check_alive();
        let Some(first) = checksums(&self.decoder)?.into_iter().next() else {
            return alive.map(|()| None);
        };
        let picture = source.iter().position(|checksum| *checksum == first);
        Ok(Some(Join {
            wait: joined.elapsed(),
            picture: picture.context("a receiver's first picture is not one of the source's")?,
        }))
    }
}
