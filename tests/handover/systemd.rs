//! The relay under a stand-in for systemd, which keeps the notifications and a store of descriptors.

use std::io::IoSliceMut;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::UnixDatagram;
use std::sync::{Arc, Mutex, PoisonError, RwLockWriteGuard};
use std::thread::{self, JoinHandle};

use nix::sys::signal::Signal;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg};
use nix::unistd::close;
use tempfile::TempDir;

use crate::common::{Engine, Setup, Stream, free_port_pair, wait_until};
use crate::{MACHINE, Service};

crate::on_both_engines!(packets_wait_in_the_kept_sockets_through_a_restart);

#[derive(Default)]
struct Heard {
    assignments: Vec<String>,
    kept: Vec<(String, RawFd)>,
}

impl Heard {
    fn take(&mut self, message: &str, descriptor: Option<RawFd>) {
        let name = message.lines().find_map(|it| it.strip_prefix("FDNAME="));
        let known = self.kept.iter().position(|it| Some(&*it.0) == name);
        match (descriptor, known) {
            (Some(copy), Some(_)) => close(copy).unwrap(),
            (Some(new), None) => {
                let name = name.expect("it has a name");
                assert!(message.contains("FDSTORE=1\n") && !name.contains(':'));
                // As systemd may, it gives them back in another order.
                self.kept.insert(0, (name.into(), new));
            }
            (None, Some(at)) if message.contains("FDSTOREREMOVE=1\n") => {
                close(self.kept.remove(at).1).unwrap();
            }
            (None, _) => self.assignments.extend(message.lines().map(Into::into)),
        }
    }
}

struct Systemd {
    heard: Arc<Mutex<Heard>>,
    listener: Option<JoinHandle<()>>,
    directory: TempDir,
    _machine: RwLockWriteGuard<'static, ()>,
}

impl Systemd {
    fn new() -> Self {
        let machine = MACHINE.write().unwrap_or_else(PoisonError::into_inner);
        let (directory, heard) = (TempDir::new().unwrap(), Arc::<Mutex<Heard>>::default());
        let socket = UnixDatagram::bind(directory.path().join("notify")).unwrap();
        let shared = heard.clone();
        let listener = thread::spawn(move || {
            while let (message, descriptor) = receive(&socket)
                && !message.is_empty()
            {
                shared.lock().unwrap().take(&message, descriptor);
            }
        });
        Self {
            heard,
            listener: Some(listener),
            directory,
            _machine: machine,
        }
    }

    /// Starts the service with the kept descriptors from 3 on, and waits for its `READY=1`.
    fn start(&self, setup: Setup) -> Service {
        let kept = self.heard.lock().unwrap().kept.clone();
        // By way of high numbers, since some are in each other's places.
        let (mut aside, mut back) = (String::new(), String::new());
        for (index, (_, fd)) in kept.iter().enumerate() {
            aside += &format!("exec {}<&{fd}; exec {fd}<&-; ", 600 + index);
            back += &format!("exec {0}<&{1}; exec {1}<&-; ", 3 + index, 600 + index);
        }
        let names: Vec<_> = kept.iter().map(|it| it.0.as_str()).collect();
        let script = format!(
            "{aside}{back}export NOTIFY_SOCKET='{}/notify' LISTEN_PID=$$ LISTEN_FDS={} \
             LISTEN_FDNAMES='{}' WATCHDOG_PID=$$ WATCHDOG_USEC=100000; exec \"$0\" \"$@\"",
            self.directory.path().display(),
            kept.len(),
            names.join(":"),
        );
        let service = Service::start(setup.under(&["bash", "-c", &script]));
        self.expect(&[&main_pid(&service), "READY=1", "STATUS=relaying"]);
        service
    }

    /// Waits for assignments that start like these, in this order, and forgets all up to them.
    #[track_caller]
    fn expect(&self, starts: &[&str]) {
        for start in starts {
            wait_until(start, || {
                let heard = &mut self.heard.lock().unwrap().assignments;
                let at = heard.iter().position(|it| it.starts_with(start));
                at.map(|at| heard.drain(..=at)).is_some()
            });
        }
    }

