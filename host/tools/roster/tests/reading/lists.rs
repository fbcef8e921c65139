//! Which cells list several groups, and which hold one name.

use crate::*;

fn roster(cell: &str) -> String {
    format!("Name,Group\nAnn,\"{cell}\"\n")
}

#[test]
fn punctuation_inside_a_name_does_not_split_it() {
    for (cell, group) in [
        ("Station 4: Red Watch", "station-4%3A-red-watch"),
        ("Station 4:\nRed Watch", "station-4%3A-red-watch"),
        ("Station4:Red", "station4%3Ared"),
        ("Shift 07:00", "shift-07%3A00"),
        ("Crew @ HQ", "crew-%40-hq"),
        ("Crew@Station 4", "crew%40station-4"),
        ("Fire (North, South)", "fire-(north%2C-south)"),
        ("sip:fire@mc.example;transport=tcp", "fire;transport=tcp"),
    ] {
        assert_eq!(read_with(roster(cell), &options()), (vec![format!("ann: {group}")], String::new()), "{cell}");
    }
    assert_eq!(users("Name,Call sign\nAnn,Engine 7: Driver\n"), ["ann: engine-7%3A-driver"]);
}

#[test]
fn a_list_is_still_a_list() {
    assert_eq!(users(roster("A: Red; B: Blue")), ["ann: a%3A-red b%3A-blue"]);
    assert_eq!(users(roster("sip:a@mc.example b@mc.example / c@mc.example;d")), ["ann: a b c d"]);
    assert_eq!(users(roster("a (x; b")), ["ann: a-(x b"]);
}

#[test]
fn a_doubtful_split_is_never_silent() {
    warns(roster("Station 4, Red Watch"), &["ann: red-watch station-4"], "is read as 2 groups");
    stops(roster("Fire North sip:fire@mc.example"), "has an address among other words");
    assert_eq!(read_with("Name,Group\nAnn,\"Fire, Medics\"\nBob,Fire\n", &options()).1, "");
}
