//! Values that are checked as they are read.

use serde::de::Error;
use serde::{Deserialize, Deserializer};

/// A whole number from `LEAST` to `MOST`.
pub struct Number<const LEAST: u64, const MOST: u64 = { u64::MAX }>(pub u64);

impl<'de, const LEAST: u64, const MOST: u64> Deserialize<'de> for Number<LEAST, MOST> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match u64::deserialize(deserializer) {
            Ok(number) if (LEAST..=MOST).contains(&number) => Ok(Self(number)),
            _ if MOST == u64::MAX => Err(Error::custom(format!("it must be a number, {LEAST} or more"))),
            _ => Err(Error::custom(format!("it must be a number from {LEAST} to {MOST}"))),
        }
    }
}

impl<const LEAST: u64, const MOST: u64> Number<LEAST, MOST> {
    /// For `#[serde(deserialize_with)]`, on a field of any integer type.
    pub fn read<'de, D: Deserializer<'de>, T: TryFrom<u64>>(deserializer: D) -> Result<T, D::Error> {
        T::try_from(Self::deserialize(deserializer)?.0).map_err(|_| Error::custom("it is too large for this machine"))
    }
}

/// `Name(Type) = parse;` defines a type that is read from text, by a function from `&str` to `Result<Type>`.
#[macro_export]
macro_rules! parsed_text {
    ($($name:ident($inner:ty) = $parse:expr;)*) => {$(
        struct $name($inner);

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                let text = <String as serde::Deserialize>::deserialize(deserializer)?;
                $parse(&text).map(Self).map_err(serde::de::Error::custom)
            }
        }
    )*};
}
