//! The JSON forms that webhooks, commands and the HTTP interface share.

use std::time::{Duration, UNIX_EPOCH};

use mcx_bindings::wit::{Alert, AlertId, Refusal};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

/// Milliseconds since the Unix epoch, in RFC 3339.
pub fn time(instant: u64) -> String {
    humantime::format_rfc3339_millis(UNIX_EPOCH + Duration::from_millis(instant)).to_string()
}

/// Its `id` is the same in all that tells of it, from its raising to its cancellation.
pub fn alert(alert: &Alert) -> Value {
    let Alert { id: AlertId { service, target, user }, is_for_group, raised, organisation, alias, position, .. } =
        alert;
    let acknowledged =
        alert.acknowledged.as_ref().map(|it| json!({ "by": it.by, "time": time(it.time), "reason": it.reason }));
    json!({
        "id": format!("{:.24x}", Sha256::digest(format!("{service} {target} {user} {raised}"))),
        "service": service, "group": is_for_group.then_some(target), "target": target, "user": user,
        "raised": time(*raised), "organisation": organisation, "alias": alias, "position": position,
        "located": alert.located.map(time), "radius": alert.radius, "ad_hoc": alert.ad_hoc, "acknowledged": acknowledged,
    })
}

/// A refused alert.
pub fn refusal(refusal: &Refusal) -> Value {
    let mut value = json!(refusal);
    value["time"] = time(refusal.time).into();
    value
}
