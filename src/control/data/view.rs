//! Items as recipients see them, in lists and in events.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::config::{Alias, GroupId, MemberId, NodeName, Reference};
use crate::data::{Content, Item, Kind};

const PAGE_ITEMS: usize = 1000;
const PAGE_TEXT_BYTES: usize = 1 << 20;
pub(super) const LISTED_EXPIRED: usize = 100;

/// A message or a file.
#[derive(Serialize, Deserialize, ToSchema)]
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

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct DeferredList {
    /// What waits for the user, oldest first.
    items: Vec<DataItem>,
    /// If there are more: pass this as `after`.
    #[serde(skip_serializing_if = "Option::is_none")]
    next: Option<String>,
    /// What was purged before the user took it, newest first.
    expired: Vec<DataItem>,
    /// In a cluster, the nodes whose items are missing from the list, if they have any.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unreachable: Vec<NodeName>,
}

impl DeferredList {
    /// As many of `waiting` as a page holds.
    pub(super) fn page(waiting: impl Iterator<Item = DataItem>, expired: Vec<DataItem>) -> Self {
        let (mut items, mut text_bytes, mut next) = (Vec::<DataItem>::new(), 0, None);
        for item in waiting {
            if items.len() == PAGE_ITEMS || text_bytes >= PAGE_TEXT_BYTES {
                next = items.last().map(|last| last.id.clone());
                break;
            }
            text_bytes += item.text.as_ref().map_or(0, String::len);
            items.push(item);
        }
        Self {
            items,
            next,
            expired,
            unreachable: Vec::new(),
        }
    }

    /// One page out of several nodes' pages. It ends no later than the first that has a sequel.
    pub fn merged(pages: Vec<Self>, mut unreachable: Vec<NodeName>) -> Self {
        let end = pages.iter().filter_map(|page| page.next.clone()).min();
        let (mut items, mut expired) = (Vec::new(), Vec::new());
        for page in pages {
            items.extend(page.items);
            expired.extend(page.expired);
        }
        items.retain(|item| end.as_ref().is_none_or(|end| item.id <= *end));
        items.sort_by(|a, b| a.id.cmp(&b.id));
        expired.sort_by(|a, b| b.id.cmp(&a.id));
        expired.truncate(LISTED_EXPIRED);
        unreachable.sort_unstable();
        let page = Self::page(items.into_iter(), expired);
        Self {
            next: page.next.or(end),
            unreachable,
            ..page
        }
    }
}
