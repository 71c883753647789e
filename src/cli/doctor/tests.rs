use std::io;

use super::finding::{Finding, Report, Status};
use super::host::{Buffer, Host, Interface};
use super::judge;
use crate::Config;
use crate::media::{EngineChoice, Settings};
use crate::sys::host::{Channels, Offload};

/// What an unprivileged socket gets from a kernel that nobody has tuned.
const STOCK: Buffer = Buffer {
    granted: 425_984,
    cap: Some(212_992),
};

struct Case {
    host: Host,
    settings: Settings,
}

impl Case {
    /// Four workers with default settings, on a host that lacks nothing.
    fn tuned() -> Self {
        let mut settings = Config::default().media_settings();
        settings.cores = vec![0, 1, 2, 3];
        let buffer = |granted| Buffer {
            granted,
            cap: Some(granted / 2),
        };
        let offloads = [
            "tx-checksum-ipv4",
            "tx-scatter-gather",
            "tx-udp-segmentation",
        ];
        let interface = Interface {
            name: "eth0".into(),
            offloads: Ok(offloads.map(|name| (name.into(), Offload::On)).into()),
            queues: combined(4, 8),
            is_steered: false,
        };
        let host = Host {
            io_uring: Ok(()),
            io_uring_disabled: Some(0),
            segmentation: Ok(()),
            receive_buffer: buffer(settings.receive_buffer_bytes),
            send_buffer: buffer(settings.send_buffer_bytes),
            memlock: Some(8 << 20),
            open_files: Some(524_288),
            interfaces: Ok(vec![interface]),
        };
        Self { host, settings }
    }

    fn interface(&mut self) -> &mut Interface {
        &mut self.host.interfaces.as_mut().unwrap()[0]
    }

    fn set_offload(&mut self, name: &str, state: Offload) {
        let offloads = self.interface().offloads.as_mut().unwrap();
        offloads.insert(name.into(), state);
    }

    fn refuse_io_uring(&mut self, errno: i32) {
        self.host.io_uring = Err(io::Error::from_raw_os_error(errno));
    }

    fn findings(&self) -> Vec<Finding> {
        judge::findings(&self.host, &self.settings)
    }

    /// An empty `fix` expects none.
    #[track_caller]
    fn expect(&self, check: &str, status: Status, fix: &str) {
        let findings = self.findings();
        let finding = findings.iter().find(|found| found.check == check).unwrap();
        assert_eq!(finding.status, status, "{finding:?}");
        match &finding.fix {
            Some(given) => assert!(!fix.is_empty() && given.contains(fix), "{finding:?}"),
            None => assert_eq!(fix, "", "{finding:?}"),
        }
    }
}

fn combined(count: usize, most: usize) -> Option<[Channels; 2]> {
    Some([Channels { count: 0, most: 0 }, Channels { count, most }])
}

#[test]
fn a_tuned_host_needs_no_fix() {
    let findings = Case::tuned().findings();
    assert_eq!(findings.len(), 10);
    for finding in findings {
        assert_eq!((finding.status, finding.fix), (Status::Ok, None));
    }
}

#[test]
fn the_fix_for_io_uring_follows_the_cause() {
    for (errno, sysctl, fix) in [
        (libc::EPERM, Some(0), "seccomp"),
        (libc::EPERM, None, "seccomp"),
        (libc::EPERM, Some(2), "sysctl -w kernel.io_uring_disabled=0"),
        (libc::ENOMEM, Some(0), "ulimit -l"),
        (libc::ENOSYS, None, "Linux 6.1"),
        (libc::EINVAL, None, "Linux 6.1"),
    ] {
        let mut case = Case::tuned();
        case.refuse_io_uring(errno);
        case.host.io_uring_disabled = sysctl;
        case.expect("io_uring", Status::Warning, fix);
    }
}

#[test]
fn refused_io_uring_stops_only_a_relay_that_insists() {
    let mut case = Case::tuned();
    case.refuse_io_uring(libc::EPERM);
    assert!(Report::new(case.findings()).can_run);
    case.settings.engine = EngineChoice::Sockets;
    case.expect("io_uring", Status::Note, "");
    case.settings.engine = EngineChoice::IoUring;
    case.expect("io_uring", Status::Error, "engine = \"auto\"");
    assert!(!Report::new(case.findings()).can_run);
}

