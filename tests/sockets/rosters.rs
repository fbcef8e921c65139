//! `mcx import` with rosters as people keep them. The tests of `mcx-roster` have the many spellings.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::SystemTime;

use rust_xlsxwriter::{Format, Workbook};

use crate::commands::lab;
use crate::prelude::*;

/// Whether it succeeds, and its standard error.
fn outcome(site: &Site, words: &str) -> (bool, String) {
    let output = mcx(site, words).output().unwrap();
    (output.status.success(), String::from_utf8(output.stderr).unwrap())
}

/// Every file and folder, and when it last changed.
fn snapshot(site: &Site) -> BTreeMap<PathBuf, SystemTime> {
    let entries = walkdir::WalkDir::new(site.path("")).into_iter().map(Result::unwrap);
    entries.map(|entry| (entry.path().to_owned(), entry.metadata().unwrap().modified().unwrap())).collect()
}

/// What a dry run prints before its last line. It must leave the site alone.
#[track_caller]
fn changes(site: &Site, words: &str) -> String {
    let before = snapshot(site);
    let output = succeeds(&mut mcx(site, &format!("import --dry-run {words}")));
    assert_eq!(snapshot(site), before);
    output.split_once("This was a dry run.").unwrap().0.replace("sip:", "").replace("@mc.example", "")
}

#[test]
fn a_workbook_and_its_csv_export_give_the_same_site() {
    let export = "North station,,\nTalkgroup,Name,Mobile\nFire,Ida Moss,07700 900201\n\
                  ,Raj Rao,+44 (0)7700 900202\nDivers,Una Fox,N/A\nTotal,3,\n";
    let mut book = Workbook::new();
    let sheet = book.add_worksheet();
    sheet.write_row_matrix(0, 0, export.lines().map(|line| line.split(','))).unwrap();
    sheet.merge_range(2, 0, 3, 0, "Fire", &Format::new()).unwrap().write(2, 2, 7_700_900_201_u64).unwrap();
    let site = Site::new().file("staff.xlsx", book.save_to_buffer().unwrap()).file("staff.csv", export);
    fails(&mut mcx(&site, "import staff.xlsx"), "staff.xlsx:3: error: row 3: identity: \"7700900201\" lacks its +");
    let warnings = "staff.xlsx:5: warning: row 5: identity: \"N/A\" is read as nothing\n\
                    staff.xlsx:6: warning: row 6: \"Total\" is a total, so the row is passed over\n";
    assert_eq!(outcome(&site, "import staff.xlsx --region GB"), (true, warnings.into()));
    assert!(["\"tel:+447700900201\"", "\"tel:+447700900202\""].iter().all(|it| site.read("mcx.toml").contains(it)));
    assert!(site.read("documents/staff/groups/fire@mc.example.xml").contains("sip:raj-rao@mc.example"));
    assert_eq!(changes(&site, "staff.csv --region GB"), "Nothing would change.\n");
}

#[test]
fn each_option_settles_the_doubt_that_names_it() {
    let site = Site::new();
    for (roster, option, change) in [
        ("user,phone\nida,2001", "--extension-domain pbx.example", "binding ida at 2001@pbx.example\n"),
        ("Wer\nida", "--column Wer=user", "user ida\n"),
        ("user,groups\nida,a\n,b", "--fill-down user", "membership ida in b\n"),
        ("user,groups\nida,a/b\nraj,a", "--slash split", "membership ida in b\n"),
        ("user,groups,phone\nJo Ng,a,+1\nJo Ng,b,+2", "--same-name-same-user", "binding jo-ng at tel:+2\n"),
    ] {
        site.write("staff.csv", roster);
        fails(&mut mcx(&site, "import staff.csv"), option.split(' ').next().unwrap());
        let changes = changes(&site, &format!("staff.csv {option}"));
        assert!(changes.contains(change), "{changes}");
    }
}

