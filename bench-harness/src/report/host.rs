//! Where, when and how a run was made. Reports get published, so none of this names the host.

use std::ffi::OsString;
use std::fs;
use std::path::Path;
use std::time::{SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Host {
    pub cpu: String,
    pub cores: usize,
    pub kernel: String,
}

impl Host {
    pub(super) fn detect() -> Self {
        let read = |path| fs::read_to_string(path).unwrap_or_default();
        Self::parse(&read("/proc/cpuinfo"), &read("/proc/sys/kernel/osrelease"))
    }

    fn parse(cpuinfo: &str, release: &str) -> Self {
        let values = |key: &'static str| {
            let fields = cpuinfo.lines().filter_map(|line| line.split_once(':'));
            fields.filter_map(move |(name, value)| (name.trim() == key).then_some(value.trim()))
        };
        // Most ARM kernels name no model.
        let cpu = values("model name").chain(values("Model")).next();
        // What follows the version is free text, which often names a site or a builder.
        let version = release
            .split(|c: char| !c.is_ascii_digit() && c != '.')
            .next();
        Self {
            cpu: cpu.unwrap_or(std::env::consts::ARCH).to_owned(),
            // Not the affinity mask: the harness pins itself.
            cores: values("processor").count(),
            kernel: format!("Linux {}", version.unwrap_or_default()),
        }
    }
}

/// The command line without absolute paths and without addresses.
pub(super) fn command_line(arguments: impl Iterator<Item = OsString>) -> String {
    let mut words = vec![env!("CARGO_PKG_NAME").to_owned()];
    for argument in arguments.skip(1) {
        let argument = argument.to_string_lossy();
        let (flag, value) = match argument.split_once('=') {
            Some((flag, value)) if flag.starts_with("--") => (format!("{flag}="), value),
            _ => (String::new(), &*argument),
        };
        let address = ["--api", "--sink"]
            .iter()
            .any(|name| flag.strip_suffix('=').or(words.last().map(String::as_str)) == Some(name));
        let shown = match Path::new(value).file_name() {
            _ if address => "HOST:PORT".into(),
            Some(name) if value.starts_with('/') => name.to_string_lossy(),
            _ => value.into(),
        };
        words.push(format!("{flag}{shown}"));
    }
    words.join(" ")
}

pub(super) fn today() -> String {
    let elapsed = SystemTime::now().duration_since(UNIX_EPOCH);
    date(elapsed.unwrap_or_default().as_secs() / 86_400)
}

/// The date that lies `days` after 1970-01-01.
fn date(mut days: u64) -> String {
    let (mut year, mut month) = (1970_u64, 1);
    loop {
        let leap = year % 4 == 0 && (year % 100 != 0 || year % 400 == 0);
        let length = match month {
            2 => 28 + u64::from(leap),
            4 | 6 | 9 | 11 => 30,
            _ => 31,
        };
        if days < length {
            return format!("{year}-{month:02}-{:02}", days + 1);
        }
        days -= length;
        (year, month) = (year + month / 12, month % 12 + 1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn host_is_described_without_the_kernel_suffix() {
        let cpuinfo = "processor\t: 0\nmodel name\t: Chip 9\n\nprocessor\t: 1\n";
        let host = Host::parse(cpuinfo, "6.18.2-depot7\n");
        assert_eq!((&*host.cpu, host.cores), ("Chip 9", 2));
        assert_eq!(host.kernel, "Linux 6.18.2");
    }

    #[test]
    fn command_line_keeps_neither_hosts_nor_directories() {
        let given = "/opt/b run --api a:1 --sink=b:2 --json /srv/a.json --html=/srv/a.html x/y";
        assert_eq!(
            command_line(given.split(' ').map(OsString::from)),
            "mcrelay-bench run --api HOST:PORT --sink=HOST:PORT --json a.json --html=a.html x/y"
        );
    }

    #[test]
    fn dates_follow_the_calendar() {
        assert_eq!(date(0), "1970-01-01");
        assert_eq!(date(11_016), "2000-02-29");
        assert_eq!(date(20_088), "2024-12-31");
    }
}
