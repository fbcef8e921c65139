//! What the component counts.

#[derive(Clone, Copy)]
pub(crate) enum Counter {
    AlertsRaised,
    AlertsCancelled,
    NotificationsSent,
    NotificationsRetried,
    NotificationsDelivered,
    RequestsRefused,
    RequestsShed,
    RecordsDamaged,
    KeysUploaded,
    ProtectionFailures,
    AlertsRefused,
    AlertsAcknowledged,
    LocationReports,
}

impl Counter {
    /// In the order of the variants.
    pub(crate) const NAMES: [&str; 13] = [
        "alerts_raised",
        "alerts_cancelled",
        "notifications_sent",
        "notifications_retried",
        "notifications_delivered",
        "requests_refused",
        "requests_shed",
        "records_damaged",
        "keys_uploaded",
        "protection_failures",
        "alerts_refused",
        "alerts_acknowledged",
        "location_reports",
    ];
}
