//! The alerts that stand. Each has a delivery, which holds its content and its recipients.

use mcx_syntax::Uri;
use mcx_wire::Service;
use serde::{Deserialize, Serialize};

use crate::context::{Context, Instant};
use crate::delivery;

#[derive(Serialize, Deserialize)]
pub(crate) struct Alert {
    pub(crate) service: Service,
    /// A group or a user.
    pub(crate) target: Uri,
    pub(crate) is_for_group: bool,
    pub(crate) user: Uri,
    pub(crate) raised: Instant,
}

fn key(service: Service, target: &Uri, user: &Uri) -> String {
    format!("alert {service} {target} {user}")
}

pub(crate) fn delivery_key(service: Service, target: &Uri, user: &Uri) -> String {
    delivery::key(service, format_args!("{target} {user}"))
}

impl Alert {
    pub(crate) fn find(cx: &Context, service: Service, target: &Uri, user: &Uri) -> Option<Self> {
        cx.get(&key(service, target, user))
    }

    pub(crate) fn aimed_at(cx: &Context, service: Service, target: &Uri) -> Vec<Self> {
        cx.scan(&format!("alert {service} {target} "))
    }

    pub(crate) fn all(cx: &Context) -> Vec<Self> {
        cx.scan("alert ")
    }

    pub(crate) fn save(&self, cx: &Context) {
        cx.put(&key(self.service, &self.target, &self.user), self);
    }

    pub(crate) fn clear(&self, cx: &Context) {
        cx.delete(&key(self.service, &self.target, &self.user));
    }

    pub(crate) fn delivery_key(&self) -> String {
        delivery_key(self.service, &self.target, &self.user)
    }
}
