//! Judges one interface's offloads and queues. No I/O.

use std::collections::BTreeSet;
use std::ffi::OsStr;

use super::finding::{Finding, Status};
use super::host::Interface;
use crate::media::Settings;
use crate::sys::host::Offload;

struct Wanted {
    check: &'static str,
    /// The kernel's names, of which one is enough.
    features: &'static [&'static str],
    /// The name that `ethtool -K` takes.
    switch: &'static str,
    cost: &'static str,
}

/// In the order in which to turn them on: segmentation depends on the other two.
const OFFLOADS: [Wanted; 3] = [
    Wanted {
        check: "checksum_offload",
        features: &["tx-checksum-ip-generic", "tx-checksum-ipv4"],
        switch: "tx",
        cost: "the CPU sums every replica, and older kernels refuse segmented sends",
    },
    Wanted {
        check: "scatter_gather",
        features: &["tx-scatter-gather"],
        switch: "sg",
        cost: "the kernel copies each segmented send once more",
    },
    Wanted {
        check: "segmentation_offload",
        features: &["tx-udp-segmentation"],
        switch: "tx-udp-segmentation",
        cost: "the kernel cuts frames into packets, which costs more CPU",
    },
];

pub(super) fn findings(interface: &Interface, settings: &Settings) -> Vec<Finding> {
    let word = shell_word(&interface.name);
    let mut findings = match &interface.offloads {
        Ok(offloads) => Vec::from(OFFLOADS.map(|wanted| {
            let states = wanted
                .features
                .iter()
                .filter_map(|&name| offloads.get(name));
            offload(&wanted, states.max(), &word)
        })),
        Err(error) => {
            let found = format!("cannot be read: {error}");
            vec![Finding::new("offloads", Status::Note, found)]
        }
    };
    findings.push(queues(
        interface,
        &settings.cores.iter().copied().collect(),
        &word,
    ));
    for finding in &mut findings {
        finding.interface = Some(interface.name.to_string_lossy().into());
    }
    findings
}

fn offload(wanted: &Wanted, state: Option<&Offload>, word: &str) -> Finding {
    let &Wanted {
        check,
        switch,
        cost,
        ..
    } = wanted;
    match state {
        Some(Offload::On) => Finding::new(check, Status::Ok, "on"),
        Some(Offload::Off) => Finding::new(check, Status::Warning, format!("off: {cost}"))
            .fix(format!("ethtool -K {word} {switch} on")),
        Some(Offload::Unavailable) | None => Finding::new(
            check,
            Status::Note,
            format!("not offered by this device: {cost}"),
        ),
    }
}

fn queues(interface: &Interface, cores: &BTreeSet<usize>, word: &str) -> Finding {
    let Some([rx, combined]) = interface.queues else {
        return Finding::new("queues", Status::Note, "the driver does not say");
    };
    let count = rx.count + combined.count;
    let finding = |status, remark| {
        let found = format!(
            "receive queues: {count}, workers' cores: {}{remark}",
            cores.len()
        );
        Finding::new("queues", status, found)
    };
    if count >= cores.len() {
        return finding(Status::Ok, "");
    }
    let kinds = [("combined", combined), ("rx", rx)];
    match kinds.iter().find(|(_, kind)| kind.count < kind.most) {
        Some((name, kind)) => {
            let target = kind.most.min(kind.count + cores.len() - count);
            finding(Status::Warning, "; the device has more")
                .fix(format!("ethtool -L {word} {name} {target}"))
        }
        None if interface.is_steered => finding(Status::Ok, "; RPS spreads the packets"),
        None => finding(
            Status::Note,
            "; the device has no more, but RPS can spread the work",
        )
        .fix(format!(
            "echo {} | tee /sys/class/net/{word}/queues/rx-*/rps_cpus",
            cpu_mask(cores)
        )),
    }
}

/// As sysfs takes it: hexadecimal words of 32 bits, the highest first.
fn cpu_mask(cores: &BTreeSet<usize>) -> String {
    let mut words = vec![0_u32; cores.last().map_or(1, |last| last / 32 + 1)];
    for core in cores {
        words[core / 32] |= 1 << (core % 32);
    }
    let words: Vec<_> = words.iter().rev().map(|word| format!("{word:x}")).collect();
    words.join(",")
}

/// The fixes get pasted into a root shell, and an interface's name may hold nearly any byte.
fn shell_word(name: &OsStr) -> String {
    let bytes = name.as_encoded_bytes();
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_.".contains(byte);
    match bytes.iter().all(is_plain) {
        true => name.to_string_lossy().into(),
        false => format!("$'{}'", bytes.escape_ascii()),
    }
}
