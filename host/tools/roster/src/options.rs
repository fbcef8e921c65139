//! What the caller settles, where a file cannot.

use std::str::FromStr;

use anyhow::{Context, Error, Result, bail, ensure};

use crate::{Column, Region};

/// How to read a roster. Messages name these by the flags of `mcx import`.
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// The site's domain, to which plain names belong.
    pub domain: Option<String>,
    /// The code page of a text file.
    pub encoding: Option<String>,
    /// The country of numbers that have no country code.
    pub region: Option<Region>,
    /// The domain in which a short number is a SIP user.
    pub extension_domain: Option<String>,
    /// The sheets to read. With none, it is the one visible sheet that holds a roster.
    pub sheets: Vec<String>,
    /// Meanings of columns, in place of what their headings say.
    pub columns: Vec<Assignment>,
    /// Without it, the sheet's layout decides.
    pub fill_down: Option<FillDown>,
    /// Without it, the other rows decide.
    pub slash: Option<Slash>,
    /// Rows with one name are one user, whatever else they say.
    pub same_name_same_user: bool,
}

/// `HEADING=MEANING`.
#[derive(Clone, Debug)]
pub struct Assignment {
    pub(crate) heading: String,
    pub(crate) column: Column,
}

impl FromStr for Assignment {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (heading, column) = text.rsplit_once('=').context("write it as HEADING=MEANING, such as Staff=user")?;
        Ok(Self { heading: heading.trim().to_owned(), column: column.parse()? })
    }
}

/// The columns in which an empty cell repeats the one above: `none`, or names with commas between.
#[derive(Clone, Debug)]
pub struct FillDown(pub(crate) Vec<Column>);

impl FromStr for FillDown {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let column = |name: &str| {
            let column = name.parse()?;
            ensure!(!matches!(column, Column::Member | Column::Ignore), "{name:?} cannot be filled down");
            Ok(column)
        };
        if text == "none" { Ok(Self(Vec::new())) } else { text.split(',').map(column).collect::<Result<_>>().map(Self) }
    }
}

/// What a slash in a list of groups means.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Slash {
    /// It stands between two groups.
    Split,
    /// It is part of a name.
    Keep,
}

impl FromStr for Slash {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text {
            "split" => Ok(Self::Split),
            "keep" => Ok(Self::Keep),
            _ => bail!("use split or keep"),
        }
    }
}
