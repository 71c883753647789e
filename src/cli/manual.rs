//! `mcrelay completions` and `mcrelay man`: the command line, described for shells and for people.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Command;
use clap_complete::Shell;
use clap_mangen::Man;

/// The end of the main page.
const MORE: &str = r".SH SIGNALS
.TP
SIGHUP
\fBserve\fR applies its config file again. A faulty file changes nothing.
.TP
SIGUSR2
\fBserve\fR hands its sockets to the binary that is now at its path, and exits.
.TP
SIGTERM, SIGINT
\fBserve\fR stops.
.SH FILES
The Debian package has these:
.TP
/etc/mcrelay/mcrelay.toml
The service's config file.
.TP
/var/lib/mcrelay
The service's store.
.TP
/usr/share/doc/mcrelay/docs
The manual, with every config key in configuration.md.
";

#[derive(Debug, clap::Args)]
pub(super) struct CompletionsArgs {
    /// The shell to complete commands and flags in
    shell: Shell,
}

#[derive(Debug, clap::Args)]
pub(super) struct ManArgs {
    /// Write this page and one for each command into a directory, in place of printing it
    #[arg(long, value_name = "DIR")]
    directory: Option<PathBuf>,
}

pub(super) fn completions(args: CompletionsArgs, mut command: Command) -> ExitCode {
    // The generator panics if a write fails.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut command, "mcrelay", &mut script);
    finish("the script", io::stdout().write_all(&script))
}

pub(super) fn man(args: ManArgs, command: Command) -> ExitCode {
    let command = command.disable_help_subcommand(true);
    let main_page = |out: &mut dyn Write| {
        Man::new(command.clone()).render(out)?;
        out.write_all(MORE.as_bytes())
    };
    let Some(directory) = args.directory else {
        return finish("the page", main_page(&mut io::stdout()));
    };
    let written = std::fs::create_dir_all(&directory)
        .and_then(|()| clap_mangen::generate_to(command.clone(), &directory))
        .and_then(|()| main_page(&mut std::fs::File::create(directory.join("mcrelay.1"))?));
    finish(&format!("the pages into {directory:?}"), written)
}

fn finish(what: &str, written: io::Result<()>) -> ExitCode {
    match written {
        // A closed pipe, as with `| head`, means that the reader has all that it wants.
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            let _ = writeln!(io::stderr(), "cannot write {what}: {error}");
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}
