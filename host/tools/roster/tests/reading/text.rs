//! Text files.

use crate::*;

#[test]
fn titles_and_quoting_do_not_change_a_roster() {
    for file in [
        "Staff\n\nName,Groups\nAnn Lee,\"fire,medics\"\n",
        "Name:,North station,Team:,Red\nName,Groups\nAnn Lee,fire|medics\n",
        "Name, Groups\n \"Ann Lee\", \"fire, medics\"\n",
        "Name,Groups\nAnn Lee\0\0,fire;medics\n\u{1a}",
        "sep=;\n;No.;Name;Groups\n;1;Ann Lee;fire,medics\n;2;;\n",
        "Name\tGroups\nAnn\u{a0}Lee\u{200e}\t\"fire\nmedics\"",
    ] {
        assert_eq!(users(file), ["ann-lee: fire medics"], "{file}");
    }
}

#[test]
fn a_file_that_is_not_whole_says_why() {
    stops("user,notes\nann,\"soon\nben,\n", "row 2: a closing quote is missing");
    stops("user,groups\nann,fire,medics\n", "row 2: it has more cells than there are headings");
    stops("user,organisation\nann,a\u{1b}b\n", "\"a\\u{1b}b\" has a control character");
    stops("user\n\u{1b}[32mann\n", "row 2: user: \"\\u{1b}[32mann\" has a control character");
    stops("user\n<b>ann</b>\n", "has markup");
    stops("<html><table><tr><td>user", "it is neither CSV nor a workbook");
    stops("user,groups\n", "it lists no user");
    stops("", "it is empty");
}
