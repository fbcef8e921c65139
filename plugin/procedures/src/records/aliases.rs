//! Who has activated which functional alias, so that a pattern finds them without reading every user.

use std::collections::BTreeSet;

use mcx_syntax::Uri;
use mcx_syntax::uri::percent_decode;
use mcx_wire::Service;
use serde::{Deserialize, Serialize};
use wildmatch::WildMatch;

use crate::event::Context;

/// `*` stands for any text and `?` for one character. Without `@`, any domain will do.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Pattern(String);

/// Without its scheme, its escapes and its letter case.
fn plain(text: &str) -> String {
    let text = percent_decode(text).to_lowercase();
    ["sip:", "sips:"].iter().find_map(|scheme| text.strip_prefix(scheme)).unwrap_or(&text).replace(' ', "-")
}

impl Pattern {
    pub(crate) fn new(text: &str) -> Option<Self> {
        // Railways write ### for a label that may have any value.
        let text = plain(text).replace("###", "*");
        (!text.is_empty()).then(|| Self(if text.contains('@') { text } else { text + "@*" }))
    }

    pub(crate) fn matches(&self, alias: &Uri) -> bool {
        WildMatch::new(&self.0).matches(&plain(alias.as_str()))
    }

    /// The users who have activated an alias that it matches.
    pub(crate) fn holders(&self, cx: &Context, service: Service) -> Vec<Uri> {
        let prefix = prefix(service);
        let pattern = WildMatch::new(&self.0);
        let keys = cx.keys(&format!("{prefix}{}", self.0.split(['*', '?']).next().unwrap_or_default()));
        let entries = keys.iter().filter_map(|key| key[prefix.len()..].split_once(' '));
        entries.filter(|(alias, _)| pattern.matches(alias)).filter_map(|(_, user)| user.parse().ok()).collect()
    }
}

fn prefix(service: Service) -> String {
    format!("alias {service} ")
}

/// Makes the user's entries, which are `before`, those of `after`.
pub(super) fn index<'a>(
    cx: &Context,
    service: Service,
    user: &Uri,
    before: impl Iterator<Item = &'a Uri>,
    after: impl Iterator<Item = &'a Uri>,
) {
    let key = |alias: &Uri| format!("{}{} {user}", prefix(service), plain(alias.as_str()).replace('\0', "-"));
    let before: BTreeSet<_> = before.map(key).collect();
    let after: BTreeSet<_> = after.map(key).collect();
    for key in before.difference(&after) {
        cx.delete(key);
    }
    for key in after.difference(&before) {
        cx.put(key, &());
    }
}
