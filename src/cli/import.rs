//! `mcrelay import`: copies a single node's store into its cluster.

use std::error::Error;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use crate::cluster::etcd::block_on;
use crate::config::Config;
use crate::control::cluster::catalogue::{Imported, import};
use crate::store::Store;

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    /// A config file with a [cluster] table. Its node gets the groups and members
    #[arg(long, short, value_name = "FILE")]
    config: PathBuf,
    /// The directory of the store to read, which is never changed [default: the config file's]
    #[arg(long, value_name = "DIR")]
    store: Option<PathBuf>,
}

pub(super) fn run(args: Args) -> ExitCode {
    let Imported {
        copied,
        present,
        refused,
    } = match copy(args) {
        Ok(imported) => imported,
        Err(error) => {
            let _ = writeln!(io::stderr(), "{error}");
            return ExitCode::FAILURE;
        }
    };
    for line in &refused {
        let _ = writeln!(io::stderr(), "left out {line}");
    }
    let _ = writeln!(
        io::stdout(),
        "groups and users: {copied} imported, {present} there already, {} left out",
        refused.len()
    );
    if refused.is_empty() {
        return ExitCode::SUCCESS;
    }
    let advice = "  fix: remove the cause and import again; the store still has them all";
    let _ = writeln!(io::stderr(), "{advice}");
    ExitCode::FAILURE
}

fn copy(args: Args) -> Result<Imported, Box<dyn Error>> {
    let config = Config::load(&args.config)?;
    let lacks = |what| format!("{}: {what}", args.config.display());
    let settings = (config.cluster)
        .ok_or_else(|| lacks("there is no [cluster] table; add one with `node` and `etcd`"))?;
    let store = (args.store.or(config.store))
        .ok_or_else(|| lacks("`persist` under [store] is false; name a store with --store"))?;
    let contents = Store::read(&store)?;
    let imported = block_on(import(&settings, contents))?;
    Ok(imported.map_err(|error| format!("the import stopped, and can be repeated: {error}"))?)
}
