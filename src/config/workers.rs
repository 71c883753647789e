//! The `[workers]` table.

use serde::{Deserialize, Deserializer};

use super::{Fault, value::bounded};
use crate::media::EngineChoice;

const MAX_WORKERS: usize = 1024;
const MAX_SOCKET_BUFFER: u64 = 1 << 29;

/// How the workers receive and send. `docs/configuration.md` describes each key.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct WorkerSettings {
    /// One worker runs for each entry, so a core may be listed twice.
    #[serde(deserialize_with = "cores")]
    pub cores: Vec<usize>,
    pub engine: EngineChoice,
    #[serde(deserialize_with = "bounded::<_, _, 0, 100_000>")]
    pub batch_window_us: u64,
    pub segmentation: bool,
    pub zero_copy: bool,
    #[serde(deserialize_with = "bounded::<_, _, 0, { 16 << 30 }>")]
    pub cache_bytes: usize,
    #[serde(deserialize_with = "bounded::<_, _, 100, 10_000_000>")]
    pub join_kbps: u32,
    #[serde(deserialize_with = "bounded::<_, _, 0, 10_000>")]
    pub split_receivers: usize,
    #[serde(deserialize_with = "bounded::<_, _, 1500, 16_384>")]
    pub max_packet_bytes: usize,
    #[serde(deserialize_with = "bounded::<_, _, 16, 32_768>")]
    pub packet_buffers: usize,
    #[serde(deserialize_with = "bounded::<_, _, 4096, MAX_SOCKET_BUFFER>")]
    pub receive_buffer_bytes: usize,
    #[serde(deserialize_with = "bounded::<_, _, 4096, MAX_SOCKET_BUFFER>")]
    pub send_buffer_bytes: usize,
}

impl Default for WorkerSettings {
    fn default() -> Self {
        Self {
            cores: usable_cores(),
            engine: EngineChoice::Auto,
            batch_window_us: 500,
            segmentation: true,
            zero_copy: false,
            cache_bytes: 64 << 20,
            join_kbps: 16_000,
            split_receivers: 256,
            max_packet_bytes: 2048,
            packet_buffers: 4096,
            receive_buffer_bytes: 8 << 20,
            send_buffer_bytes: 16 << 20,
        }
    }
}

impl WorkerSettings {
    pub(super) fn check(&self, faults: &mut Vec<Fault>) {
        let usable = usable_cores();
        if !(1..=MAX_WORKERS).contains(&self.cores.len()) {
            let wanted = format!("1 to {MAX_WORKERS} cores, or remove `cores` to use them all");
            faults.push(Fault::wrong_value(
                "cores",
                format!("a list of {}", self.cores.len()),
                wanted,
            ));
        } else {
            let refused: Vec<_> = self
                .cores
                .iter()
                .filter(|core| !usable.contains(core))
                .collect();
            if !refused.is_empty() {
                let fix = format!("choose from {usable:?}, or remove `cores` to use them all");
                faults.push(Fault::new(
                    "cores",
                    format!("this process may not run on {refused:?}"),
                    fix,
                ));
            }
        }
        if self.zero_copy && self.engine == EngineChoice::Sockets {
            let fix = r#"remove `zero_copy`, or set `engine` to "io_uring" or "auto""#;
            faults.push(Fault::new(
                "zero_copy",
                "the sockets engine has no zero-copy send",
                fix,
            ));
        }
    }
}

fn cores<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<usize>, D::Error> {
    #[derive(Deserialize)]
    #[serde(transparent)]
    struct Core(#[serde(deserialize_with = "bounded::<_, _, 0, 1023>")] usize);

    Ok(Vec::<Core>::deserialize(deserializer)?
        .into_iter()
        .map(|core| core.0)
        .collect())
}

/// The cores in this process's affinity mask, or core 0 where the mask cannot be read.
fn usable_cores() -> Vec<usize> {
    match core_affinity::get_core_ids() {
        Some(cores) if !cores.is_empty() => cores.iter().map(|core| core.id).collect(),
        _ => vec![0],
    }
}