    fn keeps_port(&self, port: u16) -> bool {
        let kept = &self.heard.lock().unwrap().kept;
        kept.iter().any(|it| it.0.ends_with(&format!("_{port}")))
    }
}

impl Drop for Systemd {
    fn drop(&mut self) {
        let path = self.directory.path().join("notify");
        let _ = UnixDatagram::unbound().and_then(|socket| socket.send_to(&[], path));
        let _ = self.listener.take().map(JoinHandle::join);
        let heard = self.heard.lock().unwrap_or_else(PoisonError::into_inner);
        for (_, fd) in &heard.kept {
            let _ = close(*fd);
        }
    }
}

fn receive(socket: &UnixDatagram) -> (String, Option<RawFd>) {
    let (mut text, mut control) = ([0; 4096], nix::cmsg_space!(RawFd));
    let parts = &mut [IoSliceMut::new(&mut text)];
    let flags = MsgFlags::empty();
    let message = recvmsg::<()>(socket.as_raw_fd(), parts, Some(&mut control), flags).unwrap();
    let descriptor = message.cmsgs().unwrap().find_map(|part| match part {
        ControlMessageOwned::ScmRights(descriptors) => descriptors.first().copied(),
        _ => None,
    });
    let len = message.bytes;
    (String::from_utf8_lossy(&text[..len]).into(), descriptor)
}

fn main_pid(service: &Service) -> String {
    format!("MAINPID={}", service.pid().unwrap())
}

fn packets_wait_in_the_kept_sockets_through_a_restart(engine: Engine) {
    let (systemd, store) = (Systemd::new(), TempDir::new().unwrap());
    let setup = || Setup::new(engine).store(store.path());
    let first = systemd.start(setup());
    let (camera, viewer) = first.open_call();
    first.stop();
    systemd.expect(&["STOPPING=1"]);
    let frame = Stream::new(1).frame(40);
    camera.send_all(&frame, first.relay.video);

    let second = systemd.start(setup());
    viewer.expect(&frame);
    let addresses = |it: &Service| (it.relay.api.address, it.relay.audio, it.relay.control);
    assert_eq!(addresses(&second), addresses(&first));
}

#[test]
fn systemd_follows_reloads_and_upgrades_and_its_watchdog_is_fed() {
    let systemd = Systemd::new();
    let service = systemd.start(Setup::new(Engine::Auto));
    systemd.expect(&["WATCHDOG=1"; 2]);
    service.signal(Signal::SIGHUP);
    systemd.expect(&["RELOADING=1", "MONOTONIC_USEC=", "READY=1"]);
    assert_eq!(service.status()["reload"]["ok"], true);
    service.upgrade();
    systemd.expect(&[
        "RELOADING=1",
        "MONOTONIC_USEC=",
        &main_pid(&service),
        "READY=1",
    ]);
    systemd.heard.lock().unwrap().assignments.clear();
    systemd.expect(&["WATCHDOG=1"; 2]);

    service.edit_config(|text| text + "nonsense");
    service.fail_to_upgrade("mcrelay.toml");
    let failed = "STATUS=relaying; the last upgrade failed";
    systemd.expect(&["RELOADING=1", "READY=1", failed, "WATCHDOG=1"]);
    service.signal(Signal::SIGHUP);
    systemd.expect(&["READY=1", "STATUS=relaying; the last reload was refused"]);
}

#[test]
fn kept_sockets_that_are_in_the_way_or_of_no_use_are_closed() {
    let systemd = Systemd::new();
    let [a, b, c] = [(); 3].map(|()| free_port_pair());
    let setup = |video, audio| {
        let keys = format!(
            "video = '127.0.0.1:{video}'\naudio = '127.0.0.1:{audio}'\ncontrol = '127.0.0.1:0'"
        );
        Setup::new(Engine::Auto).listen(&keys)
    };
    systemd.start(setup(a, b)).stop();
    systemd.start(setup(b, a)).stop();
    assert!(systemd.keeps_port(a) && systemd.keeps_port(b));
    systemd.start(setup(b, c)).stop();
    assert!(!systemd.keeps_port(a) && systemd.keeps_port(c));
}
