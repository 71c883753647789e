//! The groups of a run and their members. Each is named by its place in the cast.

use std::net::SocketAddr;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::client::Client;
use super::deployment::Deployment;
use crate::rig::sites::Site;

const MEMBER_PORT: u16 = 6000;
const FIRST_CAMERA: u8 = 10;
const FIRST_SCREEN: u8 = 100;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Cast {
    /// Each has one screen, a member that only receives, at every site.
    pub groups: Vec<Group>,
    pub cameras: Vec<Camera>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Group {
    pub home: Site,
    pub limit: usize,
    pub queueing: bool,
}

/// A member that only sends. It may not pre-empt, so only a revocation ends its grant.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Camera {
    pub group: usize,
    pub site: Site,
    pub priority: u8,
}

/// A group's call, as one node shows it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Floor {
    /// Sorted.
    pub transmitters: Vec<usize>,
    pub queue: Vec<usize>,
}

/// A member's address. The port above is free too.
pub(super) fn address(site: Site, host: u8) -> SocketAddr {
    (site.host(host), MEMBER_PORT).into()
}

pub(super) fn screen_address(group: usize, site: Site) -> SocketAddr {
    address(site, FIRST_SCREEN + group as u8)
}

pub(super) fn screen_id(site: Site) -> String {
    format!("screen-{site}")
}

pub(super) fn group_path(group: usize) -> String {
    format!("/v1/groups/group-{group}")
}

/// The definition of a member that only receives.
pub(super) fn receiver(id: &str, site: Site, video: SocketAddr) -> Value {
    json!({"id": id, "node": site, "video": video, "role": "receive_only"})
}

impl Cast {
    pub fn one_camera(site: Site, home: Site) -> Self {
        Self {
            groups: vec![Group {
                home,
                limit: 1,
                queueing: false,
            }],
            cameras: vec![Camera {
                group: 0,
                site,
                priority: 0,
            }],
        }
    }

    pub fn camera_address(&self, camera: usize) -> SocketAddr {
        address(self.cameras[camera].site, FIRST_CAMERA + camera as u8)
    }

    pub fn cameras_of(&self, group: usize) -> impl Iterator<Item = usize> {
        (0..self.cameras.len()).filter(move |&camera| self.cameras[camera].group == group)
    }

    pub fn transmission_path(&self, camera: usize) -> String {
        let group = group_path(self.cameras[camera].group);
        format!("{group}/transmissions/camera-{camera}")
    }

    /// Makes each group at its home, with screens at the sites in `screens`.
    pub fn define(&self, deployment: &Deployment, screens: &[Site]) -> Result<()> {
        for (index, group) in self.groups.iter().enumerate() {
            let cameras = self.cameras_of(index).map(|camera| {
                let Camera { site, priority, .. } = self.cameras[camera];
                let (id, video) = (format!("camera-{camera}"), self.camera_address(camera));
                json!({"id": id, "node": site, "video": video, "role": "send_only", "priority": priority})
            });
            let screens = (screens.iter())
                .map(|&site| receiver(&screen_id(site), site, screen_address(index, site)));
            let body = json!({
                "max_transmitters": group.limit,
                "queueing": group.queueing,
                "members": Vec::from_iter(cameras.chain(screens)),
            });
            deployment
                .client(group.home)
                .put(&group_path(index), &body)?;
        }
        Ok(())
    }
}

impl Floor {
    pub fn read(client: &Client, group: usize) -> Result<Self> {
        let shown: Value = client.get(&format!("{}/transmissions", group_path(group)))?;
        let camera = |entry: &Value| {
            entry["member"]
                .as_str()?
                .strip_prefix("camera-")?
                .parse()
                .ok()
        };
        let cameras = |list: &str| {
            let cameras = shown[list]
                .as_array()
                .and_then(|list| list.iter().map(camera).collect::<Option<Vec<usize>>>());
            cameras.with_context(|| format!("unexpected transmissions: {shown}"))
        };
        let mut transmitters = cameras("transmitters")?;
        transmitters.sort_unstable();
        Ok(Self {
            transmitters,
            queue: cameras("queue")?,
        })
    }
}
