//! Which keys outside the groups and users a running relay can take over.
//!
//! Every struct is taken apart without `..`, so that a new key does not compile until it is listed
//! here. List it as `fixed`, unless a reload applies it.

use super::{
    ClusterSettings, Config, ControlSettings, DataSettings, EtcdSettings, Listen, WorkerSettings,
};

/// The names of the `fixed` keys in which two values of a table's struct differ.
macro_rules! changed {
    ($table:literal, $old:expr, $new:expr, $struct:ident { fixed: $($fixed:ident),+ $(; live: $($live:ident),+)? }) => {{
        let $struct { $($fixed,)+ $($($live: _,)+)? } = $new;
        [$((concat!($table, ".", stringify!($fixed)), *$fixed != $old.$fixed)),+]
    }};
}

impl Config {
    /// A copy without what the control plane holds anyway.
    pub(crate) fn without_definitions(&mut self) -> Self {
        let groups = std::mem::take(&mut self.groups);
        let users = std::mem::take(&mut self.users);
        self.lines = super::Lines::default();
        let copy = self.clone();
        (self.groups, self.users) = (groups, users);
        copy
    }

    /// Whether this has no token, while the API still listens off loopback as `running` says.
    pub(crate) fn would_expose_api(&self, running: &Self) -> bool {
        self.token.is_none() && !running.listen.api.ip().is_loopback()
    }

    /// The keys in which this differs from `running`, and that only a start reads.
    pub(crate) fn needs_restart(&self, running: &Self) -> Vec<String> {
        let Self {
            listen,
            token: _,
            api: _,
            workers,
            control,
            store,
            data,
            log: _,
            cluster,
            groups: _,
            users: _,
            path: _,
            lines: _,
        } = self;
        let listen = changed!(
            "listen",
            running.listen,
            listen,
            Listen {
                fixed: video,
                audio,
                control,
                api
            }
        );
        let workers = changed!(
            "workers",
            running.workers,
            workers,
            WorkerSettings {
                fixed: cores,
                engine,
                batch_window_us,
                segmentation,
                zero_copy,
                cache_bytes,
                join_kbps,
                split_receivers,
                max_packet_bytes,
                packet_buffers,
                receive_buffer_bytes,
                send_buffer_bytes
            }
        );
        let control = changed!(
            "control",
            running.control,
            control,
            ControlSettings {
                fixed: video_ssrc_field
            }
        );
        let data = changed!("data", running.data, data, DataSettings {
            fixed: max_transfers, max_queued_transfers, max_transfer_mbps;
            live: max_store_bytes, max_items, max_items_per_user, expiry_s, announce_s
        });
        let both_persist = store.is_some() && running.store.is_some();
        let others = [
            ("store.persist", store.is_some() != running.store.is_some()),
            ("store.path", both_persist && *store != running.store),
            ("api.token_file", self.would_expose_api(running)),
        ];
        let cluster = cluster_changes(&running.cluster, cluster);
        let keys = [&listen[..], &workers, &control, &data, &cluster, &others].concat();
        let changed = keys.into_iter().filter(|&(_, differs)| differs);
        changed.map(|(key, _)| key.into()).collect()
    }
}

fn cluster_changes(
    old: &Option<ClusterSettings>,
    new: &Option<ClusterSettings>,
) -> Vec<(&'static str, bool)> {
    let (Some(old), Some(new)) = (old, new) else {
        return vec![("cluster", old.is_some() != new.is_some())];
    };
    let ClusterSettings {
        node,
        cut_off,
        lease,
        listen,
        advertise,
        secret,
        etcd,
    } = new;
    let EtcdSettings {
        endpoints,
        prefix,
        tls,
        login,
    } = etcd;
    let (old_tls, tls) = (old.etcd.tls.as_ref(), tls.as_ref());
    let (old_login, login) = (old.etcd.login.as_ref(), login.as_ref());
    vec![
        ("cluster.node", *node != old.node),
        ("cluster.cut_off", *cut_off != old.cut_off),
        ("cluster.lease_s", *lease != old.lease),
        ("cluster.listen", *listen != old.listen),
        ("cluster.advertise", *advertise != old.advertise),
        ("cluster.secret_file", *secret != old.secret),
        ("cluster.etcd", *endpoints != old.etcd.endpoints),
        ("cluster.prefix", *prefix != old.etcd.prefix),
        (
            "cluster.etcd_ca_file",
            tls.map(|it| &it.authorities) != old_tls.map(|it| &it.authorities),
        ),
        (
            "cluster.etcd_cert_file",
            tls.map(|it| &it.chain) != old_tls.map(|it| &it.chain),
        ),
        (
            "cluster.etcd_user",
            login.map(|it| &it.user) != old_login.map(|it| &it.user),
        ),
        (
            "cluster.etcd_password_file",
            login.map(|it| &it.password) != old_login.map(|it| &it.password),
        ),
    ]
}
