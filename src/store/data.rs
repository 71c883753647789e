//! The tables of MCData's items and of who waits for them.

use std::collections::BTreeMap;
use std::sync::Arc;

use redb::ReadTransaction;
use serde::{Deserialize, Serialize};

use super::format::{Change, Table};
use super::{Batch, Cause};
use crate::config::MemberId;
use crate::data::{Item, ItemId, Record};

const ITEMS: Table = Table("data_items");
const DELIVERIES: Table = Table("data_deliveries");

#[derive(Serialize, Deserialize)]
struct Delivery {
    deferred: bool,
}

fn delivery_key(id: ItemId, user: &MemberId) -> String {
    format!("{id}\0{user}")
}

impl Batch {
    pub fn put_item(&mut self, item: &Item) {
        self.put(ITEMS, &item.id.to_string(), item);
    }

    /// Its deliveries go with it.
    pub fn remove_item(&mut self, id: ItemId) {
        self.0.push(Change::Set(ITEMS, id.to_string().into(), None));
        let keys = format!("{id}\0").into()..format!("{id}\u{1}").into();
        self.0.push(Change::Clear(DELIVERIES, keys));
    }

    pub fn put_delivery(&mut self, id: ItemId, user: &MemberId, deferred: bool) {
        self.put(DELIVERIES, &delivery_key(id, user), &Delivery { deferred });
    }

    pub fn remove_delivery(&mut self, id: ItemId, user: &MemberId) {
        let key = delivery_key(id, user).into();
        self.0.push(Change::Set(DELIVERIES, key, None));
    }
}

pub(super) fn read(from: &ReadTransaction) -> Result<BTreeMap<ItemId, Record>, Cause> {
    let mut records = BTreeMap::new();
    ITEMS.scan(from, |key, value| {
        let (item, waiting): (Arc<Item>, _) = (ITEMS.decode(key, value)?, BTreeMap::new());
        records.insert(item.id, Record { item, waiting });
        Ok(())
    })?;
    DELIVERIES.scan(from, |key, value| {
        let Delivery { deferred } = DELIVERIES.decode(key, value)?;
        let (id, user) = key.split_once('\0').unwrap_or_default();
        let record = id.parse().ok().and_then(|id: ItemId| records.get_mut(&id));
        let record = record.ok_or_else(|| DELIVERIES.damaged(key, "it has no item"))?;
        let user = (user.parse()).map_err(|fault| DELIVERIES.damaged(key, fault))?;
        record.waiting.insert(user, deferred);
        Ok(())
    })?;
    Ok(records)
}
