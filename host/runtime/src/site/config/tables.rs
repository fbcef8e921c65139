//! TOML as flat tables that remember their lines.

use mcx_syntax::text::Lines;
use toml::de::{DeTable, DeValue};

use crate::wit::{Setting, Table, Value};

/// A line and a cause.
pub(super) type Fault = (u32, String);

/// The keys outside any table come first, as a table with no name.
/// Unless it `wants_bindings`, it may leave those out.
pub(super) fn parse(text: &str, wants_bindings: bool) -> Result<(Vec<Table>, Vec<Fault>), Fault> {
    parse_in_pieces(text, wants_bindings).map_or_else(|| parse_from(text, 1), |tables| Ok((tables, Vec::new())))
}

/// The parser takes 2 KB for each table, and a large site has a binding for each user. So those are read one by one.
/// None if the text has a fault, or might read otherwise as a whole.
fn parse_in_pieces(text: &str, wants_bindings: bool) -> Option<Vec<Table>> {
    const HEADER: &str = "[[binding]]";
    if text.contains("\"\"\"") || text.contains("'''") {
        return None;
    }
    let sound = |text: &str, line| parse_from(text, line).ok().filter(|(_, faults)| faults.is_empty());
    let (mut bindings, mut rest) = (Vec::new(), String::new());
    let mut lines = text.split_inclusive('\n').zip(1..).peekable();
    while let Some((line, number)) = lines.next() {
        if !line.starts_with(HEADER) {
            rest.push_str(line);
            continue;
        }
        let mut piece = line.to_owned();
        // Blank lines keep the numbers of the others.
        rest.push('\n');
        while let Some((line, _)) = lines.next_if(|(line, _)| !line.trim_start().starts_with('[')) {
            piece.push_str(line);
            rest.push('\n');
        }
        if wants_bindings {
            bindings.extend(sound(&piece, number)?.0.pop());
        }
    }
    let (mut tables, _) = sound(&rest, 1)?;
    if !bindings.is_empty() && DeTable::parse(&rest).ok()?.get_ref().keys().any(|key| key.get_ref() == "binding") {
        return None;
    }
    bindings.append(&mut tables);
    bindings.sort_by_key(|table| table.line);
    Some(bindings)
}

fn parse_from(text: &str, first_line: u32) -> Result<(Vec<Table>, Vec<Fault>), Fault> {
    let mut reader = Reader { lines: Lines::new(text), first_line, faults: Vec::new() };
    // The error's own display would quote the line, which may hold a password.
    let root = DeTable::parse(text).map_err(|error| {
        (error.span().map_or(0, |span| reader.line_at(span.start)), format!("it is not TOML: {}", error.message()))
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
            settings.shrink_to_fit();
            tables.push(Table {
                name: key.get_ref().to_string(),
                line: reader.line_at(element.span().start),
                settings,
            });
        }
    }
    tables.sort_by_key(|table| table.line);
    Ok((tables, reader.faults))
}

struct Reader {
    lines: Lines,
    first_line: u32,
    faults: Vec<Fault>,
}

impl Reader {
    fn line_at(&self, offset: usize) -> u32 {
        (self.first_line - 1).saturating_add(self.lines.at(offset))
    }

    fn add(&mut self, settings: &mut Vec<Setting>, key: String, offset: usize, value: &DeValue) {
        let line = self.line_at(offset);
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

#[test]
fn reading_in_pieces_changes_nothing() {
    let binding = "[[binding]] # one\r\nuser = \"sip:a@b\"\r\n\r\n";
    let usual =
        format!("store = \"x\"\n{binding}[sip]\ntrusted = [\n\"::1\",\n]\n{binding}{binding}[sip.tls]\nkey = \"k\"");
    assert!(parse_in_pieces(&usual, true).is_some());
    for text in [
        usual,
        format!("{binding}[binding.more]\nkey = 1"),
        format!("binding = 1\n{binding}"),
        format!("{binding}[[ binding ]]\nuser = 2\n{binding}"),
        format!("note = '''\n{binding}[sip]\n'''"),
        format!("list = [\n{binding}]"),
        format!("{binding}{binding}weight = 1.5\nuser = 2"),
        format!("{binding}{binding}weight = 1.5"),
    ] {
        assert_eq!(parse(&text, true), parse_from(&text, 1), "{text}");
    }
}
