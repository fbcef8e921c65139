//! Protects responses. One may follow its request by many events, so the hop that it came over is stored.

use mcx_contract::types::{Effect, Reply};
use mcx_syntax::header::{Header, is_named};
use mcx_wire::headers;

use super::{Hop, Sealing};
use crate::event::{Context, SECOND};
use crate::stored::decode;

/// Longer than a call may ring.
const LONGEST_WAIT: u64 = 200 * SECOND;

/// How the responses to the request at hand are protected, unless they go in clear.
pub(crate) struct ReplyProtection {
    pub(super) hop: Option<Hop>,
    pub(super) sealing: Sealing,
}

fn key(transaction: &str) -> String {
    format!("asker {transaction}")
}

/// A header is never encrypted, and the cause of a refusal may name a user or a group.
fn names_someone((name, value): &Header) -> bool {
    is_named(name, "Warning") && (value.contains(&b'@') || value.windows(4).any(|word| word == b"tel:"))
}

/// None for a request that was served in clear. A damaged note must not look like that.
fn noted_sealing(cx: &Context, key: &str) -> Option<Sealing> {
    let hop = decode::<Hop>(cx.host, key, &cx.host.get(key)?);
    Some(hop.map_or(Sealing::Withheld, |hop| hop.continued_sealing(cx)))
}

/// `current` is the transaction of the request at hand, if there is one, and who sent that.
pub(crate) fn seal_replies(cx: &Context, effects: &mut [Effect], current: Option<(&str, Option<ReplyProtection>)>) {
    let mut is_answered = false;
    for effect in effects {
        let Effect::Reply(Reply { transaction, response, .. }) = effect else { continue };
        let own = current.as_ref().filter(|(own, _)| own == transaction);
        is_answered |= own.is_some() && response.status >= 200;
        let sealing = match own {
            _ if response.body.is_empty() && !response.headers.iter().any(names_someone) => None,
            Some((_, reply_protection)) => {
                reply_protection.as_ref().map(|reply_protection| reply_protection.sealing.clone())
            }
            None => noted_sealing(cx, &key(transaction)),
        };
        let Some(sealing) = sealing else { continue };
        sealing.apply(cx, &mut response.headers, &mut response.body);
        if matches!(sealing, Sealing::Sealed(_, switches) if switches.confidentiality) {
            for warning in response.headers.iter_mut().filter(|header| names_someone(header)) {
                *warning = headers::warning(cx.site.settings.host(), "the cause names an identity, and is withheld");
            }
        }
    }
    if let Some((transaction, Some(ReplyProtection { hop: Some(hop), .. }))) = current.filter(|_| !is_answered) {
        cx.put_until(&key(transaction), &hop, Some(cx.now + LONGEST_WAIT));
    }
}
