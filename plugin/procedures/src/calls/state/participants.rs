//! The record of a group's call, and one for each session in it, so that no record grows with the call.

use mcx_syntax::Uri;
use mcx_wire::Service;
use serde::{Deserialize, Serialize};

use super::party::Party;
use crate::event::Context;

#[derive(Serialize, Deserialize)]
pub(crate) struct Call {
    pub(crate) service: Service,
    pub(crate) group: Uri,
    /// The controlling function's.
    pub(crate) identity: Uri,
    pub(crate) initiator: Uri,
    /// The first request's session type or request type.
    pub(crate) kind: Option<String>,
    /// The media server bases its offers to the others on this.
    #[serde(with = "serde_bytes")]
    pub(crate) first_offer: Vec<u8>,
    /// How many participants have joined.
    pub(crate) joined: u32,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Participant {
    /// The key of its session.
    pub(crate) session: String,
    pub(crate) party: Party,
    /// False while it is being invited.
    has_joined: bool,
}

fn key(service: Service, group: &Uri) -> String {
    format!("call {service} {group}")
}

impl Call {
    /// The communication that is ongoing in a group.
    pub(crate) fn load(cx: &Context, service: Service, group: &Uri) -> Option<Self> {
        cx.get(&key(service, group))
    }

    fn save(&self, cx: &Context) {
        cx.put(&key(self.service, &self.group), self);
    }

    pub(crate) fn is_chat(&self) -> bool {
        self.kind.as_deref() == Some("chat")
    }

    fn participants_prefix(&self) -> String {
        format!("seat {} {} ", self.service, self.group)
    }

    fn participant_key(&self, user: &Uri, session: &str) -> String {
        format!("{}{user} {session}", self.participants_prefix())
    }

    pub(crate) fn participants(&self, cx: &Context) -> Vec<Participant> {
        cx.scan(&self.participants_prefix())
    }

    pub(crate) fn participants_of(&self, cx: &Context, user: &Uri) -> Vec<Participant> {
        cx.scan(&self.participant_key(user, ""))
    }

    /// Adds a participant, or marks an invited one as having joined.
    pub(crate) fn add(&mut self, cx: &Context, session: String, party: &Party, has_joined: bool) {
        cx.put(
            &self.participant_key(&party.user, &session),
            &Participant { session, party: party.clone(), has_joined },
        );
        if has_joined {
            self.joined += 1;
            self.save(cx);
        }
    }

    /// The call ends with the last participant that had joined. Gives those who were then still being invited.
    pub(crate) fn remove(mut self, cx: &Context, user: &Uri, session: &str) -> Vec<Participant> {
        let own_key = self.participant_key(user, session);
        let had_joined = cx.get::<Participant>(&own_key).is_some_and(|it| it.has_joined);
        cx.delete(&own_key);
        if !had_joined {
            return Vec::new();
        }
        self.joined = self.joined.saturating_sub(1);
        if self.joined > 0 {
            self.save(cx);
            return Vec::new();
        }
        cx.delete(&key(self.service, &self.group));
        let invited = self.participants(cx);
        for participant in &invited {
            cx.delete(&self.participant_key(&participant.party.user, &participant.session));
        }
        invited
    }
}
