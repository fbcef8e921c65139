//! Headings, and columns of groups.

use mcx_roster::Kind;

use crate::*;

fn assigning(assignments: &[&str]) -> Options {
    with(|options| options.columns = assignments.iter().map(|text| text.parse().unwrap()).collect())
}

#[test]
fn the_usual_headings_are_understood() {
    for headings in [
        "Name,Talkgroup,MSISDN,Call sign",
        "Full name,Talk group(s),Mobile no.,Callsigns",
        "Staff member,Team,Phone number (work),Functional alias",
        "Name:,Group name:,Tel.:,Call-sign:",
        "Benutzer,Sprechgruppe,Handy,Funkrufname",
        "Nom,Équipe,Téléphone,Indicatif",
    ] {
        let read = read_with(format!("{headings}\nAnn Lee,Fire,+447700900123,Engine 1\n"), &options());
        assert_eq!(read, (vec!["ann-lee: fire tel:+447700900123 engine-1".into()], String::new()), "{headings}");
    }
}

#[test]
fn the_parts_of_a_name_are_joined() {
    for file in [
        "Surname,First name\nLee,Ann",
        "Name,Vorname\nLee,Ann",
        "Name,Surname\nAnn,Lee",
        "Name,First name\nAnn Lee,Ann",
    ] {
        assert_eq!(users(file), ["ann-lee:"], "{file}");
    }
}

#[test]
fn a_proper_heading_outranks_a_usual_one_so_that_ids_stay() {
    let file = "Name,user,Team,groups,Mobile,identity\nAnn Lee,al,Red,fire,+447700900123,al@ims.example\n";
    warns(
        file,
        &["al: fire al@ims.example"],
        "column \"Name\" is ignored\ncolumn \"Team\" is ignored\ncolumn \"Mobile\"",
    );
    warns("ID,User\n7,ann\n", &["7:"], "row 2: user: \"7\" is read, and \"ann\" is ignored");
    assert_eq!(read_with("ID,User\n7,ann\n", &assigning(&["user=user"])).0, ["ann:"]);
}

#[test]
fn any_column_can_be_given_its_meaning() {
    let file = "Wer,Wo,Team\nann,fire,red\n";
    stops(file, "row 1 has [\"Wer\", \"Wo\", \"Team\"]; add headings, or name the column with --column");
    let read = read_with(file, &assigning(&["wer=user", "Wo=groups", "Team=ignore"]));
    assert_eq!(read, (vec!["ann: fire".into()], String::new()));
    stops_with(file, &assigning(&["Wer=user", "Was=groups"]), "--column names \"Was\", which is no heading");
}

#[test]
fn a_column_of_marks_is_a_group() {
    let expected = ["ann: fire-north", "ben: fire-north medics"];
    for (yes, no) in [("x", ""), ("X", "-"), ("✓", ""), ("Yes", "No"), ("1", "0"), ("TRUE", "FALSE"), ("ja", "nein")]
    {
        let file =
            format!("No.,Name,Fire North,Medics,Active\n1,Ann,{yes},{no},{yes}\n2,Ben,{yes},{yes},{yes}\n,Total,2,1,");
        warns(file, &expected, "these columns are read as groups: \"Fire North\", \"Medics\"\n");
    }
    assert_eq!(users("Name,Talkgroups,\n,Fire North,Medics\nAnn,x,\nBen,x,x\n"), expected);
    assert_eq!(users("Name,Group 1,Group 2\nAnn,Fire North,\nBen,Medics,Fire North\n"), expected);
    assert_eq!(users("Name,Team 1,Team 2\nAnn,x,\nBen,,x\n"), ["ann: team-1", "ben: team-2"]);
    stops("user,Medics\nann,x\nben,x\ncy,soon\n", "row 4: column \"Medics\": \"soon\" is neither yes nor no");
}

#[test]
fn marks_that_may_mean_anything_are_a_group_only_on_request() {
    let advice = "column \"Driver\" is ignored; if it is a group, give --column \"Driver=member\"";
    warns("user,Driver\nann,yes\n", &["ann:"], advice);
    warns("user,groups,Driver\nann,fire,x\n", &["ann: fire"], advice);
    assert_eq!(read_with("user,groups,Driver\nann,fire,x\n", &assigning(&["Driver=member"])).0, ["ann: driver fire"]);
}

