//! One table, and the faults that are found in it.

use anyhow::Result;
use serde::de::DeserializeOwned;
use toml::de::DeValue;

use crate::deserializer::Value;

/// The table is read again after each fault, so their number has a limit.
const MOST_FAULTS: usize = 100;

/// Something wrong in the file.
#[derive(Debug, PartialEq)]
pub struct Fault {
    /// Counted from 1.
    pub line: u32,
    /// It begins with the key or the table.
    pub cause: String,
}

/// A table, or one element of an array of tables.
pub struct Table<'a> {
    /// Empty for the keys that stand outside any table.
    pub name: &'a str,
    /// That of its header.
    pub line: u32,
    pub(crate) content: DeValue<'a>,
    pub(crate) line_at: &'a dyn Fn(usize) -> u32,
    pub(crate) faults: Vec<Fault>,
}

impl Table<'_> {
    /// Its keys as a struct, which should deny unknown fields. A faulty key is noted, and then counts as absent.
    pub fn read<T: DeserializeOwned>(&mut self) -> Result<T> {
        loop {
            match T::deserialize(Value(&self.content)) {
                Ok(keys) => return Ok(keys),
                Err(error) if error.path.is_empty() || self.faults.len() >= MOST_FAULTS => return Err(error.into()),
                Err(error) => {
                    self.note_fault(&error.path, &error);
                    remove(&mut self.content, &error.path);
                }
            }
        }
    }

    /// Notes an error as a fault of this key, such as "tls.key". It is for checks that need more than the value.
    pub fn check<T>(&mut self, key: &str, result: Result<T>) -> Option<T> {
        if let Err(error) = &result {
            self.note_fault(&key.split('.').map(str::to_owned).collect::<Vec<_>>(), error);
        }
        result.ok()
    }

    /// Takes out a key that is `false`, and says whether it was. It is for a table that can be turned off so.
    pub fn take_if_false(&mut self, key: &str) -> bool {
        let is_false = self.content.get(key).and_then(|value| value.get_ref().as_bool()) == Some(false);
        if is_false {
            remove(&mut self.content, &[key.to_owned()]);
        }
        is_false
    }

    /// Whether no fault has been noted in it.
    pub fn is_sound(&self) -> bool {
        self.faults.is_empty()
    }

    /// Each key whose value is text, with that text.
    pub fn texts(&self) -> impl Iterator<Item = (&str, &str)> {
        let keys = self.content.as_table().into_iter().flatten();
        keys.filter_map(|(key, value)| Some((&**key.get_ref(), value.get_ref().as_str()?)))
    }

    fn note_fault(&mut self, path: &[String], cause: &dyn std::fmt::Display) {
        let mut line = self.line;
        let mut value = &self.content;
        for name in path {
            if let Some((key, inner)) = value.as_table().and_then(|keys| keys.get_key_value(name.as_str())) {
                line = (self.line_at)(key.span().start);
                value = inner.get_ref();
            }
        }
        let dot = if self.name.is_empty() { "" } else { "." };
        self.faults.push(Fault { line, cause: format!("{}{dot}{}: {cause:#}", self.name, path.join(".")) });
    }
}

fn remove(table: &mut DeValue, path: &[String]) {
    let (DeValue::Table(keys), [name, rest @ ..]) = (table, path) else { return };
    match keys.get_mut(name.as_str()) {
        Some(inner) if !rest.is_empty() => remove(inner.get_mut(), rest),
        _ => {
            keys.remove(name.as_str());
        }
    }
}
