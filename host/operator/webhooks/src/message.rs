//! The body of a webhook.

use mcx_bindings::wit::{Cancellation, Notice};
use mcx_system::{Environment, System};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::json;

/// One event, as every receiver gets it at every attempt. It is stored as JSON, with these field names.
#[derive(Clone, Serialize, Deserialize)]
pub struct Message {
    /// Its `webhook-id`.
    pub id: String,
    /// A receiver gets the messages about one user in order.
    pub(crate) user: String,
    pub(crate) body: String,
}

impl Message {
    fn new(environment: &dyn Environment, kind: &str, time: u64, data: Value) -> Self {
        Self {
            id: format!("msg_{:016x}{:016x}", environment.random(), environment.random()),
            user: data["user"].as_str().unwrap_or_default().to_owned(),
            body: json!({ "type": kind, "timestamp": json::time(time), "data": data }).to_string(),
        }
    }

    /// An event of the type `test`, which tells of no alert.
    pub fn test() -> Self {
        Self::new(&System, "test", System.now(), json!({ "text": "This is a test. There is no emergency." }))
    }

    /// The event that tells of one of the component's notices.
    pub fn of(environment: &dyn Environment, now: u64, notice: &Notice) -> Self {
        match notice {
            Notice::Raised((alert, is_repeat)) => {
                let mut data = json::alert(alert);
                data["repeat"] = json!(is_repeat);
                Self::new(environment, "alert.raised", now, data)
            }
            Notice::Acknowledged(alert) => Self::new(environment, "alert.acknowledged", now, json::alert(alert)),
            Notice::Modified(alert) => Self::new(environment, "alert.modified", now, json::alert(alert)),
            Notice::Cancelled(Cancellation { alert, by, is_by_operator, reason }) => {
                let mut data = json::alert(alert);
                data["cancelled"] = json!({ "by": by, "by_operator": is_by_operator, "reason": reason });
                Self::new(environment, "alert.cancelled", now, data)
            }
            Notice::Refused(refusal) => Self::new(environment, "alert.refused", refusal.time, json::refusal(refusal)),
        }
    }
}
