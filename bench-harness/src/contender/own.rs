//! mcrelay as a child of the harness.

use std::fs;
use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;
use toml::{Table, Value};

use super::process::Launcher;
use super::{Api, Started, Topology, Tuning, in_file};

pub(super) fn start(
    launcher: &Launcher,
    topology: &Topology,
    tuning: &Tuning,
    engine: &str,
) -> Result<Started> {
    let (program, serve) = match &tuning.binary {
        Some(binary) => (binary.as_path(), "serve"),
        None => (launcher.harness, "internal-serve"),
    };
    let store = (tuning.store_under.as_ref().map(TempDir::new_in).transpose())
        .context("cannot make a directory for the store")?;
    let config = config(launcher, tuning, engine)? + &store_table(store.as_ref())?;
    let file = match store.as_ref().filter(|_| tuning.groups_in_file) {
        Some(directory) => Some(in_file::write_first(directory.path(), &config, topology)?),
        None => None,
    };
    let path = file.as_deref().unwrap_or(Path::new("/dev/stdin"));
    let arguments = [serve.as_ref(), "--config".as_ref(), path.as_os_str()];
    let mut process = launcher.spawn(program, arguments, &config)?;
    process.directory = store;
    let ready = process.wait_for_line("ready api=")?;
    let authority = ready.split(' ').next().unwrap_or_default();
    let api = Api::new(authority, None, launcher.rig.relay_side().clone());
    let status = api.status()?;
    ensure!(
        status.engine == engine,
        "the relay runs the {} engine, not {engine}: {}",
        status.engine,
        status.engine_reason
    );
    for group in topology.groups.iter().filter(|_| file.is_none()) {
        api.create(group)?;
    }
    let video = status.listen.video.first().context("no video address")?;
    Ok(Started {
        process,
        ingress: vec![*video; topology.groups.len()],
        version: status.version,
        api: Some(api),
    })
}

fn config(launcher: &Launcher, tuning: &Tuning, engine: &str) -> Result<String> {
    let mut workers = match &tuning.config {
        Some(path) => profile(path).with_context(|| format!("cannot use {}", path.display()))?,
        None => Table::new(),
    };
    workers.insert("cores".into(), Value::try_from(&launcher.cores)?);
    workers.insert("engine".into(), engine.into());
    if let Some(window) = tuning.batch_window_us {
        workers.insert("batch_window_us".into(), Value::try_from(window)?);
    }
    if let Some(zero_copy) = tuning.zero_copy {
        workers.insert("zero_copy".into(), zero_copy.into());
    }
    if let Some(bytes) = tuning.cache_bytes {
        workers.insert("cache_bytes".into(), Value::try_from(bytes)?);
    }
    if engine == "sockets" {
        // That engine refuses the key, and one tuning serves both engines in a comparison.
        workers.remove("zero_copy");
    }
    let video = SocketAddr::new(launcher.rig.relay_ip(), 0);
    Ok(format!(
        "[listen]\nvideo = '{video}'\napi = '127.0.0.1:0'\n[workers]\n{workers}"
    ))
}

fn store_table(directory: Option<&TempDir>) -> Result<String> {
    Ok(match directory {
        Some(directory) => format!("[store]\npath = {}\n", Value::try_from(directory.path())?),
        None => "[store]\npersist = false\n".into(),
    })
}

/// The `[workers]` table of a config file.
fn profile(path: &Path) -> Result<Table> {
    let mut file: Table = fs::read_to_string(path)?.parse()?;
    let workers = file.remove("workers").context("it has no [workers]")?;
    Ok(workers.try_into()?)
}
