//! Applying a changed config file to the running node.
//!
//! The file is parsed on a thread of its own. Then, while no other edit runs, all of it is compared
//! and checked before any of it is applied. Both steps give way to arbitration as they go.

mod outcome;
mod plan;

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc};
use std::thread;
use std::time::Instant;

use rustls::pki_types::UnixTime;
use tokio::sync::{Notify, oneshot, watch};
use tracing::{error, warn};

use super::pace::Pace;
use super::{Actor, Node, Origin, Refusal};
use crate::config::{ApiRules, ApiSettings, Config, Fault, Token};
use crate::sys::process;
pub(crate) use outcome::Reload;
use outcome::{Faults, ReloadHistory};
use plan::Plan;

pub(crate) struct Reloads {
    /// What the relay was started with.
    running: Config,
    api: watch::Sender<Arc<ApiRules>>,
    wanted: Notify,
    /// A new process may have read the file already, and would undo what a reload applies now.
    is_upgrading: AtomicBool,
    /// Held from reading the file to reporting, so that an older file never follows a newer one.
    turn: tokio::sync::Mutex<()>,
    history: Mutex<ReloadHistory>,
}

impl Reloads {
    pub fn new(config: &mut Config) -> Self {
        Self {
            api: watch::Sender::new(api_rules(config.token.clone(), config.api.clone())),
            running: config.without_definitions(),
            wanted: Notify::new(),
            is_upgrading: AtomicBool::new(false),
            turn: tokio::sync::Mutex::default(),
            history: Mutex::default(),
        }
    }

    /// Makes a reload begin after this moment, or once the control thread runs again.
    fn request(&self) {
        self.wanted.notify_one();
    }

    pub fn set_upgrading(&self, is_upgrading: bool) {
        self.is_upgrading.store(is_upgrading, SeqCst);
    }

    pub fn is_upgrading(&self) -> bool {
        self.is_upgrading.load(SeqCst)
    }

    /// The rules of the API, as the last reload left them.
    pub fn api(&self) -> watch::Sender<Arc<ApiRules>> {
        self.api.clone()
    }

    fn guard_api(&self, config: &Config) {
        let operator = match config.would_expose_api(&self.running) {
            true => self.api.borrow().operator.clone(),
            false => config.token.clone(),
        };
        self.api
            .send_replace(api_rules(operator, config.api.clone()));
    }

    pub fn history(&self) -> MutexGuard<'_, ReloadHistory> {
        self.history.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn api_rules(operator: Option<Token>, settings: ApiSettings) -> Arc<ApiRules> {
    let tls = settings.tls.as_ref();
    if let Some(doubt) = tls.and_then(|tls| tls.doubt(UnixTime::now())) {
        warn!("the certificate in `tls_cert` {doubt}");
    }
    Arc::new(ApiRules { operator, settings })
}

/// An upgrade stops the control thread, and may cut a reload short. If that upgrade then fails, this
/// process must finish the reload.
struct UnderWay<'a>(Option<&'a Reloads>);

impl Drop for UnderWay<'_> {
    fn drop(&mut self) {
        if let Some(reloads) = self.0.filter(|_| !thread::panicking()) {
            reloads.request();
        }
    }
}

impl Node {
    /// Repeats each reload that was cut short, for as long as the runtime lives.
    pub async fn attend_reloads(self: &Arc<Self>) {
        loop {
            self.reloads().wanted.notified().await;
            Actor::Signal.runs(self.reload()).await;
        }
    }

    /// Once begun it runs to its end, even if the caller goes away.
    pub async fn reload(self: &Arc<Self>) -> Reload {
        let (node, actor) = (self.clone(), Actor::current());
        let task = tokio::spawn(async move {
            let mut under_way = UnderWay(Some(node.reloads()));
            let _turn = node.reloads().turn.lock().await;
            let outcome = Actor::ConfigFile.runs(node.take_over_file()).await;
            under_way.0 = None;
            node.report_reload(&actor, outcome)
        });
        task.await.unwrap_or_else(|_| {
            let fault = Fault::new("", "the reload broke off", "see the log, and try again");
            self.report_reload(&Actor::current(), Err(vec![(None, fault)]))
        })
    }

    /// The number of changes, and the keys that need a restart.
    async fn take_over_file(self: &Arc<Self>) -> Result<(usize, Vec<String>), Faults> {
        let Some(path) = self
            .reloads()
            .running
            .path
            .as_deref()
            .map(Arc::<Path>::from)
        else {
            let cause = "the relay was started without a config file";
            let fix = "start it with `serve --config FILE`";
            return Err(vec![(None, Fault::new("", cause, fix))]);
        };
        let (config, _in_use) = parse_apart(path.clone()).await?;
        let (node, origin) = (self.clone(), Origin::Config(Some(path)));
        let applied = self.in_turn(async move { Ok(node.take_over(&origin, config).await) });
        applied.await.unwrap_or_else(|refusal: Refusal| {
            Err(refusal
                .into_faults()
                .into_iter()
                .map(|it| (None, it))
                .collect())
        })
    }

    async fn take_over(
        &self,
        origin: &Origin,
        mut config: Config,
    ) -> Result<(usize, Vec<String>), Faults> {
        let mut pace = Pace::new();
        let plan = Plan::make(self, origin, &mut config, &mut pace).await?;
        let mut needs_restart = config.needs_restart(&self.reloads().running);
        needs_restart.extend(plan.needs_restart);
        self.reloads().guard_api(&config);
        crate::log::configure(config.log);
        self.data().ledger().set_settings(config.data);
        let changes = plan.groups.len() + plan.profiles.len();
        let users = plan.profiles.iter().map(|(id, _)| id.clone()).collect();
        for (id, profile) in plan.profiles {
            self.configure_user(id, profile.map(|profile| (profile, origin.clone())));
            pace.step().await;
        }
        for change in plan.groups {
            pace.step().await;
            for edit in change.edits {
                if let Err(refusal) = self.registry().edit(origin, edit, Instant::now()) {
                    error!(?refusal, "a change that the reload had checked was refused");
                }
                pace.step().await;
            }
        }
        self.reconsider_shared(users);
        self.saved().await;
        if changes > 0 {
            process::release_freed_memory();
        }
        Ok((changes, needs_restart))
    }
}

/// Memory goes back to the kernel from the thread that took it, so that thread stays until the
/// second value is dropped.
async fn parse_apart(path: Arc<Path>) -> Result<(Config, mpsc::Sender<()>), Faults> {
    let (parsed, result) = oneshot::channel();
    let (in_use, done) = mpsc::channel();
    let parse = move || {
        process::give_way();
        let _ = parsed.send(parse(&path));
        let _ = done.recv();
        process::release_freed_memory();
    };
    let failed = |cause: String| vec![(None, Fault::new("", cause, "try again"))];
    let spawned = thread::Builder::new().name("reload".into()).spawn(parse);
    spawned.map_err(|error| failed(format!("cannot start a thread to read it: {error}")))?;
    let config = (result.await).map_err(|_| failed("reading it broke off".into()))??;
    Ok((config, in_use))
}

fn parse(path: &Path) -> Result<Config, Faults> {
    Config::load_again(path).map_err(|error| {
        let faults = error.faults();
        faults.map(|(line, fault)| (line, fault.clone())).collect()
    })
}