#[test]
fn a_group_that_is_written_once_on_the_left_holds_for_its_block() {
    let expected = ["ann: fire", "ben: fire", "cy: medics"];
    let file = "groups,user\nFire,ann\n,ben\nMedics,cy\n";
    warns(file, &expected, "row 3: empty cells under \"groups\" are read as merged with the one above");
    assert_eq!(users("groups,user\nFire,\n,ann\n,ben\nMedics,\n,cy\nTotal,3\n"), expected);
    assert_eq!(users("user,groups\nann,Fire\nben,〃\ncy,Medics\n"), expected);
    let never = with(|options| options.fill_down = Some("none".parse().unwrap()));
    assert_eq!(read_with(file, &never).0, ["ann: fire", "ben:", "cy: medics"]);
}

#[test]
fn other_empty_cells_are_filled_only_on_request() {
    let file = "user,groups\nann,Fire\nben,\n";
    warns(file, &["ann: fire", "ben:"], "row 3: empty cells under \"groups\" are read as no group");
    assert_eq!(users("groups,user\nFire,ann\nFire,ben\n,cy\n"), ["ann: fire", "ben: fire", "cy:"]);
    let filling = with(|options| options.fill_down = Some("user,groups".parse().unwrap()));
    assert_eq!(read_with(file, &filling).0, ["ann: fire", "ben: fire"]);
    let file = "Name,Group,Phone\nAnn Lee,Fire,+447700900123\n,Medics,+447700900124\n";
    stops(file, "row 3: it names no user; if that cell was merged, give --fill-down user");
    assert_eq!(read_with(file, &filling).0, ["ann-lee: fire medics tel:+447700900123 tel:+447700900124"]);
}

#[test]
fn the_other_rows_say_what_a_slash_means() {
    let several = "user,groups\nann,Fire / Medics\nben,Fire;Medics\n";
    warns(several, &["ann: fire medics", "ben: fire medics"], "row 2: groups: \"Fire / Medics\" is read as several");
    warns("user,groups\nann,Fire / Rescue\n", &["ann: fire-%2F-rescue"], "is read as one group");
    warns("user,groups\nann,A & B\nben,A;B\n", &["ann: a-%26-b", "ben: a b"], "is read as one group");
    let unclear = "user,groups,aliases\nann,Fire/Rescue,1/44\nben,Fire\n";
    stops(unclear, "row 2: groups: \"Fire/Rescue\" may be one group or several");
    for (slash, expected) in [("split", "ann: fire rescue 1%2F44"), ("keep", "ann: fire%2Frescue 1%2F44")] {
        assert_eq!(read_with(unclear, &with(|options| options.slash = slash.parse().ok())).0[0], expected);
    }
}

#[test]
fn two_spellings_of_a_group_get_a_warning() {
    let file = "user,groups\nann,St Ann's\nben,St Ann’s\n";
    warns(
        file,
        &["ann: st-ann's", "ben: st-ann%E2%80%99s"],
        "are read as two groups; if they are one, spell them alike",
    );
    assert_eq!(read_with("user,groups\nann,Fire North\nben,fire-north\n", &options()).1, "");
}

#[test]
fn a_kind_belongs_to_its_rows_identity() {
    let file = "user,identity,kind\nann,a@ims.example,\nann,b@pbx.example,Phone\nben,,phone\n";
    let roster = Roster::read(file.as_bytes(), &options());
    let kinds: Vec<_> = roster.users.values().flat_map(|user| user.identities.values().map(|it| it.kind)).collect();
    assert_eq!((kinds, roster.faults), (vec![None, Some(Kind::Phone), Some(Kind::Phone)], vec![]));
    let unrelated = Roster::read(b"user,Kind\nann,Volunteer\n", &options());
    assert!(unrelated.faults.is_empty() && remarks(&unrelated.warnings).contains("column \"Kind\" is ignored"));
    stops("user,kind\nann,fax\nben,phone\n", "row 2: kind: \"fax\" is neither phone nor client");
    stops("user,identity,kind\nann,a@b,phone\nann,a@b,client\n", "row 3: kind: it contradicts an earlier row");
}

#[test]
fn a_number_is_not_taken_for_a_contact_address() {
    stops("Name,Contact\nAnn,07700900123\n", "give --column contact=identity");
}
