//! The real `mcrelay serve`, as a child process on free ports.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::os::unix::fs::chown;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, Uid};
use tempfile::TempDir;

use super::{Api, Engine, Metrics, wait_for, wait_until};

/// How to start a relay. By default: loopback, free ports, two workers, no groups, no store.
pub struct Setup {
    engine: Engine,
    worker_count: usize,
    worker_keys: String,
    media_keys: String,
    store_key: String,
    tables: String,
    launch: Launch,
}

impl Setup {
    pub fn new(engine: Engine) -> Self {
        Self {
            engine,
            worker_count: 2,
            worker_keys: String::new(),
            media_keys: "video = \"127.0.0.1:0\"".into(),
            store_key: "persist = false".into(),
            tables: String::new(),
            launch: Launch::default(),
        }
    }

    pub fn worker_count(mut self, count: usize) -> Self {
        self.worker_count = count;
        self
    }

    /// Adds a line of TOML under `[workers]`.
    pub fn workers(mut self, line: &str) -> Self {
        self.worker_keys += &format!("{line}\n");
        self
    }

    /// Replaces the lines under `[listen]`, other than `api`.
    pub fn listen(mut self, lines: &str) -> Self {
        self.media_keys = lines.into();
        self
    }

    /// Keeps the state in `directory`, so that each start of this setup is a restart.
    pub fn store(mut self, directory: &Path) -> Self {
        self.store_key = format!("path = '{}'", directory.display());
        self
    }

    /// Appends whole tables, such as `[[group]]`.
    pub fn tables(mut self, toml: &str) -> Self {
        self.tables += &format!("{toml}\n");
        self
    }

    /// Starts the relay through a command that ends by `exec`ing it, such as `prlimit`.
    pub fn under(mut self, command: &[&str]) -> Self {
        let words = command.iter().map(|&word| word.into());
        self.launch.wrapper.extend(words);
        self
    }

    /// Starts the relay as an ordinary user, even if the tests run as root.
    pub fn unprivileged(mut self) -> Self {
        self.launch.as_nobody = Uid::effective().is_root();
        self
    }

    /// The text of the config file.
    pub fn config(&self) -> String {
        let allowed = core_affinity::get_core_ids().expect("this process may use some core");
        let cores = allowed.iter().map(|core| core.id).cycle();
        let cores: Vec<_> = cores.take(self.worker_count).collect();
        format!(
            "[listen]\napi = \"127.0.0.1:0\"\n{}\n\n[store]\n{}\n\n[workers]\ncores = {cores:?}\nengine = \"{}\"\n{}\n{}",
            self.media_keys,
            self.store_key,
            self.engine.name(),
            self.worker_keys,
            self.tables,
        )
    }

    #[track_caller]
    pub fn start(&self) -> Relay {
        self.try_start().expect("the relay starts")
    }

    pub fn try_start(&self) -> Result<Relay, Failure> {
        Relay::when_ready(Process::spawn(&self.config(), &self.launch))
    }
}

/// A relay that exited before it was ready.
#[derive(Debug)]
pub struct Failure {
    pub status: ExitStatus,
    pub stderr: String,
}

/// A running relay. Dropping it kills it.
pub struct Relay {
    pub api: Api,
    pub video: SocketAddr,
    pub audio: SocketAddr,
    pub control: SocketAddr,
    /// The engine that the ready line names.
    pub engine: String,
    process: Process,
}

impl Relay {
    #[track_caller]
    pub fn start(engine: Engine) -> Self {
        Setup::new(engine).start()
    }

    /// Starts a relay from the whole text of a config file.
    pub fn from_config(config: &str) -> Result<Self, Failure> {
        Self::when_ready(Process::spawn(config, &Launch::default()))
    }

    fn when_ready(mut process: Process) -> Result<Self, Failure> {
        let line = wait_for("the ready line", || {
            if let Some(status) = process.child.try_wait().unwrap() {
                let stderr = process.read("stderr");
                return Some(Err(Failure { status, stderr }));
            }
            let stdout = process.read("stdout");
            stdout.ends_with('\n').then_some(Ok(stdout))
        })?;
        let field = |key: &str| {
            let mut words = line.split_whitespace();
            let value = words.find_map(|word| word.strip_prefix(key));
            value.unwrap_or_else(|| panic!("no {key} in {line:?}"))
        };
        Ok(Self {
            api: Api::new(field("api=").parse().unwrap()),
            video: field("video=").parse().unwrap(),
            audio: field("audio=").parse().unwrap(),
            control: field("control=").parse().unwrap(),
            engine: field("engine=").into(),
            process,
        })
    }