#[test]
fn a_dry_run_lists_what_the_import_then_changes() {
    let site = lab().file("other.csv", "user,groups\nzoe,divers\n");
    succeeds(&mut mcx(&site, "import other.csv"));
    site.write("roster.csv", "user,groups,contact,org\nann,fire;medics,192.0.2.1,A\nben,fire,,\ncy,fire,,\n");
    succeeds(&mut mcx(&site, "import roster.csv"));
    site.write("roster.csv", "user,groups,contact,org\nann,fire,192.0.2.2,\"<B&\"\"C>\"\ncy,fire,,\ndee,boat,,\n");
    let expected = r#"change user ann: organisation from "A" to "<B&\"C>"
remove user ben
add    user dee
add    group boat
remove group medics
remove membership ann in medics
remove membership ben in fire
add    membership dee in boat
change binding ann at ann: contact from "192.0.2.1" to "192.0.2.2"
remove binding ben at ben
add    binding dee at dee
It would add 1 user, 1 group, 1 membership, 1 binding.
It would change 1 user, 1 binding.
It would remove 1 user, 1 group, 2 memberships, 1 binding.
"#;
    assert_eq!(changes(&site, "roster.csv"), expected);
    succeeds(&mut mcx(&site, "import roster.csv"));
    assert_eq!(changes(&site, "roster.csv"), "Nothing would change.\n");
}

#[test]
fn a_dry_run_shows_the_edits_by_hand_that_an_import_would_undo() {
    let site = Site::new().file("staff.csv", "user,groups\nann,fire\n");
    succeeds(&mut mcx(&site, "import staff.csv"));
    site.edit("documents/staff/groups/fire@mc.example.xml", ">true<", ">false<");
    site.write("documents/staff/notes.txt", "mine");
    let changes = changes(&site, "staff.csv");
    assert!(changes.starts_with("change group fire: its documents differ"), "{changes}");
    assert!(changes.contains("remove file notes.txt\n"), "{changes}");
}

#[test]
fn a_dry_run_reports_the_faults_of_a_real_one() {
    let site = lab();
    for (roster, cause) in [
        ("user,phone,Notes\nann,4.4E+11,late\n", "has rounded"),
        ("user,groups\nalice,fire\n", "is already defined in"),
        ("user,identity\nann,sip:+15550001@ims.example\n", "is already bound to sip:alice@mc.example"),
    ] {
        site.write("staff.csv", roster);
        let before = snapshot(&site);
        let dry = outcome(&site, "import staff.csv --dry-run");
        assert!(!dry.0 && dry.1.contains(cause) && snapshot(&site) == before, "{dry:?}");
        assert_eq!(dry, outcome(&site, "import staff.csv"));
    }
}

#[test]
fn a_dry_run_finds_the_files_that_the_configuration_names() {
    let site = Site::new().file("staff.csv", "user\nann\n").file("admin.token", "a secret that is long enough");
    let services = site.read("mcx.toml");
    let absolute = site.path("elsewhere");
    for documents in ["", "documents = '../documents'", &format!("documents = '{}'", absolute.display())] {
        site.write("etc/mcx.toml", format!("{documents}\n{services}[admin]\ntoken-file = '../admin.token'\n"));
        assert!(changes(&site, "staff.csv --config etc/mcx.toml").starts_with("add    user ann\n"));
        succeeds(&mut mcx(&site, "import staff.csv --config etc/mcx.toml"));
        assert_eq!(changes(&site, "staff.csv --config etc/mcx.toml"), "Nothing would change.\n");
        std::fs::copy(site.path("staff.csv"), site.path("copy.csv")).unwrap();
        site.edit("copy.csv", "user\nann", "user,may-alert\nann,no");
        fails(&mut mcx(&site, "import copy.csv --dry-run --config etc/mcx.toml"), "is already defined");
    }
}

#[test]
fn a_damaged_workbook_gets_one_plain_error() {
    let sound = std::fs::read(repository("host/tools/roster/tests/reading/merged.xls")).unwrap();
    // The length of the record of merged ranges. The workbook library panics if it is 0.
    let length = memchr::memmem::find(&sound, b"\xe5\x00\x0a\x00").unwrap() + 2;
    let site = Site::new().file("staff.xls", [&sound[..length], b"\0", &sound[length + 1..]].concat());
    let (succeeded, error) = outcome(&site, "import staff.xls");
    assert!(!succeeded && error.lines().count() == 1, "{error}");
    assert!(error.starts_with("staff.xls: error: the workbook cannot be read"), "{error}");
}
