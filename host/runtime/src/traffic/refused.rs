//! Requests that the host itself has answered with 500. One may have been an alert, so the component sees each once the
//! store serves.

use std::collections::VecDeque;

use anyhow::Result;
use mcx_syntax::text::one_line;

use crate::events::sender;
use crate::runner::{Runner, outbox};
use crate::store::Access;
use crate::wit::{Origin, Request};

const MAX_KEPT: usize = 1000;
const MAX_KEPT_BYTES: usize = 8 << 20;
/// So that one sender's flood leaves room for the others.
const MAX_OF_ONE_SENDER: usize = 3;
const RECORDED_AT_ONCE: usize = 32;

struct Entry {
    sender: String,
    request: Request,
    origin: Origin,
    time: u64,
    cause: String,
}

#[derive(Default)]
pub(crate) struct Refused(VecDeque<Entry>);

impl Refused {
    fn has_room(&self, sender: &str, request: &Request) -> bool {
        let size = |it: &Request| it.body.len() + it.headers.iter().map(|(_, value)| value.len()).sum::<usize>();
        self.0.len() < MAX_KEPT
            && self.0.iter().filter(|kept| kept.sender == sender).count() < MAX_OF_ONE_SENDER
            && self.0.iter().map(|kept| size(&kept.request)).sum::<usize>() + size(request) <= MAX_KEPT_BYTES
    }

    /// While the store is down, the log is the only place that can have the sender's name.
    pub(crate) fn note(&mut self, request: &Request, origin: &Origin, time: u64, cause: &str) {
        if !["MESSAGE", "INVITE"].contains(&request.method.as_str()) || *origin == Origin::Untrusted {
            return;
        }
        let sender = sender(request, origin);
        if self.has_room(&sender, request) {
            let shown = one_line(&sender[..sender.floor_char_boundary(200)]);
            tracing::warn!("a {} from {shown}, which may be an alert, is refused: {cause}", request.method);
            self.0.push_back(Entry {
                sender,
                request: request.clone(),
                origin: origin.clone(),
                time,
                cause: cause.to_owned(),
            });
        }
    }

    pub(crate) fn record(&mut self, runner: &mut Runner) -> Result<()> {
        let count = self.0.len().min(RECORDED_AT_ONCE);
        if count == 0 {
            return Ok(());
        }
        runner.transact(Access::Write, |runner| {
            for Entry { request, origin, time, cause, .. } in self.0.iter().take(count) {
                let result = runner.event(|plugin, store| {
                    plugin.mcx_plugin_events().call_on_request_refused(store, request, origin, *time, cause)
                });
                let actions = runner.unless_trapped("", result)?.unwrap_or_default();
                outbox::post(runner, None, &actions)?;
            }
            Ok(())
        })?;
        self.0.drain(..count);
        Ok(())
    }
}
