//! What a node keeps on its disk in order to start without etcd: the map, and a secret that no file has.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use tracing::warn;

use crate::cluster::Map;
use crate::config::{ClusterSettings, Confidential};

const FILE: &str = "cluster.json";

#[derive(Serialize, Deserialize)]
pub(super) struct Kept {
    prefix: String,
    pub map: Map,
    pub secret: Option<String>,
}

pub(super) struct LocalCopy {
    path: Option<PathBuf>,
    prefix: String,
}

impl LocalCopy {
    pub fn new(store: Option<&Path>, settings: &ClusterSettings) -> Self {
        Self {
            path: store.map(|store| store.join(FILE)),
            prefix: settings.etcd.prefix.clone(),
        }
    }

    /// One of another cluster counts as none.
    pub fn read(&self) -> Option<Kept> {
        let path = self.path.as_ref()?;
        match fs::read(path).and_then(|bytes| Ok(serde_json::from_slice::<Kept>(&bytes)?)) {
            Ok(kept) => return Some(kept).filter(|kept| kept.prefix == self.prefix),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => warn!("ignoring {path:?}: {error}"),
        }
        None
    }

    pub async fn write(&self, map: &Map, secret: Option<&Confidential>) {
        let Some(path) = self.path.clone() else {
            return;
        };
        let kept = Kept {
            prefix: self.prefix.clone(),
            map: map.clone(),
            secret: secret.map(|text| String::from_utf8_lossy(&text.0).into()),
        };
        let write = move || {
            if let Err(error) = replace(&path, &kept) {
                warn!("cannot write {path:?}, which a start without etcd needs: {error}");
            }
        };
        let _ = tokio::task::spawn_blocking(write).await;
    }
}

fn replace(path: &Path, kept: &Kept) -> io::Result<()> {
    let unfinished = path.with_extension("json.new");
    let mut options = OpenOptions::new();
    options.write(true).create(true).truncate(true).mode(0o600);
    let mut file = options.open(&unfinished)?;
    file.write_all(&serde_json::to_vec(kept)?)?;
    file.sync_all()?;
    fs::rename(unfinished, path)
}
