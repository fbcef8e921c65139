//! TOML as flat tables that remember their lines.

use mcx_syntax::text::Lines;
use toml::de::{DeTable, DeValue};

use crate::wit::{Setting, Table, Value};

/// A line and a cause.
pub(super) type Fault = (u32, String);

/// The keys outside any table come first, as a table with no name.
pub(super) fn parse(text: &str) -> Result<(Vec<Table>, Vec<Fault>), Fault> {
    let mut reader = Reader { lines: Lines::new(text), faults: Vec::new() };
    // The error's own display would quote the line, which may hold a password.
    let root = DeTable::parse(text).map_err(|error| {
        (error.span().map_or(0, |span| reader.lines.at(span.start)), format!("it is not TOML: {}", error.message()))
    })?;
    let mut tables = vec![Table { name: String::new(), line: 0, settings: Vec::new() }];
    for (key, value) in root.get_ref() {
        let elements = match value.get_ref() {
            DeValue::Table(_) => vec![value],
            DeValue::Array(array) if array.iter().all(|element| element.get_ref().is_table()) => array.iter().collect(),
            other => {
                reader.add(&mut tables[0].settings, key.get_ref().to_string(), key.span().start, other);
                continue;
            }
        };
        for element in elements {
            let mut settings = Vec::new();
            reader.add(&mut settings, String::new(), 0, element.get_ref());
            tables.push(Table {
                name: key.get_ref().to_string(),
                line: reader.lines.at(element.span().start),
                settings,
            });
        }
    }
    tables.sort_by_key(|table| table.line);
    Ok((tables, reader.faults))
}

struct Reader {
    lines: Lines,
    faults: Vec<Fault>,
}

impl Reader {
    fn add(&mut self, settings: &mut Vec<Setting>, key: String, offset: usize, value: &DeValue) {
        let line = self.lines.at(offset);
        let value = match value {
            DeValue::Table(table) => {
                for (name, value) in table {
                    let dot = if key.is_empty() { "" } else { "." };
                    self.add(settings, format!("{key}{dot}{}", name.get_ref()), name.span().start, value.get_ref());
                }
                return;
            }
            DeValue::String(text) => Some(Value::Text(text.to_string())),
            DeValue::Boolean(flag) => Some(Value::Flag(*flag)),
            DeValue::Integer(number) => i64::from_str_radix(number.as_str(), number.radix()).ok().map(Value::Integer),
            DeValue::Array(array) => array
                .iter()
                .map(|item| item.get_ref().as_str().map(str::to_owned))
                .collect::<Option<_>>()
                .map(Value::Texts),
            DeValue::Float(_) | DeValue::Datetime(_) => None,
        };
        match value {
            Some(value) => settings.push(Setting { key, line, value }),
            None => self
                .faults
                .push((line, format!("{key}: it must be text, a whole number, true, false or a list of texts"))),
        }
    }
}
