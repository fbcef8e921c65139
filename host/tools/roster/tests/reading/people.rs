//! Which rows are people, and which are the same person.

use crate::*;

#[test]
fn totals_and_notes_are_passed_over_with_a_warning() {
    for footer in [
        "Total,,",
        "TOTAL:,1,",
        ",Grand total,1",
        "Fire total,1",
        "Summe,,\"4,477E+11\"",
        "1 records",
        "Number of staff,1",
        "Printed on 1 May 2026",
        "Updated:,2026-05-01",
        "Page 1 of 2",
        "* on leave",
        "Source: the staff office",
        "user,groups,identity",
        "Vacant,Fire,",
        "N/A,Fire,-",
    ] {
        let file = format!("user,groups,identity\nann,fire,+447700900123\n{footer}\n");
        warns(&file, &["ann: fire tel:+447700900123"], "so the row is passed over");
        assert_eq!(Roster::read(file.as_bytes(), &options()).warnings[0].0, 3, "{footer}");
    }
}

#[test]
fn a_total_may_have_a_remark_beside_it() {
    warns("user,groups,Notes\nann,fire,total\nTotal,,so far\n", &["ann: fire"], "row 3: \"Total\" is a total");
}

#[test]
fn people_with_such_names_are_people() {
    let file = "user,groups\nTotal,fire\nSum Ting,\nNa,fire\nNil,fire\n7001,7\nuser1,group1\nPage,\n";
    let expected = ["7001: 7", "na: fire", "nil: fire", "page:", "sum-ting:", "total: fire", "user1: group1"];
    warns(file, &expected, "row 3: it has nothing but a name, and is read as the user sip:sum-ting@mc.example");
}

#[test]
fn a_placeholder_is_nothing() {
    for word in ["N/A", "n.a.", "None", "(none)", "TBD", "NULL", "?"] {
        let file = format!("user,groups,identity,aliases,alert-group\nann,{word},{word},{word},{word}\n");
        warns(file, &["ann:"], &format!("row 2: groups: {word:?} is read as nothing"));
    }
    assert_eq!(
        users("user,groups,identity\nann,—,-\nben,fire;n/a,\ncy,na@mc.example"),
        ["ann:", "ben: fire", "cy: na"]
    );
    stops("user,identity\nTBD,+447700900123\n", "row 2: user: \"TBD\" is nobody");
    stops("user,groups\nann,#N/A\n", "row 2: groups: \"#N/A\" is the error of a formula");
    stops("user,may-alert\nann,N/A\n", "row 2: may-alert: \"N/A\" is neither yes nor no");
}

#[test]
fn many_warnings_of_one_topic_are_counted() {
    let rows: String = (0..25).map(|row| format!("u{row},N/A\n")).collect();
    let (users, warnings) = read_with(format!("user,groups\n{rows}"), &options());
    assert_eq!((users.len(), warnings.lines().count()), (25, 11));
    assert!(warnings.ends_with("only 10 of 25 warnings of placeholders are shown\n"), "{warnings}");
}

#[test]
fn a_second_table_with_other_headings_is_not_read_as_people() {
    stops("user,groups\nann,fire\n\nTalkgroup,Name\nmedics,ben\n", "row 4: it starts a table with other headings");
}

#[test]
fn two_people_of_one_name_stop_the_import() {
    let same = with(|options| options.same_name_same_user = true);
    for (file, cause) in [
        ("user,groups,identity\nJo Ng,fire,+1\njo  ng,medics,+2\n", "row 3: \"jo  ng\" is on row 2 too, with another"),
        ("user,groups,identity\n王伟,fire,+1\n王伟,medics,+2\n", "and other groups"),
        ("user,Name,groups,identity\nJo Ng,Jo Ng,fire,+1\nJo Ng,Jo Ng,medics,+2\n", "and other groups"),
        ("Name,Group,Mobile\nJo Ng,fire,+1\nJo Ng,fire,+2\n", "give each a name of their own"),
        ("Name,Group,Staff no.\nJo Ng,fire,17\nJo Ng,medics,18\n", "where \"Staff no.\" is \"17\", not \"18\""),
    ] {
        stops(file, cause);
        assert_eq!(read_with(file, &same).0.len(), 1);
    }
}

#[test]
fn one_user_may_have_several_rows_and_devices() {
    let (first, second) = ("+447700900123", "+447700900124");
    let both = format!("jo-ng: fire medics tel:{first} tel:{second}");
    for file in [
        format!("user,groups,identity\njo-ng,fire,{first}\njo-ng,medics,{second}\n"),
        format!("Name,groups,identity\njo-ng@mc.example,fire,{first}\njo-ng@mc.example,medics,{second}\n"),
    ] {
        assert_eq!(read_with(file, &options()), (vec![both.clone()], String::new()));
    }
    assert_eq!(users(format!("Name,Group,Phone,Badge\nJo Ng,fire,{first},7\nJo Ng,medics,{second},7\n")), [&*both]);
    for groups in ["", "fire;medics"] {
        let file = format!("user,groups,identity\nJo Ng,fire;medics,{first}\nJo Ng,{groups},{second}\n");
        warns(file, &[&both], "the rows are read as one user's devices");
    }
    let rows = format!("Name,Group,Phone\nJo Ng,fire,{first}\nJo Ng,medics,{first}\nJo Ng,divers,\n");
    assert_eq!(users(rows), [format!("jo-ng: divers fire medics tel:{first}")]);
}

#[test]
fn a_name_that_comes_twice_with_nothing_to_tell_it_apart_gets_a_warning() {
    let (users, warnings) = read_with("Name,Group\nJohn Smith,Fire\nJohn Smith,Medics\n", &options());
    assert!(users.len() == 1 && warnings.contains("row 3: \"John Smith\" is on row 2 too"), "{warnings}");
}
