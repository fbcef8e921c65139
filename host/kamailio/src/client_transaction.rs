//! Our part of a client transaction, and how its outcome comes back.

use std::ffi::c_void;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::ptr::NonNull;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use anyhow::Result;
use mcx_host::sip::{self, Message};
use mcx_host::wit::{Outcome, Outgoing, Response};
use mcx_host::{Event, invite};
use serde_bytes::Bytes;

use crate::kamailio::kamailio;
use crate::module::Module;
use crate::silence::Mark;
use crate::task::Task;

/// In shared memory. The token follows it.
struct Content {
    holders: AtomicU32,
    /// Its one final outcome has been given.
    settled: AtomicBool,
    /// An INVITE that has had some response.
    is_proceeding: AtomicBool,
    /// For an INVITE that starts a dialog: the hashed To tag of its first 2xx, or 0.
    first_answerer: Option<AtomicU64>,
    awaited: bool,
    /// For one that goes over a connection.
    mark: Option<Mark>,
    number: u64,
    token_length: usize,
}

/// A counted reference, which each holder releases once.
#[repr(transparent)]
#[derive(Clone, Copy)]
pub struct ClientTransaction(NonNull<Content>);

/// A token, a number, a status, and the whole response if someone awaits it.
type Queued<'a> = (&'a str, u64, u16, &'a [u8]);

impl ClientTransaction {
    pub(crate) fn new(outgoing: &Outgoing, number: u64, holders: u32, mark: Option<Mark>) -> Option<Self> {
        let token = outgoing.token.as_bytes();
        let memory = NonNull::new((kamailio().allocate)(size_of::<Content>() + token.len()))?.cast::<Content>();
        let may_fork = outgoing.method == "INVITE" && outgoing.dialog.as_ref().is_some_and(|it| it.to_tag.is_none());
        // SAFETY: the memory is new, and has room for both.
        unsafe {
            memory.write(Content {
                holders: holders.into(),
                // The host's own requests have no token, and nobody wants their outcomes.
                settled: token.is_empty().into(),
                is_proceeding: false.into(),
                first_answerer: may_fork.then(AtomicU64::default),
                awaited: outgoing.report_by.is_none(),
                mark,
                number,
                token_length: token.len(),
            });
            memory.add(1).cast::<u8>().as_ptr().copy_from_nonoverlapping(token.as_ptr(), token.len());
        }
        Some(Self(memory))
    }

    /// As tm's callback parameter.
    pub(crate) fn as_ptr(self) -> *mut c_void {
        self.0.as_ptr().cast()
    }

    fn content(&self) -> &Content {
        // SAFETY: a holder has not released it yet.
        unsafe { self.0.as_ref() }
    }

    pub(crate) fn is_settled(self) -> bool {
        self.content().settled.load(Acquire)
    }

    /// Takes the right to give the final outcome, if nobody has.
    pub(crate) fn settle(self) -> bool {
        !self.content().settled.swap(true, AcqRel)
    }

    /// Whether the peer has had the request, or nobody cares any longer.
    pub(crate) fn has_arrived(self) -> bool {
        self.is_settled() || self.content().is_proceeding.load(Relaxed)
    }

    /// Each 2xx is left to the module's own process to acknowledge.
    pub(crate) fn heard(self, status: u16, raw: &[u8]) -> Result<()> {
        self.content().is_proceeding.store(true, Relaxed);
        self.note_response(raw)?;
        match status {
            101..200 if !self.is_settled() => self.report(status, raw)?,
            200..300 => {
                _ = Task::Answer { raw: Bytes::new(raw), is_wanted: self.is_first_answerer(raw) }.post(Module::get()?)
            }
            _ => {}
        }
        Ok(())
    }

    /// Whether a 2xx is of the dialog that the component learns of. None is, once the INVITE has failed.
    fn is_first_answerer(self, raw: &[u8]) -> bool {
        let Some(first) = &self.content().first_answerer else { return true };
        let answerer = Message::parse(raw).ok().and_then(sip::response).map(|response| invite::answerer(&response));
        let hash = BuildHasherDefault::<DefaultHasher>::new().hash_one(answerer) | 1;
        if !self.is_settled() {
            let _ = first.compare_exchange(0, hash, AcqRel, Acquire);
        }
        first.load(Acquire) == hash
    }

    pub(crate) fn responded(self, status: u16, raw: &[u8]) -> Result<()> {
        self.note_response(raw)?;
        if (status >= 300 || self.is_first_answerer(raw)) && self.settle() { self.report(status, raw) } else { Ok(()) }
    }

    /// For one that went without tm, and has had this status or else has timed out. Gives its outcome, unless it had one.
    pub(crate) fn ended(self, module: &Module, status: Option<u16>) -> Option<Outcome> {
        status.and(self.content().mark).into_iter().for_each(|mark| mark.note_response(module));
        let token = self.settle().then(|| self.token().ok())??.to_owned();
        let (status, reason, headers, body) = (status.unwrap_or(408), String::new(), Vec::new(), Vec::new());
        Some(Outcome { token, number: self.content().number, response: Response { status, reason, headers, body } })
    }

    fn token(&self) -> Result<&str> {
        // SAFETY: `new` put that many bytes there.
        let token = unsafe { std::slice::from_raw_parts(self.0.add(1).cast().as_ptr(), self.content().token_length) };
        Ok(str::from_utf8(token)?)
    }

    fn note_response(self, raw: &[u8]) -> Result<()> {
        if let Some(mark) = self.content().mark.filter(|_| !raw.is_empty()) {
            mark.note_response(Module::get()?);
        }
        Ok(())
    }

    fn report(self, status: u16, raw: &[u8]) -> Result<()> {
        let Content { awaited, number, .. } = *self.content();
        report(Module::get()?, (self.token()?, number, status, if awaited { raw } else { &[] }), awaited);
        Ok(())
    }

    pub(crate) fn release(self) {
        if self.content().holders.fetch_sub(1, AcqRel) == 1 {
            // SAFETY: this was the last holder.
            unsafe { (kamailio().release)(self.as_ptr()) };
        }
    }
}

/// An outcome that finds shared memory full is lost, and the component's timer makes up for it.
pub(crate) fn report(module: &Module, outcome: Queued, awaited: bool) {
    if module.shared.outcomes.push(&outcome) && awaited {
        module.shared.is_outcome_awaited.store(true, Relaxed);
        module.wake();
    }
}

/// Adds the reported outcomes to these.
pub(crate) fn take_outcomes(module: &Module, mut outcomes: Vec<Outcome>) -> Option<Event> {
    module.shared.outcomes.drain(|bytes| {
        let Ok((token, number, status, raw)) = postcard::from_bytes::<Queued>(bytes) else { return };
        let whole = (!raw.is_empty()).then(|| sip::response(Message::parse(raw).ok()?)).flatten();
        let response = whole.unwrap_or_else(|| sip::bare_response(status));
        outcomes.push(Outcome { token: token.to_owned(), number, response });
    });
    (!outcomes.is_empty()).then_some(Event::Outcomes(outcomes))
}
