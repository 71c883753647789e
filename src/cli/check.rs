//! `mcrelay check`: validates a config file without starting a relay.

use std::{
    io::{self, Write},
    path::PathBuf,
    process::ExitCode,
};

use rustls::pki_types::UnixTime;

use crate::config::Config;

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    /// The config file to validate
    #[arg(long, short, value_name = "FILE")]
    config: PathBuf,
}

pub(super) fn run(args: Args) -> ExitCode {
    // The exit code is the verdict, also when the reader of a pipe has gone.
    match Config::load(&args.config) {
        Ok(config) => {
            let tls = config.api.tls.as_ref();
            if let Some(doubt) = tls.and_then(|tls| tls.doubt(UnixTime::now())) {
                let _ = writeln!(
                    io::stderr(),
                    "warning: the certificate in `tls_cert` {doubt}"
                );
            }
            let _ = writeln!(
                io::stdout(),
                "{}: ok: {}",
                args.config.display(),
                summary(&config)
            );
            ExitCode::SUCCESS
        }
        Err(error) => {
            let _ = writeln!(io::stderr(), "{error}");
            ExitCode::FAILURE
        }
    }
}

fn summary(config: &Config) -> String {
    let count =
        |count: usize, noun: &str| format!("{count} {noun}{}", if count == 1 { "" } else { "s" });
    let video: Vec<_> = config
        .listen
        .video
        .iter()
        .map(ToString::to_string)
        .collect();
    format!(
        "{}, {}, {}; video on {}; API on {} {} a token{}",
        count(config.groups.len(), "group"),
        count(
            config.groups.iter().map(|group| group.members.len()).sum(),
            "member"
        ),
        count(config.workers.cores.len(), "worker"),
        video.join(" and "),
        config.listen.api,
        if config.token.is_some() {
            "with"
        } else {
            "without"
        },
        config.api.tls.as_ref().map_or("", |_| ", over TLS"),
    )
}
