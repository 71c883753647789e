//! Items as recipients see them, in lists and in events.

use serde::Serialize;
use utoipa::ToSchema;

use crate::config::{Alias, GroupId, MemberId, Reference};
use crate::data::{Content, Item, Kind};

/// A message or a file.
#[derive(Serialize, ToSchema)]
pub(crate) struct DataItem {
    pub id: String,
    kind: Kind,
    from: MemberId,
    /// Null if it was sent to one user.
    group: Option<GroupId>,
    /// The sender's functional alias, verified.
    alias: Option<Alias>,
    conversation: Reference,
    transaction: Reference,
    /// Left out of announcements, and once the message has expired.
    #[serde(skip_serializing_if = "Option::is_none")]
    text: Option<String>,
    /// Whatever the sender called the file. It is not safe to use as a path.
    #[serde(skip_serializing_if = "Option::is_none")]
    name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    size: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    sha256: Option<String>,
    /// Whether the recipient has to download it.
    mandatory: bool,
    /// Whether the recipient has put it off.
    deferred: bool,
    #[schema(format = DateTime)]
    sent: String,
    #[schema(format = DateTime)]
    expires: String,
}

impl DataItem {
    /// All but a message's text.
    pub(super) fn reference(item: &Item, deferred: bool) -> Self {
        let envelope = &item.envelope;
        let mut view = Self {
            id: item.id.to_string(),
            kind: Kind::Message,
            from: envelope.from.clone(),
            group: envelope.target.group().cloned(),
            alias: envelope.alias.clone(),
            conversation: envelope.conversation.clone(),
            transaction: envelope.transaction.clone(),
            text: None,
            name: None,
            size: None,
            sha256: None,
            mandatory: false,
            deferred,
            sent: item.sent.to_string(),
            expires: item.expires.to_string(),
        };
        if let Content::File {
            name,
            size,
            sha256,
            mandatory,
        } = &item.content
        {
            (view.kind, view.mandatory, view.size) = (Kind::File, *mandatory, Some(*size));
            (view.name, view.sha256) = (Some(name.clone()), Some(sha256.clone()));
        }
        view
    }

    pub(super) fn whole(item: &Item, deferred: bool) -> Self {
        let mut view = Self::reference(item, deferred);
        if let Content::Message { text } = &item.content {
            view.text = Some(text.clone());
        }
        view
    }
}

#[derive(Serialize, ToSchema)]
pub(crate) struct DeferredList {
    /// What waits for the user, oldest first.
    pub(super) items: Vec<DataItem>,
    /// If there are more: pass this as `after`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) next: Option<String>,
    /// What was purged before the user took it, newest first.
    pub(super) expired: Vec<DataItem>,
}
