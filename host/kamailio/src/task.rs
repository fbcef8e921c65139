//! Work that a SIP worker leaves to the module's own process.

use mcx_host::wit::MediaRequest;
use serde::{Deserialize, Serialize};

use crate::module::Module;
use crate::watch::Watch;

#[derive(Serialize, Deserialize)]
pub(crate) enum Task {
    Watch(Watch),
    Media(MediaRequest),
    Serving(mcx_host::Worker),
}

impl Task {
    /// False if shared memory is full.
    pub(crate) fn post(&self, module: &Module) -> bool {
        let is_posted = module.shared.tasks.push(self);
        module.wake();
        is_posted
    }

    /// All that were posted, oldest first.
    pub(crate) fn take_all(module: &Module) -> Vec<Self> {
        module.shared.tasks.take(|bytes| postcard::from_bytes(bytes).ok())
    }
}