#[test]
fn segmentation_is_missed_whether_refused_or_turned_off() {
    let mut case = Case::tuned();
    case.settings.segmentation = false;
    case.expect("segmentation", Status::Warning, "[workers]");
    case.host.segmentation = Err(io::Error::from_raw_os_error(libc::ENOPROTOOPT));
    case.expect("segmentation", Status::Warning, "Linux 4.18");
}

#[test]
fn stock_buffers_get_the_sysctl_that_the_settings_need() {
    let mut case = Case::tuned();
    (case.host.receive_buffer, case.host.send_buffer) = (STOCK, STOCK);
    case.expect(
        "receive_buffer",
        Status::Warning,
        "net.core.rmem_max=4194304",
    );
    case.expect("send_buffer", Status::Warning, "net.core.wmem_max=8388608");
    case.settings.receive_buffer_bytes = STOCK.granted;
    case.settings.send_buffer_bytes = 4 << 20;
    case.expect("receive_buffer", Status::Ok, "");
    case.expect("send_buffer", Status::Note, "net.core.wmem_max=2097152");
}

#[test]
fn a_buffer_that_only_root_gets_is_pointed_out() {
    let mut case = Case::tuned();
    case.host.receive_buffer.cap = STOCK.cap;
    case.expect("receive_buffer", Status::Note, "rmem_max=4194304");
}

#[test]
fn memlock_matters_to_zero_copy_and_to_rings_that_did_not_fit() {
    let mut case = Case::tuned();
    case.host.memlock = Some(64 << 10);
    case.expect("memlock", Status::Ok, "");
    case.settings.zero_copy = true;
    case.expect("memlock", Status::Warning, "ulimit -l 66048 ");
    case.settings.zero_copy = false;
    case.refuse_io_uring(libc::ENOMEM);
    case.expect("memlock", Status::Warning, "ulimit -l 8192 ");
    case.host.memlock = Some(8 << 20);
    case.expect("memlock", Status::Warning, "ulimit -l 16384 ");
}

#[test]
fn small_send_buffers_and_many_workers_need_more_files() {
    let mut case = Case::tuned();
    case.host.open_files = Some(1024);
    case.expect("open_files", Status::Warning, "ulimit -n");
    case.settings.cores = (0..16).collect();
    case.expect("open_files", Status::Warning, "ulimit -n");
    case.host.send_buffer = STOCK;
    case.expect("open_files", Status::Error, "ulimit -n");
}

#[test]
fn only_an_offload_that_the_device_has_gets_a_command() {
    let mut case = Case::tuned();
    case.set_offload("tx-udp-segmentation", Offload::Off);
    case.set_offload("tx-scatter-gather", Offload::Unavailable);
    case.set_offload("tx-checksum-ip-generic", Offload::Unavailable);
    let fix = "ethtool -K eth0 tx-udp-segmentation on";
    case.expect("segmentation_offload", Status::Warning, fix);
    case.expect("scatter_gather", Status::Note, "");
    case.expect("checksum_offload", Status::Ok, "");
}

#[test]
fn queues_grow_to_the_workers_cores_and_then_rps_takes_over() {
    let mut case = Case::tuned();
    case.interface().queues = combined(1, 8);
    case.expect("queues", Status::Warning, "ethtool -L eth0 combined 4");
    case.interface().queues = combined(1, 2);
    case.expect("queues", Status::Warning, "ethtool -L eth0 combined 2");
    case.interface().queues = combined(1, 1);
    case.settings.cores = vec![3, 3];
    case.expect("queues", Status::Ok, "");
    case.settings.cores = vec![1, 2, 33];
    case.expect(
        "queues",
        Status::Note,
        "echo 2,6 | tee /sys/class/net/eth0/",
    );
    case.interface().is_steered = true;
    case.expect("queues", Status::Ok, "");
}

#[test]
fn an_odd_interface_name_stays_text() {
    let mut case = Case::tuned();
    case.interface().name = "a';b\x1b".into();
    case.set_offload("tx-scatter-gather", Offload::Off);
    case.expect("scatter_gather", Status::Warning, r"-K $'a\';b\x1b' sg on");
    assert!(!Report::new(case.findings()).to_string().contains('\x1b'));
}
