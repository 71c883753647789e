//! Holds what was read against what the settings need. No I/O.

use std::io;

use super::finding::{Finding, Status};
use super::host::{Buffer, Host};
use super::interface;
use crate::api::MAX_CONNECTIONS;
use crate::media::{self, EngineChoice, Settings};

/// Covers one worker's rings, which some kernels count as locked memory.
const RING_BYTES: u64 = 128 << 10;
/// Covers one full submission of zero-copy sends, each of which is charged for its pages.
const ZERO_COPY_BYTES: u64 = 16 << 20;
/// What most distributions allow, and what other programs of the same user may count on.
const USUAL_MEMLOCK: u64 = 8 << 20;
/// The standard streams, the API's listener and the runtimes' own descriptors.
const OTHER_FILES: usize = 32;

pub(super) fn findings(host: &Host, settings: &Settings) -> Vec<Finding> {
    let mut findings = vec![
        io_uring(host, settings),
        segmentation(host, settings),
        receive_buffer(host.receive_buffer, settings.receive_buffer_bytes),
        send_buffer(host.send_buffer, settings.send_buffer_bytes),
        memlock(host, settings),
        open_files(host, settings),
    ];
    match &host.interfaces {
        Ok(all) => findings.extend(
            all.iter()
                .flat_map(|one| interface::findings(one, settings)),
        ),
        Err(error) => {
            let found = format!("cannot be listed: {error}");
            findings.push(Finding::new("interfaces", Status::Note, found));
        }
    }
    findings
}

fn io_uring(host: &Host, settings: &Settings) -> Finding {
    let finding = |status, found| Finding::new("io_uring", status, found);
    let Err(error) = &host.io_uring else {
        return match settings.engine {
            EngineChoice::Sockets => {
                finding(Status::Note, "works; the config asks for sockets".into())
            }
            _ => finding(
                Status::Ok,
                "a packet passed through a ring and its buffer ring".into(),
            ),
        };
    };
    let fix = match (error.kind(), host.io_uring_disabled) {
        (io::ErrorKind::PermissionDenied, Some(1..)) => {
            "sysctl -w kernel.io_uring_disabled=0".into()
        }
        (io::ErrorKind::PermissionDenied, _) => {
            "allow io_uring_setup, io_uring_enter and io_uring_register in the seccomp profile \
             (Docker: --security-opt seccomp=FILE; systemd: SystemCallFilter=@aio)"
                .into()
        }
        (io::ErrorKind::OutOfMemory, _) => raise_memlock(host, settings),
        (io::ErrorKind::Unsupported | io::ErrorKind::InvalidInput, _) => {
            "run Linux 6.1 or later, built with io_uring, in a sandbox that offers it".into()
        }
        _ => "check the open-file limit, and that loopback is up and passes UDP".into(),
    };
    match settings.engine {
        EngineChoice::Sockets => finding(
            Status::Note,
            format!("{error}; the config asks for sockets"),
        ),
        EngineChoice::Auto => finding(
            Status::Warning,
            format!("{error}; workers will use sockets"),
        )
        .fix(fix),
        EngineChoice::IoUring => {
            finding(Status::Error, format!("{error}; the config insists on it"))
                .fix(format!("{fix}; or set engine = \"auto\" under [workers]"))
        }
    }
}

fn segmentation(host: &Host, settings: &Settings) -> Finding {
    let finding = |status, found: &str| Finding::new("segmentation", status, found);
    match &host.segmentation {
        Ok(()) if settings.segmentation => {
            finding(Status::Ok, "one send arrived as the packets of a frame")
        }
        Ok(()) => finding(
            Status::Warning,
            "works, but is turned off: each packet costs a send",
        )
        .fix("remove `segmentation = false` under [workers]"),
        Err(error) => finding(
            Status::Warning,
            &format!("{error}: each packet costs a send"),
        )
        .fix("run Linux 4.18 or later, with loopback up, in a sandbox that offers UDP_SEGMENT"),
    }
}

fn receive_buffer(buffer: Buffer, wanted: usize) -> Finding {
    let shortfall =
        (buffer.granted < wanted).then_some((Status::Warning, "bursts may be dropped".into()));
    judge_buffer(
        "receive_buffer",
        "net.core.rmem_max",
        buffer,
        wanted,
        shortfall,
    )
}

