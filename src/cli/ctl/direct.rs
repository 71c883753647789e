//! `ctl direct`.

use serde_json::{Value, json};
use ureq::http::Method;

use super::call::{TYPES, URGENT_TYPES};
use super::output::{record, titled_table};
use super::{Context, Failure, definition, group};
use crate::config::GroupId;

pub(super) const TRANSMITTER_COLUMNS: &[&str] = &["user", "urgency", "priority", "anyway"];
const ALERT_COLUMNS: &[&str] = &[
    "user",
    "organisation",
    "location.latitude",
    "location.longitude",
];

#[derive(Debug, clap::Subcommand)]
pub(super) enum Command {
    /// Show the call, who transmits, and the alerts
    Show { group: GroupId },
    /// Join the call, or start it if there is none
    Start {
        group: GroupId,
        /// By default a normal call
        #[arg(long = "type", value_name = "TYPE", value_parser = TYPES)]
        call_type: Option<String>,
        /// Have everyone who joins answer
        #[arg(long)]
        confirm: bool,
        /// Say that this user has video for the group, or asks it for video
        #[arg(long, value_parser = ["push", "pull"])]
        video: Option<String>,
    },
    /// Join the call that is on offer
    Accept { group: GroupId },
    /// Leave the call, or decline it
    Leave { group: GroupId },
    /// Make it an imminent peril or emergency call
    Upgrade {
        group: GroupId,
        #[arg(value_name = "TYPE", value_parser = URGENT_TYPES)]
        urgency: String,
    },
    /// Cancel the call's imminent peril or emergency
    Cancel {
        group: GroupId,
        #[arg(value_name = "TYPE", value_parser = URGENT_TYPES)]
        urgency: String,
    },
    /// Raise an emergency alert, or update its location
    Alert {
        group: GroupId,
        /// In degrees north
        #[arg(long, requires = "longitude", allow_negative_numbers = true, value_parser = degrees)]
        latitude: Option<f64>,
        /// In degrees east
        #[arg(long, requires = "latitude", allow_negative_numbers = true, value_parser = degrees)]
        longitude: Option<f64>,
    },
    /// Cancel this user's alert
    CancelAlert { group: GroupId },
    /// Clear this user's emergency state
    ClearEmergency { group: GroupId },
}

/// JSON has no way to write the other values of an `f64`.
fn degrees(text: &str) -> Result<f64, &'static str> {
    let number = text.parse().ok().filter(|number: &f64| number.is_finite());
    number.ok_or("write decimal degrees, such as -33.86")
}

impl Command {
    pub fn run(self, Context { api, out }: &Context) -> Result<(), Failure> {
        let get = |group| api.get(&group::path(group, &["direct"]));
        let put = |group, part, body| api.put(&group::path(group, &["direct", part]), &body);
        let delete = |group, part, urgency: Option<&String>| {
            let request = api.request(Method::DELETE, &group::path(group, &["direct", part]));
            request.query("type", urgency).send()?;
            get(group)
        };
        let status: Value = match &self {
            Self::Show { group } => get(group),
            Self::Start {
                group,
                call_type,
                confirm,
                video,
            } => {
                let body = definition::present([
                    ("type", json!(call_type)),
                    ("confirm", json!(confirm)),
                    ("video", json!(video)),
                ]);
                put(group, "call", body.into())
            }
            Self::Accept { group } => put(group, "acceptance", json!({})),
            Self::Leave { group } => delete(group, "call", None),
            Self::Upgrade { group, urgency } => put(group, "urgency", json!({ "type": urgency })),
            Self::Cancel { group, urgency } => delete(group, "urgency", Some(urgency)),
            Self::Alert {
                group,
                latitude,
                longitude,
            } => {
                let location =
                    latitude.map(|_| json!({"latitude": latitude, "longitude": longitude}));
                let body = definition::present([("location", json!(location))]);
                put(group, "alert", body.into())
            }
            Self::CancelAlert { group } => delete(group, "alert", None),
            Self::ClearEmergency { group } => delete(group, "emergency", None),
        }?;
        out.either(&status, || describe(status.clone()))
    }
}

fn describe(mut status: Value) -> String {
    let lists = [
        ("transmitters", TRANSMITTER_COLUMNS),
        ("alerts", ALERT_COLUMNS),
    ];
    let tables = lists.map(|(key, columns)| {
        let list = status.as_object_mut().and_then(|keys| keys.remove(key));
        titled_table(key, &list.unwrap_or_default(), columns)
    });
    record(&status) + &tables.concat()
}
