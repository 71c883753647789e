//! Broadcast, imminent peril and emergency: who declares them, and who may cancel.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::event::Detail;
use super::{Call, Denial, Event, Turn};
use crate::call::Urgency;
use crate::config::{GroupSettings, Member, MemberId};
use crate::wire::Dscp;
use crate::wire::mcv::Indicator;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum CallType {
    Normal,
    Broadcast,
    ImminentPeril,
    Emergency,
}

impl From<Urgency> for CallType {
    fn from(urgency: Urgency) -> Self {
        match urgency {
            Urgency::Normal => Self::Normal,
            Urgency::ImminentPeril => Self::ImminentPeril,
            Urgency::Emergency => Self::Emergency,
        }
    }
}

/// A broadcast can be an emergency too, so the two are kept apart.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct CallState {
    pub broadcaster: Option<MemberId>,
    pub declared: BTreeMap<MemberId, Urgency>,
}

impl CallState {
    fn urgency(&self) -> Urgency {
        self.declared.values().copied().max().unwrap_or_default()
    }

    pub fn indicator(&self) -> Indicator {
        let urgency = match self.urgency() {
            Urgency::Normal if self.broadcaster.is_some() => Indicator::BROADCAST,
            Urgency::Normal => Indicator::NORMAL,
            Urgency::ImminentPeril => Indicator::IMMINENT_PERIL,
            Urgency::Emergency => Indicator::EMERGENCY,
        };
        self.broadcaster
            .as_ref()
            .map_or(urgency, |_| urgency | Indicator::BROADCAST)
    }
}

impl Call {
    /// The gravest of the types that hold.
    pub fn call_type(&self) -> CallType {
        match self.state.urgency() {
            Urgency::Normal if self.state.broadcaster.is_some() => CallType::Broadcast,
            urgency => urgency.into(),
        }
    }

    pub(super) fn type_event(&self, by: Option<&MemberId>) -> Event {
        let detail = Detail::CallChanged {
            call_type: self.call_type(),
            broadcast: self.state.broadcaster.is_some(),
            declared: self.state.declared.keys().cloned().collect(),
        };
        let member = by.cloned();
        Event { member, detail }
    }

    pub fn broadcaster(&self) -> Option<&MemberId> {
        self.state.broadcaster.as_ref()
    }

    /// The members in imminent peril or in an emergency.
    pub fn declared(&self) -> &BTreeMap<MemberId, Urgency> {
        &self.state.declared
    }

    pub fn urgency(&self) -> Urgency {
        self.state.urgency()
    }
}

impl Urgency {
    pub(crate) fn dscp(self, settings: &GroupSettings) -> Dscp {
        match self {
            Self::Normal => settings.dscp,
            Self::ImminentPeril => settings.imminent_peril_dscp,
            Self::Emergency => settings.emergency_dscp,
        }
    }
}

impl Turn<'_> {
    /// Upgrades the call in a member's name. It never lowers what the member has declared.
    pub fn upgrade(&mut self, by: &Member, to: CallType) -> Result<(), Denial> {
        let mut state = self.call.state.clone();
        let urgency = match to {
            CallType::Normal => return Ok(()),
            CallType::Broadcast if !by.role.sends() => return Err(Denial::Needs("role")),
            CallType::Broadcast if state.rights(by).barred => return Err(Denial::Broadcasting),
            CallType::Broadcast => {
                state.broadcaster = Some(by.id.clone());
                Urgency::Normal
            }
            _ if !by.may_declare_emergency => return Err(Denial::Needs("may_declare_emergency")),
            CallType::ImminentPeril => Urgency::ImminentPeril,
            CallType::Emergency => Urgency::Emergency,
        };
        if urgency > state.rights(by).urgency {
            state.declared.insert(by.id.clone(), urgency);
        }
        self.change_state(state, Some(&by.id));
        Ok(())
    }

    /// Cancels one type, or all. A member without `may_cancel_emergency` cancels only what it began
    /// itself; `by` is `None` for the operator.
    pub fn cancel(&mut self, by: Option<&Member>, only: Option<CallType>) -> Result<(), Denial> {
        let mut state = self.call.state.clone();
        let mut is_denied = false;
        let mut cancels = |call_type, initiator: &MemberId| {
            let is_meant = only.is_none_or(|only| only == call_type);
            let may = by.is_none_or(|by| by.may_cancel_emergency || by.id == *initiator);
            is_denied |= is_meant && !may;
            is_meant && may
        };
        state
            .broadcaster
            .take_if(|initiator| cancels(CallType::Broadcast, initiator));
        state
            .declared
            .retain(|member, urgency| !cancels((*urgency).into(), member));
        if is_denied && state == self.call.state {
            return Err(Denial::Needs("may_cancel_emergency"));
        }
        self.change_state(state, by.map(|by| &by.id));
        Ok(())
    }

    pub(super) fn drop_declarations(&mut self, member: &MemberId) {
        let mut state = self.call.state.clone();
        state.broadcaster.take_if(|initiator| initiator == member);
        state.declared.remove(member);
        self.change_state(state, Some(member));
    }

    pub(super) fn change_state(&mut self, state: CallState, by: Option<&MemberId>) {
        if state == self.call.state {
            return;
        }
        let indicator = std::mem::replace(&mut self.call.state, state).indicator();
        self.event(self.call.type_event(by));
        let Call {
            arbiter,
            state,
            streams,
            ..
        } = &mut *self.call;
        let running: Vec<_> = streams.iter().map(|stream| stream.member.clone()).collect();
        arbiter.revise(
            |id| Some(state.rights(self.group.member(id.as_str())?)),
            self.now,
        );
        self.follow_arbiter();
        if self.call.state.indicator() == indicator {
            return;
        }
        // Reception stays automatic after a cancel: nobody's picture should vanish with it.
        let is_automatic = self.is_automatic();
        for member in &running {
            if let Some(stream) = self.stream_mut(member) {
                stream.is_automatic |= is_automatic;
                self.announce_again(member);
            }
        }
        if running.is_empty() && self.call.streams.is_empty() {
            self.announce_idle();
        }
    }
}
