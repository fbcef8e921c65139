//! Reads `mcx.toml` table by table into serde structs. Each fault has its line, and quotes no value by itself.

mod deserializer;
mod sections;
mod table;
mod values;

use anyhow::Result;
use mcx_syntax::text::Lines;
use toml::de::{DeTable, DeValue};

use sections::{Section, line_breaks, sections};
pub use table::{Fault, Table};
pub use values::Number;

/// A large site has one of these tables for each user. The parser takes 2 KB for a table, so each is parsed alone.
pub const BINDING: &str = "binding";

/// The text of a configuration. Its methods choose keys and tables by their top-level names.
pub struct Document<'a>(Vec<Section<'a>>);

impl<'a> Document<'a> {
    /// It parses nothing yet.
    pub fn new(text: &'a str) -> Self {
        Self(sections(text))
    }

    /// The text with all but the wanted keys and tables blanked, so that each keeps its line.
    pub fn only(&self, is_wanted: impl Fn(&str) -> bool) -> String {
        let mut text = String::new();
        let mut blank_lines = 0;
        for section in &self.0 {
            if is_wanted(&section.name) {
                text.extend(std::iter::repeat_n('\n', blank_lines as usize));
                text.push_str(section.text);
                blank_lines = 0;
            } else {
                blank_lines += line_breaks(section.text);
            }
        }
        text
    }

    /// Passes each table to `read`, in the file's order but with the bindings last, and gives the faults by line.
    /// An error of `read` is a fault of the table, unless one of its keys has a fault that may be the cause.
    ///
    /// The error is for a text that is not TOML.
    pub fn read(
        &self,
        wants_bindings: bool,
        mut read: impl FnMut(&mut Table) -> Result<()>,
    ) -> Result<Vec<Fault>, Fault> {
        let mut faults = read_piece(&self.only(|name| name != BINDING), 0, &mut read)?;
        let mut lines_before = 0;
        for (index, section) in self.0.iter().enumerate() {
            if section.name == BINDING && wants_bindings {
                faults.extend(read_piece(section.text, lines_before, &mut read)?);
            } else if section.name == BINDING && index + 1 == self.0.len() {
                // A bracket or a quote that is left open would have taken in all the later tables.
                read_piece(section.text, lines_before, &mut |_| Ok(()))?;
            }
            lines_before += line_breaks(section.text);
        }
        faults.sort_by_key(|fault| fault.line);
        Ok(faults)
    }
}

fn read_piece(
    text: &str,
    lines_before: u32,
    read: &mut dyn FnMut(&mut Table) -> Result<()>,
) -> Result<Vec<Fault>, Fault> {
    let lines = Lines::new(text);
    let line_at = |offset| lines_before.saturating_add(lines.at(offset));
    // The error's own display would quote the line, which may hold a password.
    let root = DeTable::parse(text).map_err(|error| Fault {
        line: error.span().map_or(0, |span| line_at(span.start)),
        cause: format!("it is not TOML: {}", error.message()),
    })?;
    let mut faults = Vec::new();
    for (offset, name, content) in tables(root.into_inner()) {
        let line = line_at(offset);
        let mut table = Table { name: &name, line, content, line_at: &line_at, faults: Vec::new() };
        match read(&mut table) {
            Err(error) if table.is_sound() => faults.push(Fault { line, cause: format!("[{name}]: {error:#}") }),
            _ => faults.append(&mut table.faults),
        }
    }
    Ok(faults)
}

/// The offset, name and content of each, in the file's order. The keys outside any table come first, with no name.
fn tables(root: DeTable<'_>) -> Vec<(usize, String, DeValue<'_>)> {
    let mut tables = Vec::new();
    let mut outside = DeTable::new();
    for (name, value) in root {
        let span = value.span();
        match value.into_inner() {
            table @ DeValue::Table(_) => tables.push((span.start, name.get_ref().to_string(), table)),
            DeValue::Array(items) if items.iter().all(|item| item.get_ref().is_table()) => {
                for item in items {
                    tables.push((item.span().start, name.get_ref().to_string(), item.into_inner()));
                }
            }
            other => {
                outside.insert(name, toml::Spanned::new(span, other));
            }
        }
    }
    tables.sort_by_key(|(offset, ..)| *offset);
    if !outside.is_empty() {
        tables.insert(0, (0, String::new(), DeValue::Table(outside)));
    }
    tables
}
