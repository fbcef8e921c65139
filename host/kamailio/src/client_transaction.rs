//! Our part of one of tm's client transactions, and how its outcome comes back.

use std::ffi::c_void;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicU32};

use anyhow::Result;
use mcx_host::Event;
use mcx_host::sip::{self, Message};
use mcx_host::wit::{Outcome, Outgoing};

use crate::kamailio::kamailio;
use crate::module::Module;
use crate::silence::Mark;

/// In shared memory. The token follows it.
struct Content {
    holders: AtomicU32,
    /// Its one final outcome has been given.
    settled: AtomicBool,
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
        let (awaited, token) = (outgoing.awaited, outgoing.token.as_bytes());
        let memory = NonNull::new((kamailio().allocate)(size_of::<Content>() + token.len()))?.cast::<Content>();
        // SAFETY: the memory is new, and has room for both.
        unsafe {
            memory.write(Content {
                holders: holders.into(),
                settled: sip::is_probe(outgoing).into(),
                awaited,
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

    pub(crate) fn responded(self, status: u16, raw: &[u8]) -> Result<()> {
        if let Some(mark) = self.content().mark.filter(|_| !raw.is_empty()) {
            mark.note_response(Module::get()?);
        }
        if if status < 200 { !self.is_settled() } else { self.settle() } {
            let Content { awaited, number, token_length, .. } = *self.content();
            // SAFETY: `new` put that many bytes there.
            let token = unsafe { std::slice::from_raw_parts(self.0.add(1).cast().as_ptr(), token_length) };
            report(Module::get()?, (str::from_utf8(token)?, number, status, if awaited { raw } else { &[] }), awaited);
        }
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

pub(crate) fn take_outcomes(module: &Module) -> Option<Event> {
    let mut outcomes = Vec::new();
    module.shared.outcomes.drain(|bytes| {
        let Ok((token, number, status, raw)) = postcard::from_bytes::<Queued>(bytes) else { return };
        let whole = (!raw.is_empty()).then(|| sip::response(Message::parse(raw).ok()?)).flatten();
        let response = whole.unwrap_or_else(|| sip::bare_response(status));
        outcomes.push(Outcome { token: token.to_owned(), number, response });
    });
    (!outcomes.is_empty()).then_some(Event::Outcomes(outcomes))
}
