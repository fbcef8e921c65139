//! The ports that a page names, and the free ones that stand for them.

use std::collections::BTreeMap;
use std::path::Path;

use crate::prelude::*;

const HOST: &str = "127.0.0.1:";

/// From the page's port to the real one.
#[derive(Default)]
pub(super) struct Ports(pub(super) BTreeMap<u16, u16>);

fn replace(text: &str, mut change: impl FnMut(u16) -> u16) -> String {
    let mut pieces = text.split(HOST);
    let mut changed = pieces.next().unwrap().to_owned();
    for piece in pieces {
        let rest = piece.trim_start_matches(|it: char| it.is_ascii_digit());
        match piece[..piece.len() - rest.len()].parse() {
            Ok(port @ 1000..) => changed += &format!("{HOST}{}{rest}", change(port)),
            _ => changed.extend([HOST, piece]),
        }
    }
    changed
}

impl Ports {
    /// A port that is real already stays, so a file can be mapped again.
    pub(super) fn real(&mut self, text: &str) -> String {
        replace(text, |port| {
            if self.0.values().any(|real| *real == port) { port } else { *self.0.entry(port).or_insert_with(free_port) }
        })
    }

    pub(super) fn shown(&self, text: &str) -> String {
        replace(text, |port| self.0.iter().find(|(_, real)| **real == port).map_or(port, |(shown, _)| *shown))
    }

    /// Maps the files in which `mcx init` writes ports.
    pub(super) fn map_sites(&mut self, folder: &Path) {
        for entry in walkdir::WalkDir::new(folder).into_iter().flatten() {
            if ["mcx.toml", "roster.csv"].iter().any(|name| entry.file_name() == *name)
                && let Ok(text) = std::fs::read_to_string(entry.path())
                && let mapped = self.real(&text)
                && mapped != text
            {
                std::fs::write(entry.path(), mapped).unwrap();
            }
        }
    }
}
