//! Rewrites the values of formats 1 and 2 in format 3. The host runs this to its end before it serves any event, so no
//! other code knows an older form.
//!
//! Only the kinds of record in [`PASSES`] have changed. The others stay as they are, with their old version byte.

mod deliveries;
mod dialogs;
mod format_1;
mod old_value;
mod records;

use mcx_contract::state::Stored;
use serde::{Deserialize, Serialize};

use crate::event::Context;
use crate::stored::report_damage;
use old_value::OldValue;

const CURSOR_KEY: &str = "migration 3";

/// The conversion of one kind of record.
struct Pass {
    prefix: &'static str,
    /// The last format in which its layout was another.
    last_old_format: u8,
    /// How many entries one step reads.
    batch: u32,
    convert: fn(&Context, OldValue) -> postcard::Result<()>,
}

/// The deliveries read the users' records and rewrite some of the LMR queue, so they come between those.
const PASSES: [Pass; 13] = [
    Pass::new("user ", 1, records::affiliations),
    Pass::new("bindings ", 2, records::bindings),
    Pass::new("identity ", 2, records::identity),
    Pass::new("location", 2, records::location_settings),
    Pass::new("standing ", 2, records::subject),
    Pass::new("ended ", 2, records::subject),
    // Each may hold a whole group.
    Pass { batch: 4, ..Pass::new("delivery ", 1, deliveries::convert) },
    Pass::new("radio ", 1, records::radio_entry),
    Pass::new("session ", 2, dialogs::session),
    Pass::new("call ", 1, dialogs::group_call),
    Pass::new("subscription ", 2, dialogs::subscription),
    Pass::new("link ", 2, dialogs::link),
    Pass::new("forward ", 2, dialogs::forward),
];

#[derive(Default, Serialize, Deserialize)]
struct Cursor {
    /// How many passes have ended.
    pass: usize,
    /// The last key that the next pass has seen.
    after: Option<String>,
}

/// Does a bounded part of the work, and gives whether all is done. From then on it costs one read.
pub(crate) fn step(cx: &Context) -> bool {
    let mut cursor: Cursor = cx.get(CURSOR_KEY).unwrap_or_default();
    if cursor.pass >= PASSES.len() {
        return true;
    }
    while let Some(pass) = PASSES.get(cursor.pass) {
        cursor.after = pass.run(cx, cursor.after.as_deref());
        if cursor.after.is_some() {
            break;
        }
        cursor.pass += 1;
    }
    cx.put(CURSOR_KEY, &cursor);
    cursor.pass == PASSES.len()
}

impl Pass {
    const fn new(
        prefix: &'static str,
        last_old_format: u8,
        convert: fn(&Context, OldValue) -> postcard::Result<()>,
    ) -> Self {
        Self { prefix, last_old_format, batch: 500, convert }
    }

    /// Takes one batch. If more may follow, this gives its last key.
    fn run(&self, cx: &Context, after: Option<&str>) -> Option<String> {
        let mut entries = cx.host.scan_from(self.prefix, after, self.batch);
        for Stored { key, value, expires } in &entries {
            let Some((&format, rest)) = value.split_first() else { continue };
            let is_old = (1..=self.last_old_format).contains(&format);
            if is_old && (self.convert)(cx, OldValue { key, expires: *expires, format, rest }).is_err() {
                report_damage(cx.host, key);
                // Its bytes might read as something else in the new layout. Its key may still say whose alert it is.
                cx.host.put(key, &[], *expires);
            }
        }
        if entries.len() < self.batch as usize { None } else { entries.pop().map(|entry| entry.key) }
    }
}
