//! The component's tables, as far as commands need to look things up in them.

use mcx_settings::{BINDING, Document};

use super::Config;

/// One of the component's tables. Only the component checks it.
#[derive(Clone)]
pub struct Table {
    /// Such as "partner".
    pub name: String,
    /// That of its header.
    pub line: u32,
    texts: Vec<(String, String)>,
}

impl Table {
    pub(super) fn of(table: &mcx_settings::Table) -> Self {
        let texts = table.texts().map(|(key, text)| (key.to_owned(), text.to_owned())).collect();
        Self { name: table.name.to_owned(), line: table.line, texts }
    }

    /// The value of a key, if it is text.
    pub fn text(&self, key: &str) -> Option<&str> {
        self.texts.iter().find(|(name, _)| name == key).map(|(_, text)| text.as_str())
    }
}

impl Config {
    /// The `[[binding]]` tables. Each call parses them anew.
    pub fn bindings(&self) -> Vec<Table> {
        let mut bindings = Vec::new();
        // The text was found to be TOML when it was loaded.
        let _ = Document::new(&self.settings).read(true, |table| {
            if table.name == BINDING {
                bindings.push(Table::of(table));
            }
            Ok(())
        });
        bindings
    }
}
