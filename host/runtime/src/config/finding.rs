//! What is wrong in the configuration or the documents, and where.

use std::fmt;
use std::path::{Path, PathBuf};

use mcx_syntax::text::one_line;
use serde::{Deserialize, Serialize};

/// A fault or a warning.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Finding {
    /// A fault refuses the whole site.
    pub fault: bool,
    /// The file or the folder.
    pub file: PathBuf,
    /// Counted from 1; 0 when no one line is the cause.
    pub line: u32,
    /// What is wrong.
    pub cause: String,
}

impl Finding {
    /// A fault.
    pub fn fault(file: &Path, line: u32, cause: impl fmt::Display) -> Self {
        Self { fault: true, file: file.to_owned(), line, cause: format!("{cause:#}") }
    }

    /// A warning about a file as a whole.
    pub fn warning(file: &Path, cause: impl fmt::Display) -> Self {
        Self { fault: false, ..Self::fault(file, 0, cause) }
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = if self.line == 0 { String::new() } else { format!(":{}", self.line) };
        let kind = if self.fault { "error" } else { "warning" };
        write!(formatter, "{}{line}: {kind}: {}", one_line(&self.file.to_string_lossy()), one_line(&self.cause))
    }
}

/// The error of a site that was refused. It displays as one line for each fault.
#[derive(Debug)]
pub struct Faults(pub Vec<Finding>);

impl Faults {
    /// The warnings, if none of the findings is a fault.
    pub fn unless_none(findings: Vec<Finding>) -> Result<Vec<Finding>, Self> {
        let (faults, warnings): (Vec<_>, _) = findings.into_iter().partition(|finding| finding.fault);
        if faults.is_empty() { Ok(warnings) } else { Err(Self(faults)) }
    }
}

impl fmt::Display for Faults {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0.iter().map(Finding::to_string).collect::<Vec<_>>().join("\n"))
    }
}

impl std::error::Error for Faults {}
