//! The reference pages leave out no command and no refusal.

use std::collections::BTreeSet;

use super::example::examples;
use super::markdown::{Page, files};
use crate::prelude::*;

/// The functions whose argument is the text of a Warning header.
const REFUSING_CALLS: [&str; 3] = ["::refusal(", "unavailable(", "response.because("];

/// The commands under these words that `--help` shows, and that have no subcommands themselves.
fn commands(site: &Site, words: &str) -> Vec<String> {
    let help = succeeds(&mut mcx(site, &format!("{words} --help")));
    let list = help.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    let names = list.filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    let names = names.filter(|name| !["", "help"].contains(name));
    let below: Vec<_> = names.flat_map(|name| commands(site, format!("{words} {name}").trim())).collect();
    if below.is_empty() { vec![words.to_owned()] } else { below }
}

#[test]
fn every_visible_command_has_an_example() {
    let examples = examples(&Page::read("docs/commands.md")).unwrap();
    let has_example = |command: &String| {
        let wanted: Vec<_> = ["mcx"].into_iter().chain(command.split(' ')).collect();
        examples.iter().filter(|example| !example.must_fail()).any(|example| {
            let mut words = example.words();
            // `mcx client` is written with its user before the subcommand.
            if words.get(2) == Some(&"--user") && words.len() > 4 {
                words.drain(2..4);
            }
            words.starts_with(&wanted)
        })
    };
    let mut commands = commands(&Site::new(), "");
    assert!(commands.len() > 30);
    commands.retain(|command| !has_example(command));
    assert!(commands.is_empty(), "docs/commands.md has no example of {commands:?}");
}

/// The code that answers SIP, without its unit tests.
fn sources() -> Vec<String> {
    let names =
        ["plugin", "host/runtime", "host/sip", "host/edge", "host/kamailio"].map(|folder| files(folder, "rs")).concat();
    let read = |name: &String| std::fs::read_to_string(repository(name)).unwrap();
    let code = |text: String| text.split("#[cfg(test)]").next().unwrap().to_owned();
    names.iter().filter(|name| name.contains("/src/")).map(read).map(code).collect()
}

fn rows() -> Vec<String> {
    Page::read("docs/warnings.md").prose.into_iter().map(|(_, line)| line).filter(|it| it.starts_with('|')).collect()
}

#[test]
fn every_numbered_warning_has_a_row() {
    // The statuses in the hosts' own texts begin at 400, and 399 is the code of the header itself.
    let is_code = |code: &str| code.len() == 3 && code.parse().is_ok_and(|code: u16| (100..399).contains(&code));
    let mut warnings = BTreeSet::new();
    for source in sources() {
        let texts = source.split('"').skip(1).filter(|text| {
            text.split_once(' ').is_some_and(|(code, rest)| is_code(code) && code != "200" && !rest.contains('\n'))
        });
        warnings.extend(texts.map(str::to_owned));
        // A number that only one service gives stands beside its text's name.
        let codes = source.split(", warning::").filter_map(|before| before.rsplit(' ').next());
        warnings.extend(codes.filter(|code| is_code(code)).map(|code| format!("{code} ")));
    }
    assert!(warnings.len() >= 14, "{warnings:?}");
    let rows = rows();
    warnings.retain(|warning| !rows.iter().any(|row| row.starts_with(&format!("| `{warning}"))));
    assert!(warnings.is_empty(), "docs/warnings.md has no row for {warnings:?}");
}

#[test]
fn every_refusal_that_spells_out_its_text_has_a_row() {
    let mut texts = BTreeSet::new();
    for source in sources() {
        for call in REFUSING_CALLS.iter().flat_map(|name| source.split(name).skip(1)) {
            let argument = call.trim_start_matches(|it: char| it.is_ascii_digit() || it.is_whitespace() || it == ',');
            let text = argument.trim_start_matches("format!(").strip_prefix('"').and_then(|it| it.split('"').next());
            texts.extend(text.map(str::to_owned));
        }
    }
    assert!(texts.len() > 50, "{texts:?}");
    let rows = rows();
    // The page has a word of its own for each `{value}`.
    texts.retain(|text| !rows.iter().any(|row| text.split(['{', '}']).step_by(2).all(|piece| row.contains(piece))));
    assert!(texts.is_empty(), "docs/warnings.md has no row for {texts:#?}");
}
