//! Telling the log and the signalling server what a new map changes.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use serde_json::json;
use tracing::{info, warn};

use crate::cluster::Map;
use crate::config::NodeName;
use crate::control::Node;

/// A node, and where its members send video, audio and control messages.
fn place<'a>(map: &Map, node: &'a NodeName) -> Option<(&'a NodeName, [SocketAddr; 3])> {
    let at = &map.sites.get(node)?.addresses;
    Some((node, [at.video, at.audio, at.control]))
}

impl Node {
    pub(super) fn announce_moves(&self, before: &Map, after: &Map) {
        for (name, site) in &after.sites {
            match (
                before.sites.get(name).is_some_and(|it| it.is_live),
                site.is_live,
            ) {
                (false, true) => info!("node {name} has joined the cluster"),
                (true, false) => warn!("node {name} has left the cluster"),
                _ => {}
            }
        }
        let mut moved = BTreeSet::new();
        for post in after.posts.keys() {
            let (from, to) = (before.holder(post), after.holder(post));
            if from != to {
                info!("node {to} takes the post of {post} from {from}");
            }
            if place(before, before.server(post)) != place(after, after.server(post)) {
                moved.insert(post);
            }
        }
        if moved.is_empty() {
            return;
        }
        let registry = self.registry();
        for group in registry.groups_after(None) {
            let members = group.members().iter();
            for member in members.filter(|it| it.node.as_ref().is_some_and(|it| moved.contains(it)))
            {
                let [old, new] = [before, after].map(|map| place(map, map.server_of(member)));
                if let Some((node, [video, audio, control])) = new.filter(|_| new != old) {
                    let data = json!({
                        "node": node,
                        "relay": {"video": video, "audio": audio, "control": control},
                    });
                    (self.events()).publish(
                        "member_moved",
                        Some(&group.settings.id),
                        Some(&member.id),
                        data,
                    );
                }
            }
        }
    }
}
