//! What a configuration gives to others, so that a reload can compare the files of several processes.

use serde::{Deserialize, Serialize};

use crate::hash::sha256;

/// Something by which a configuration lets someone in, or tells someone of alerts.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Grant {
    pub(crate) name: String,
    digest: String,
    kind: Kind,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Kind {
    /// It counts only in a process that serves HTTP.
    HttpToken,
    /// Every node must have it.
    Webhook,
    AccessToken,
}

impl Grant {
    /// `identity` is what makes it the same in two files. Only a short digest of that reaches the store.
    fn new(kind: Kind, name: String, identity: &str) -> Self {
        Self { name, digest: sha256(identity.as_bytes())[..12].to_owned(), kind }
    }

    pub(crate) fn of_http(name: String, identity: &str) -> Self {
        Self::new(Kind::HttpToken, name, identity)
    }

    pub(crate) fn of_webhook(name: String, url: &str) -> Self {
        Self::new(Kind::Webhook, name, url)
    }

    /// An issuer or an audience of access tokens. Its name is no secret, and says all.
    pub(crate) fn of_access(name: String) -> Self {
        Self::new(Kind::AccessToken, name.clone(), &name)
    }

    pub(crate) fn is_http(&self) -> bool {
        self.kind == Kind::HttpToken
    }

    pub(crate) fn is_webhook(&self) -> bool {
        self.kind == Kind::Webhook
    }

    pub(crate) fn is_in(&self, grants: &[Self]) -> bool {
        grants.iter().any(|other| other.digest == self.digest)
    }
}