fn send_buffer(buffer: Buffer, wanted: usize) -> Finding {
    let sockets = media::sockets_per_port(wanted, buffer.granted);
    let shortfall = if sockets * buffer.granted < wanted {
        let cost =
            format!("even {sockets} sockets a port fall short, so silent members can stall others");
        Some((Status::Warning, cost))
    } else {
        (sockets > 1).then(|| {
            (
                Status::Note,
                format!("{sockets} sockets a port make up for it"),
            )
        })
    };
    judge_buffer(
        "send_buffer",
        "net.core.wmem_max",
        buffer,
        wanted,
        shortfall,
    )
}

fn judge_buffer(
    check: &'static str,
    sysctl: &str,
    Buffer { granted, cap }: Buffer,
    wanted: usize,
    shortfall: Option<(Status, String)>,
) -> Finding {
    // The kernel grants twice the figure that the sysctl caps.
    let needed = wanted.div_ceil(2);
    let (status, remark) = match shortfall {
        Some(shortfall) => shortfall,
        None if cap.is_some_and(|cap| cap < needed) => {
            (Status::Note, "only CAP_NET_ADMIN gets that much".into())
        }
        None => return Finding::new(check, Status::Ok, format!("{granted} bytes")),
    };
    let found = format!("{granted} of {wanted} bytes; {remark}");
    Finding::new(check, status, found).fix(format!("sysctl -w {sysctl}={needed}"))
}

fn memlock_needed(settings: &Settings) -> u64 {
    let zero_copy = if settings.zero_copy {
        ZERO_COPY_BYTES
    } else {
        0
    };
    settings.cores.len() as u64 * (RING_BYTES + zero_copy)
}

fn raise_memlock(host: &Host, settings: &Settings) -> String {
    // The limit is on all of a user's processes, so one that looks enough may be used up.
    let needed = memlock_needed(settings).max(USUAL_MEMLOCK);
    let bytes = match host.memlock {
        Some(limit) if limit >= needed => limit.saturating_add(needed),
        _ => needed,
    };
    format!(
        "ulimit -l {} (systemd: LimitMEMLOCK={bytes}; Docker: --ulimit memlock={bytes})",
        bytes.div_ceil(1024)
    )
}

fn memlock(host: &Host, settings: &Settings) -> Finding {
    let Some(limit) = host.memlock else {
        return Finding::new("memlock", Status::Ok, "no limit");
    };
    let cost = match &host.io_uring {
        _ if settings.engine == EngineChoice::Sockets => None,
        Err(error) if error.kind() == io::ErrorKind::OutOfMemory => Some("the rings do not fit"),
        Ok(()) if settings.zero_copy && limit < memlock_needed(settings) => {
            Some("without CAP_IPC_LOCK, zero-copy sends beyond it are copied")
        }
        _ => None,
    };
    match cost {
        None => Finding::new("memlock", Status::Ok, format!("{limit} bytes")),
        Some(cost) => Finding::new("memlock", Status::Warning, format!("{limit} bytes; {cost}"))
            .fix(raise_memlock(host, settings)),
    }
}

fn open_files(host: &Host, settings: &Settings) -> Finding {
    let finding = |status, found| Finding::new("open_files", status, found);
    let Some(limit) = host.open_files else {
        return finding(Status::Ok, "no limit".into());
    };
    let for_workers = media::files_needed(settings, host.send_buffer.granted);
    let to_start = (for_workers + OTHER_FILES) as u64;
    let at_most = to_start + MAX_CONNECTIONS as u64;
    let fix = format!(
        "ulimit -n {at_most} (systemd: LimitNOFILE={at_most}; Docker: --ulimit nofile={at_most})"
    );
    if limit < to_start {
        finding(
            Status::Error,
            format!("{limit}; starting takes about {to_start}"),
        )
        .fix(fix)
    } else if limit < at_most {
        let spare = limit - to_start;
        let found =
            format!("{limit}; that leaves the API {spare} of its {MAX_CONNECTIONS} connections");
        finding(Status::Warning, found).fix(fix)
    } else {
        finding(
            Status::Ok,
            format!("{limit}; the relay needs up to {at_most}"),
        )
    }
}
