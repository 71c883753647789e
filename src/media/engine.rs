//! Which engine runs, and why.

use std::io;

use super::EngineChoice;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EngineKind {
    IoUring,
    Sockets,
}

impl EngineKind {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::IoUring => "io_uring",
            Self::Sockets => "sockets",
        }
    }
}

#[derive(Clone, Debug)]
pub struct EngineReport {
    pub engine: EngineKind,
    /// For the operator.
    pub reason: String,
    /// Whether frames go out as segmented sends.
    pub segmentation: bool,
}

/// Starts the engine that `choice` asks for, finding out what the host allows by trying.
pub(super) fn choose<T>(
    choice: EngineChoice,
    mut start: impl FnMut(EngineKind) -> io::Result<T>,
) -> Result<(T, EngineKind, String), String> {
    let reason = match choice {
        EngineChoice::Sockets => "set in the config".to_owned(),
        EngineChoice::Auto | EngineChoice::IoUring => match start(EngineKind::IoUring) {
            Ok(started) if choice == EngineChoice::Auto => {
                return Ok((
                    started,
                    EngineKind::IoUring,
                    "this host allows it".to_owned(),
                ));
            }
            Ok(started) => {
                return Ok((started, EngineKind::IoUring, "set in the config".to_owned()));
            }
            Err(error) if choice == EngineChoice::Auto => refusal(&error),
            Err(error) => {
                return Err(format!(
                    "{}; or set engine = \"auto\" under [workers]",
                    refusal(&error)
                ));
            }
        },
    };
    let started = start(EngineKind::Sockets).map_err(|error| error.to_string())?;
    Ok((started, EngineKind::Sockets, reason))
}

fn refusal(error: &io::Error) -> String {
    let fix = match error.kind() {
        io::ErrorKind::PermissionDenied => {
            "allow it in the seccomp profile (Docker's default forbids it) and in the \
             kernel.io_uring_disabled sysctl"
        }
        io::ErrorKind::OutOfMemory => "raise RLIMIT_MEMLOCK (ulimit -l)",
        _ => "it needs Linux 6.1 or later",
    };
    format!("io_uring was refused ({error}): {fix}")
}
