//! The configuration: the file, and the definitions of groups and members that the API shares.
//!
//! The API reads a body with [`from_json`], which gives the file's messages, and then applies the
//! rules that need the relay's state: [`Member::faults`], [`Member::clash`],
//! [`check_group_count`] and [`check_member_count`].
//!
//! To add a key, add a field to its struct and a row to `docs/configuration.md`. To add a table,
//! also read it in `file` and name it in `suggest`. `diff` says whether a reload applies it.

mod api;
mod cluster;
mod data;
mod diff;
mod direct;
pub mod encoding;
mod etcd;
mod fault;
mod feedback;
mod file;
mod group;
mod id;
mod key;
mod ladder;
mod listen;
mod log;
mod node;
mod node_name;
mod pieces;
mod rules;
mod ssrc;
mod suggest;
mod syntax;
mod tls;
mod token;
mod tree;
mod user;
mod value;
mod video;
mod workers;

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

pub(crate) use api::ApiRules;
pub use api::ApiSettings;
pub(crate) use cluster::Confidential;
pub use cluster::{ClusterSettings, CutOff};
pub use data::DataSettings;
pub use direct::{Arbitration, Direct};
pub(crate) use etcd::{EtcdEndpoint, EtcdSettings, Login};
pub(crate) use fault::MAX_FAULTS;
pub use fault::{ConfigError, Fault};
pub use group::{Group, GroupSettings, Media, Member, Priority, Reception, Role};
pub use id::{Alias, GroupId, MAX_ID_BYTES, MemberId, Reference};
pub use key::ControlKey;
pub use ladder::{AdaptTo, Rung};
pub use listen::Listen;
pub use log::{LogFormat, LogLevel, LogSettings};
pub use node::ControlSettings;
pub use node_name::NodeName;
pub use rules::{
    MAX_GROUP_MEMBERS, MAX_GROUPS, MAX_MEMBERS, check_group_count, check_member_count,
};
pub(crate) use ssrc::{check_control_ssrc, member_ssrc, relay_ssrc};
pub use tls::Tls;
pub(crate) use tls::{crypto_provider, read_certificates};
pub use token::Token;
pub use tree::from_json;
pub(crate) use tree::from_keys;
pub use user::User;
pub(crate) use user::check_user_count;
pub use video::{ParameterSets, Switching};
pub use workers::WorkerSettings;

use crate::media;

/// The most members fit with over 250 bytes each.
pub(crate) const MAX_FILE_BYTES: u64 = 256 << 20;

/// A relay's settings and the groups its file defines. The default listens on loopback and has
/// no groups and no store.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Config {
    /// The addresses to listen on.
    #[doc(hidden)]
    pub listen: Listen,
    /// What API clients must present, if anything.
    #[doc(hidden)]
    pub token: Option<Token>,
    /// The API's certificate and limits.
    #[doc(hidden)]
    pub api: ApiSettings,
    /// The workers' cores, engine and buffers.
    #[doc(hidden)]
    pub workers: WorkerSettings,
    /// How transmission control is spoken.
    #[doc(hidden)]
    pub control: ControlSettings,
    /// The directory of the state that outlives the process. Without it, nothing does.
    #[doc(hidden)]
    pub store: Option<PathBuf>,
    /// The quotas and timers of messages and files.
    #[doc(hidden)]
    pub data: DataSettings,
    /// The format and level of the log.
    #[doc(hidden)]
    pub log: LogSettings,
    /// The node's place in a cluster, if it has one.
    #[doc(hidden)]
    pub cluster: Option<ClusterSettings>,
    /// The groups, in the order of the file.
    #[doc(hidden)]
    pub groups: Vec<Group>,
    /// The MCData profiles, in the order of the file.
    #[doc(hidden)]
    pub users: Vec<User>,
    /// The file this was loaded from.
    #[doc(hidden)]
    pub path: Option<PathBuf>,
    pub(crate) lines: Lines,
}

/// The line of each group's and each user's `id`, for the faults that only a running relay finds.
#[derive(Clone, Debug, Default)]
pub(crate) struct Lines {
    pub groups: Vec<usize>,
    pub users: Vec<usize>,
}

impl Config {
    /// Reads and checks a file. Relative paths in it start at its directory.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let path = path.as_ref();
        let text = encoding::read(path, MAX_FILE_BYTES);
        file::read(
            &text.map_err(|fault| ConfigError::new(Some(path), vec![fault]))?,
            Some(path),
        )
    }

    /// Like [`load`](Self::load), for a reload or an upgrade.
    pub(crate) fn load_again(path: &Path) -> Result<Self, ConfigError> {
        // Either would read as a valid file without groups, and end every call.
        let (cause, fix) = match path.metadata() {
            Ok(file) if !file.is_file() && !file.is_dir() => (
                "a pipe or a device cannot be read a second time",
                "start the relay with a regular file",
            ),
            Ok(file) if file.is_file() && file.len() == 0 => (
                "the file is empty, as if it were being written",
                "try again when it is complete; to have nothing in it, leave a comment",
            ),
            _ => return Self::load(path),
        };
        let fault = Fault::new("", cause, fix);
        Err(ConfigError::new(Some(path), vec![(None, fault)]))
    }

    /// Checks the text of a file. Relative paths in it start at the current directory.
    pub fn parse(text: &str) -> Result<Self, ConfigError> {
        let text = encoding::decode(text.into(), MAX_FILE_BYTES);
        file::read(
            &text.map_err(|fault| ConfigError::new(None, vec![fault]))?,
            None,
        )
    }

    /// What the workers need to start.
    #[doc(hidden)]
    pub fn media_settings(&self) -> media::Settings {
        let workers = &self.workers;
        media::Settings {
            video: self.listen.video.clone(),
            audio: self.listen.audio.clone(),
            multicast: self
                .groups
                .iter()
                .filter_map(|group| Some(group.direct.as_ref()?.media()))
                .collect(),
            cores: workers.cores.clone(),
            engine: workers.engine,
            batch_window: Duration::from_micros(workers.batch_window_us),
            segmentation: workers.segmentation,
            zero_copy: workers.zero_copy,
            cache_bytes: workers.cache_bytes,
            join_kbps: workers.join_kbps,
            split_receivers: workers.split_receivers,
            max_packet_bytes: workers.max_packet_bytes,
            packet_buffers: workers.packet_buffers,
            receive_buffer_bytes: workers.receive_buffer_bytes,
            send_buffer_bytes: workers.send_buffer_bytes,
        }
    }
}
