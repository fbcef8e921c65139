//! A request of the component's, or of the module's own, on its way out.

use std::borrow::Cow;
use std::cell::Cell;
use std::rc::Rc;

use mcx_host::wit::Outgoing;
use mcx_host::{Environment, System};

use crate::module::Module;

/// The most that tm adds to the pieces that we give it: the first line's rest, Via, header names and User-Agent.
const ADDED_BY_TM: usize = 290;

/// An `Outgoing` on its way. It lasts while any of its copies may have to go again.
pub(crate) struct Dispatch {
    pub(crate) outgoing: Outgoing,
    /// As lines.
    headers: Vec<u8>,
    unique: Cell<u64>,
    /// A connection has ended under it before.
    pub(crate) is_second_try: bool,
}

impl Dispatch {
    pub(crate) fn new(outgoing: Outgoing, is_second_try: bool) -> Rc<Self> {
        let mut headers = Vec::new();
        mcx_syntax::message::write_headers(&mut headers, &outgoing.headers);
        Rc::new(Self { outgoing, headers, unique: System.random().into(), is_second_try })
    }

    pub(crate) fn second_try(&self, indices: impl Iterator<Item = usize>) -> Rc<Self> {
        let copies = indices.map(|index| self.outgoing.copies[index].clone()).collect();
        Self::new(Outgoing { copies, ..self.outgoing.clone() }, true)
    }

    /// Nothing but its status is wanted, and nobody waits for that.
    pub(crate) fn is_notification(&self) -> bool {
        self.outgoing.method == "MESSAGE" && self.outgoing.dialog.is_none() && self.outgoing.report_by.is_some()
    }

    /// With the module's own mark first, if the script is to route the request.
    pub(crate) fn header_lines(&self, module: &Module, is_routed_by_script: bool) -> Cow<'_, [u8]> {
        if is_routed_by_script {
            [module.own_mark.line(), &self.headers].concat().into()
        } else {
            (&self.headers).into()
        }
    }

    /// For a Call-ID or a tag.
    pub(crate) fn next_unique(&self) -> u64 {
        self.unique.replace(self.unique.get().wrapping_add(1))
    }

    pub(crate) fn hop<'a>(&'a self, index: usize, module: &'a Module) -> &'a str {
        let copy = &self.outgoing.copies[index];
        copy.destination.as_ref().or(module.config().sip.next_hop.as_ref()).unwrap_or(&copy.uri)
    }

    pub(crate) fn size(&self, index: usize) -> usize {
        let (Outgoing { sender, body, dialog, .. }, copy) = (&self.outgoing, &self.outgoing.copies[index]);
        let identifiers = dialog.as_ref().map_or(copy.uri.len() + 32, |dialog| {
            dialog.call_id.len()
                + dialog.from_tag.len()
                + dialog.to_uri.len()
                + dialog.to_tag.as_ref().map_or(0, String::len)
        });
        ADDED_BY_TM + copy.uri.len() + sender.len() + identifiers + self.headers.len() + body.len() + copy.insert.len()
    }
}
