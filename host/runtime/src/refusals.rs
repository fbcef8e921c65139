//! Refusals that the component could not record as they happened. A request that the host has refused itself may have
//! been an alert, so the component sees it once the store serves.

use std::collections::VecDeque;

use anyhow::Result;
use mcx_syntax::text::one_line;

use crate::Host;
use crate::scheduler::backlog::sender;
use crate::store::Access;
use crate::wit::{Origin, RadioRefusal, RadioRequest, Request};

const MAX_KEPT: usize = 1000;
const MAX_KEPT_BYTES: usize = 8 << 20;
/// So that one sender's flood leaves room for the others.
const MAX_OF_ONE_SENDER: usize = 3;
const RECORDED_AT_ONCE: usize = 32;

struct Refused {
    sender: String,
    request: Request,
    origin: Origin,
    time: u64,
    cause: String,
}

#[derive(Default)]
pub(crate) struct Unrecorded(VecDeque<Refused>);

impl Unrecorded {
    fn has_room(&self, sender: &str, request: &Request) -> bool {
        let size = |it: &Request| it.body.len() + it.headers.iter().map(|(_, value)| value.len()).sum::<usize>();
        self.0.len() < MAX_KEPT
            && self.0.iter().filter(|kept| kept.sender == sender).count() < MAX_OF_ONE_SENDER
            && self.0.iter().map(|kept| size(&kept.request)).sum::<usize>() + size(request) <= MAX_KEPT_BYTES
    }
}

impl Host {
    /// While the store is down, the log is the only place that can have the sender's name.
    pub(crate) fn note_refused(&mut self, request: &Request, origin: &Origin, cause: &str) {
        if !["MESSAGE", "INVITE"].contains(&request.method.as_str()) || *origin == Origin::Untrusted {
            return;
        }
        let sender = sender(request, origin);
        if self.unrecorded.has_room(&sender, request) {
            let shown = one_line(&sender[..sender.floor_char_boundary(200)]);
            tracing::warn!("a {} from {shown}, which may be an alert, is refused: {cause}", request.method);
            let (request, origin, time) = (request.clone(), origin.clone(), self.environment.now());
            self.unrecorded.0.push_back(Refused { sender, request, origin, time, cause: cause.to_owned() });
        }
    }

    /// The component's own refusal of a radio leaves nothing behind, so it needs a second call.
    pub(crate) fn record_refused_radio(&mut self, request: &RadioRequest, refusal: &RadioRefusal) -> Result<()> {
        self.transact(Access::Write, |host| {
            host.event(|plugin, store| plugin.mcx_plugin_lmr().call_on_radio_refused(store, request, refusal))
        })?;
        Ok(())
    }

    pub(crate) fn record_refused(&mut self) -> Result<()> {
        let count = self.unrecorded.0.len().min(RECORDED_AT_ONCE);
        if count == 0 {
            return Ok(());
        }
        let mut kept = std::mem::take(&mut self.unrecorded);
        let result = self.transact(Access::Write, |host| {
            for Refused { request, origin, time, cause, .. } in kept.0.iter().take(count) {
                let called = host.event(|plugin, store| {
                    plugin.mcx_plugin_events().call_on_request_refused(store, request, origin, *time, cause)
                });
                host.unless_trapped(called)?;
            }
            Ok(())
        });
        kept.0.drain(..if result.is_ok() { count } else { 0 });
        self.unrecorded = kept;
        result
    }
}
