//! Gives parsed TOML to serde. The `toml` crate's own deserializer would quote a wrong value, which may be a password.

use std::fmt::Display;

use serde::de::value::SeqDeserializer;
use serde::de::{self, DeserializeSeed, Expected, IntoDeserializer, MapAccess, Unexpected, Visitor};
use toml::Spanned;
use toml::de::{DeString, DeValue};

#[derive(Debug, thiserror::Error)]
#[error("{cause}")]
pub(crate) struct Error {
    /// The key at fault, such as `["tls", "key"]`. It is empty if the table as a whole is.
    pub(crate) path: Vec<String>,
    cause: String,
}

impl Error {
    fn must_be(expected: impl Display) -> Self {
        de::Error::custom(format!("it must be {expected}"))
    }

    fn under(mut self, key: &str) -> Self {
        self.path.insert(0, key.to_owned());
        self
    }
}

impl de::Error for Error {
    fn custom<T: Display>(cause: T) -> Self {
        Self { path: Vec::new(), cause: format!("{cause:#}") }
    }

    fn invalid_type(_: Unexpected, expected: &dyn Expected) -> Self {
        Self::must_be(expected)
    }

    fn invalid_value(_: Unexpected, expected: &dyn Expected) -> Self {
        Self::must_be(expected)
    }

    fn unknown_variant(_: &str, words: &'static [&'static str]) -> Self {
        Self::must_be(format!("\"{}\"", words.join("\" or \"")))
    }

    fn unknown_field(_: &str, keys: &'static [&'static str]) -> Self {
        Self::custom(format!("there is no such key; use one of {}", keys.join(", ")))
    }

    fn missing_field(key: &'static str) -> Self {
        Self::custom(format!("{key} is missing"))
    }
}

pub(crate) struct Value<'a, 'de>(pub(crate) &'a DeValue<'de>);

type Names = &'static [&'static str];

impl<'de> de::Deserializer<'de> for Value<'_, 'de> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.0 {
            DeValue::String(text) => visitor.visit_str(text),
            DeValue::Boolean(flag) => visitor.visit_bool(*flag),
            DeValue::Integer(number) => {
                visitor.visit_i64(i64::from_str_radix(number.as_str(), number.radix()).map_err(de::Error::custom)?)
            }
            DeValue::Array(items) => {
                visitor.visit_seq(SeqDeserializer::new(items.iter().map(|it| Value(it.get_ref()))))
            }
            DeValue::Table(keys) => visitor.visit_map(Entries { rest: keys.iter(), current: None }),
            DeValue::Float(_) | DeValue::Datetime(_) => Err(Error::must_be(&visitor as &dyn Expected)),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_some(self)
    }

    /// One value counts as a list of one.
    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        if self.0.is_array() {
            self.deserialize_any(visitor)
        } else {
            visitor.visit_seq(SeqDeserializer::new([self].into_iter()))
        }
    }

    fn deserialize_enum<V: Visitor<'de>>(self, _: &str, _: Names, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_enum(self.0.as_str().unwrap_or_default().into_deserializer())
    }

    /// A struct within another names what it must be by `#[serde(expecting)]`.
    fn deserialize_struct<V: Visitor<'de>>(self, _: &str, _: Names, visitor: V) -> Result<V::Value, Error> {
        if self.0.is_table() { self.deserialize_any(visitor) } else { Err(Error::must_be(&visitor as &dyn Expected)) }
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_str(self.0.as_str().ok_or_else(|| Error::must_be("text, in quotes"))?)
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_bool(self.0.as_bool().ok_or_else(|| Error::must_be("true or false"))?)
    }

    serde::forward_to_deserialize_any! {
        u8 u16 u32 u64 i8 i16 i32 i64 f32 f64 char str bytes byte_buf map unit unit_struct newtype_struct tuple
        tuple_struct identifier ignored_any
    }
}

impl<'de> IntoDeserializer<'de, Error> for Value<'_, 'de> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

/// The keys of a table. It adds each one's name to its errors.
struct Entries<'a, 'de> {
    rest: toml::map::Iter<'a, Spanned<DeString<'de>>, Spanned<DeValue<'de>>>,
    current: Option<(&'a str, &'a DeValue<'de>)>,
}

impl<'de> MapAccess<'de> for Entries<'_, 'de> {
    type Error = Error;

    fn next_key_seed<K: DeserializeSeed<'de>>(&mut self, seed: K) -> Result<Option<K::Value>, Error> {
        self.current = self.rest.next().map(|(key, value)| (&**key.get_ref(), value.get_ref()));
        let Some((key, _)) = self.current else { return Ok(None) };
        seed.deserialize(key.into_deserializer()).map(Some).map_err(|error: Error| error.under(key))
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value, Error> {
        let (key, value) = self.current.expect("serde asks for a key before its value");
        seed.deserialize(Value(value)).map_err(|error| error.under(key))
    }
}
