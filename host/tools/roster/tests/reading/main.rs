//! Rosters as people keep them, and what each must give.

mod columns;
mod lists;
mod numbers;
mod people;
mod text;
mod workbooks;

use mcx_roster::{Options, Roster};

fn options() -> Options {
    Options { domain: Some("mc.example".into()), ..Options::default() }
}

fn with(change: impl FnOnce(&mut Options)) -> Options {
    let mut options = options();
    change(&mut options);
    options
}

fn remarks(remarks: &[(u32, String)]) -> String {
    remarks.iter().map(|(_, text)| format!("{text}\n")).collect()
}

/// A line for each user, as `ann: fire medics tel:+1`, and the warnings.
#[track_caller]
fn read_with(file: impl AsRef<[u8]>, options: &Options) -> (Vec<String>, String) {
    let roster = Roster::read(file.as_ref(), options);
    assert_eq!(remarks(&roster.faults), "");
    let lines = roster.users.iter().map(|(id, user)| {
        let rest = user.groups.iter().chain(user.identities.keys()).chain(&user.aliases);
        let rest: String = rest.map(|uri| format!(" {uri}")).collect();
        format!("{id}:{rest}").replace("sip:", "").replace("@mc.example", "")
    });
    (lines.collect(), remarks(&roster.warnings))
}

#[track_caller]
fn users(file: impl AsRef<[u8]>) -> Vec<String> {
    read_with(file, &options()).0
}

/// It gives these users, and a warning with this text.
#[track_caller]
fn warns(file: impl AsRef<[u8]>, expected: &[&str], warning: &str) {
    let (users, warnings) = read_with(file, &options());
    assert_eq!(users, expected);
    assert!(warnings.contains(warning), "{warnings}");
}

#[track_caller]
fn stops_with(file: impl AsRef<[u8]>, options: &Options, cause: &str) {
    let roster = Roster::read(file.as_ref(), options);
    assert!(remarks(&roster.faults).contains(cause), "no {cause:?} in {roster:?}");
}

#[track_caller]
fn stops(file: impl AsRef<[u8]>, cause: &str) {
    stops_with(file, &options(), cause);
}
