//! Protects what goes out, with the key that its hop has at that moment (TS 24.379 6.6.2.5).

use std::rc::Rc;

use mcx_contract::system::Level;
use mcx_contract::types::Outgoing;
use mcx_protection::{Key, Nonces, Template, without_xml};
use mcx_syntax::{Header, Uri};
use mcx_wire::Service;
use mcx_wire::documents::Switches;

use super::{Hop, Terms};
use crate::event::Context;
use crate::records::devices::Device;
use crate::sip::response::{Refusable, Response};
use crate::site::settings::Home;

/// Each protected copy has a body of its own. Past this much in one event, the rest of a fan-out goes by its timers.
const MAX_SEALED_BYTES: usize = 8 << 20;
/// A body that is read for one copy alone costs about this many times as much.
const WEIGHT_OF_SINGLE: usize = 3;

/// What becomes of XML that is sent over a hop.
#[derive(Clone)]
pub(crate) enum Sealing {
    Clear,
    Sealed(Rc<Key>, Switches),
    /// Protection is required, and there is no key.
    Withheld,
}

impl Hop {
    pub(crate) fn sealing(&self, cx: &Context) -> Sealing {
        Sealing::with(self.key(cx), self.terms(cx))
    }

    /// For an exchange that began protected. It does not go on in clear when its key has ended.
    pub(crate) fn continued_sealing(&self, cx: &Context) -> Sealing {
        Sealing::with(self.key(cx), self.terms(cx).required_if(true))
    }

    /// The refusal of a request that could go on only over this hop, if nothing may.
    pub(crate) fn require_key(&self, cx: &Context) -> Refusable<()> {
        if cx.site.protection().concerns_keyless() && self.sealing(cx).is_withheld() {
            return Err(Response::refusal(403, "protection is required, and the partner has no SPK here"));
        }
        Ok(())
    }
}

impl Sealing {
    pub(super) fn with(key: Option<Rc<Key>>, Terms { switches, is_required }: Terms) -> Self {
        match key {
            _ if !switches.any() => Self::Clear,
            Some(key) => Self::Sealed(key, switches),
            None if is_required => Self::Withheld,
            None => Self::Clear,
        }
    }

    /// For a device at a SIP address. A partner's user is reached over the hop from `own` to their server.
    pub(crate) fn of_device(cx: &Context, service: Service, device: &Device, own: &Uri) -> Self {
        let key = device.key(cx, service);
        let has_lost_key = device.has_lost_key(cx, service);
        if key.is_none() && !has_lost_key && !cx.site.protection().concerns_keyless() {
            return Self::Clear;
        }
        match key.is_none().then(|| cx.site.settings.user_home(service, &device.user)).flatten() {
            Some(Home::Partner(address, _)) => Hop::server(service, address, own).sealing(cx),
            _ => Self::with(key.cloned(), Terms::for_clients(cx, service).required_if(has_lost_key)),
        }
    }

    pub(crate) fn is_withheld(&self) -> bool {
        matches!(self, Self::Withheld)
    }

    /// Whether this event has room for one more request.
    pub(crate) fn has_room(&self, cx: &Context) -> bool {
        !matches!(self, Self::Sealed(..)) || cx.sealed_bytes.get() < MAX_SEALED_BYTES
    }

    /// Sends a request whose copies are all for this hop.
    pub(crate) fn send(&self, cx: &Context, mut outgoing: Outgoing) {
        match self {
            Self::Sealed(key, switches) => {
                seal_copies(cx, &mut outgoing, *switches, std::iter::repeat(key));
                count_sealed(cx, WEIGHT_OF_SINGLE * outgoing.body.len());
            }
            _ => self.apply(cx, &mut outgoing.headers, &mut outgoing.body),
        }
        cx.send(outgoing);
    }

    pub(super) fn apply(&self, cx: &Context, headers: &mut Vec<Header>, body: &mut Vec<u8>) {
        match self {
            Self::Clear => {}
            Self::Withheld => without_xml(headers, body),
            Self::Sealed(key, switches) => match template(cx, headers, body, None, *switches) {
                Ok(Some(template)) => *body = template.seal(key, &mut nonces(cx), &[]),
                Ok(None) => {}
                Err(Unprotectable) => without_xml(headers, body),
            },
        }
    }
}

/// Counts against this event's room.
pub(crate) fn count_sealed(cx: &Context, bytes: usize) {
    cx.sealed_bytes.update(|spent| spent.saturating_add(bytes));
}

fn nonces(cx: &Context) -> Nonces {
    Nonces::new(|| cx.host.random())
}

/// A body that cannot be read, or whose info part cannot be protected. Without that part, it would tell nothing.
struct Unprotectable;

/// None for a body without XML.
fn template(
    cx: &Context,
    headers: &mut Vec<Header>,
    body: &[u8],
    insert_at: Option<usize>,
    switches: Switches,
) -> Result<Option<Template>, Unprotectable> {
    let withhold = |cause: &str| {
        cx.log(Level::Error, format_args!("a body cannot be protected, and is not sent: {cause}"));
        Unprotectable
    };
    let template = Template::new(headers, body, insert_at, switches).map_err(|error| withhold(&error.to_string()))?;
    let Some(template) = template else { return Ok(None) };
    for (kind, cause) in &template.omitted {
        if Service::ALL.iter().any(|service| service.names().info_type == kind) {
            return Err(withhold(cause));
        }
        cx.log(Level::Warning, format_args!("a part of type {kind} cannot be protected, and is left out: {cause}"));
    }
    template.describe(headers);
    Ok(Some(template))
}

/// Gives each copy a whole body of its own, under its own key. If that cannot be done, no copy is left to send.
pub(crate) fn seal_copies<'a>(
    cx: &Context,
    outgoing: &mut Outgoing,
    switches: Switches,
    keys: impl IntoIterator<Item = &'a Rc<Key>>,
) {
    let insert_at = outgoing.copies.iter().any(|copy| !copy.insert.is_empty()).then_some(outgoing.insert_at as usize);
    let template = match template(cx, &mut outgoing.headers, &outgoing.body, insert_at, switches) {
        Ok(Some(template)) => template,
        Ok(None) => return,
        Err(Unprotectable) => return outgoing.copies.clear(),
    };
    let mut nonces = nonces(cx);
    for (copy, key) in outgoing.copies.iter_mut().zip(keys) {
        copy.insert = template.seal(key, &mut nonces, &copy.insert);
    }
    // A host may repeat an INVITE's insert in its ACK.
    let whole = if let [only] = &mut outgoing.copies[..] { std::mem::take(&mut only.insert) } else { Vec::new() };
    outgoing.body = whole;
    outgoing.insert_at = 0;
}