    pub fn pid(&self) -> u32 {
        self.process.child.id()
    }

    pub fn config_path(&self) -> PathBuf {
        self.process.directory.path().join(CONFIG_FILE)
    }

    /// All that the relay has logged so far.
    pub fn stderr(&self) -> String {
        self.process.read("stderr")
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.pid().try_into().unwrap()), signal).unwrap();
    }

    pub fn wait_for_exit(&mut self) -> ExitStatus {
        let child = &mut self.process.child;
        wait_for("the relay to exit", || child.try_wait().unwrap())
    }

    /// Runs `action` while every thread of the relay is stopped, so that datagrams pile up.
    pub fn while_stopped(&self, action: impl FnOnce()) {
        self.signal(Signal::SIGSTOP);
        wait_until("the relay to stop", || {
            let stopped = |status: &String| status.contains("State:\tT");
            self.thread_files("status").iter().all(stopped)
        });
        action();
        self.signal(Signal::SIGCONT);
    }

    /// The named file of `/proc/PID/task/*/`, for each thread.
    pub fn thread_files(&self, name: &str) -> Vec<String> {
        let threads = fs::read_dir(format!("/proc/{}/task", self.pid())).unwrap();
        let read = |thread: fs::DirEntry| fs::read_to_string(thread.path().join(name)).ok();
        threads.flatten().filter_map(read).collect()
    }

    pub fn metrics(&self) -> Metrics {
        Metrics::parse(&self.api.get("/metrics").expect(200).text)
    }

    /// Polls `/metrics` until `condition` holds, and returns the reading after that: one reading
    /// is not taken at an instant, so its other counters may lag.
    #[track_caller]
    pub fn metrics_when(&self, what: &str, condition: impl Fn(&Metrics) -> bool) -> Metrics {
        wait_until(what, || condition(&self.metrics()));
        self.metrics()
    }

    /// Waits until exactly `count` packets have been dropped for `reason`.
    #[track_caller]
    pub fn expect_dropped(&self, reason: &str, count: u64) {
        let what = format!("{count} drops as {reason}");
        let metrics = self.metrics_when(&what, |now| now.dropped(reason) >= count);
        assert_eq!(metrics.dropped(reason), count, "drops as {reason}");
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        if std::thread::panicking()
            && let Ok(reply) = self.api.try_send("GET", "/metrics", None)
        {
            let is_counter = |line: &&str| line.contains("_total") && !line.starts_with('#');
            let counters = reply.text.lines().filter(is_counter);
            let counted: Vec<_> = counters.filter(|line| !line.ends_with(" 0")).collect();
            eprintln!("the relay counted:\n{}", counted.join("\n"));
        }
    }
}

const CONFIG_FILE: &str = "mcrelay.toml";

const NOBODY: u32 = 65534;

#[derive(Default)]
struct Launch {
    wrapper: Vec<String>,
    as_nobody: bool,
}

impl Launch {
    fn command(&self) -> Command {
        let binary = env!("CARGO_BIN_EXE_mcrelay");
        // The build directory may be closed to other users, so `nobody` gets the file ready open.
        let (program, stdin) = match self.as_nobody {
            true => ("/proc/self/fd/0", File::open(binary).unwrap().into()),
            false => (binary, Stdio::null()),
        };
        let mut words = self.wrapper.iter().map(String::as_str).chain([program]);
        let mut command = Command::new(words.next().unwrap());
        command.args(words).stdin(stdin);
        if self.as_nobody {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }
}

/// The child, and the directory with its config and output.
struct Process {
    child: Child,
    directory: TempDir,
}

impl Process {
    fn spawn(config: &str, launch: &Launch) -> Self {
        let directory = TempDir::new().unwrap();
        let path = |name: &str| directory.path().join(name);
        fs::write(path(CONFIG_FILE), config).unwrap();
        if launch.as_nobody {
            for owned in [directory.path(), &path(CONFIG_FILE)] {
                chown(owned, Some(NOBODY), None).unwrap();
            }
        }
        // Files, unlike pipes, never fill up and stall the relay.
        let child = launch
            .command()
            .args(["serve", "--config"])
            .arg(path(CONFIG_FILE))
            .stdout(File::create(path("stdout")).unwrap())
            .stderr(File::create(path("stderr")).unwrap())
            .spawn()
            .expect("the relay's command exists");
        Self { child, directory }
    }

    fn read(&self, name: &str) -> String {
        let bytes = fs::read(self.directory.path().join(name)).unwrap_or_default();
        String::from_utf8_lossy(&bytes).into_owned()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Both fail only if the child is already gone.
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("the relay logged:\n{}", self.read("stderr"));
        }
    }
}
