//! Telephone numbers.

use crate::*;

fn file(number: &str) -> String {
    format!("user,identity\nann,\"{number}\"\n")
}

fn in_region(region: &str) -> Options {
    with(|options| options.region = (!region.is_empty()).then(|| region.parse().unwrap()))
}

#[test]
fn every_spelling_of_a_number_gives_the_same_identity() {
    let british = [
        "+44 (0)7700 900123",
        "+44 07700 900123",
        "(+44) 7700-900.123",
        "0044 (0) 7700 900123",
        "'+447700900123",
        "=\"\"+447700900123\"\"",
        "\u{202a}+44\u{a0}7700\u{2011}900123\u{202c}",
        "＋４４７７００９００１２３",
        "+٤٤٧٧٠٠٩٠٠١٢٣",
        "tel:+44(0)7700900123",
        "+447700900123.0",
    ];
    for (number, region) in british.into_iter().flat_map(|number| ["", "GB", "US"].map(|region| (number, region))) {
        let read = read_with(file(number), &in_region(region));
        assert_eq!(read, (vec!["ann: tel:+447700900123".into()], String::new()), "{number} in {region}");
    }
}

#[test]
fn each_country_has_its_own_prefixes() {
    for (region, number, expected) in [
        ("GB", "07700 900123", "+447700900123"),
        ("uk", "7700900123", "+447700900123"),
        ("GB", "447700900123", "+447700900123"),
        ("GB", "447700900123.0", "+447700900123"),
        ("GB", "020 7946 0123 ext. 45", "+442079460123;ext=45"),
        ("US", "(202) 555-0123", "+12025550123"),
        ("US", "1-202-555-0123", "+12025550123"),
        ("US", "555-555-0123", "+15555550123"),
        ("US", "011 44 7700 900123", "+447700900123"),
        ("AU", "0011 44 7700 900123", "+447700900123"),
        ("AU", "0491 570 156", "+61491570156"),
        ("DE", "030 / 23125 123", "+493023125123"),
        ("DE", "4915123456789", "+4915123456789"),
        ("FR", "06.39.98.12.34", "+33639981234"),
        ("ES", "612 34 56 78", "+34612345678"),
        ("NO", "40 61 23 45", "+4740612345"),
        ("IT", "02 1234 5678", "+390212345678"),
        ("IT", "393 123 4567", "+393931234567"),
        ("RU", "8 (912) 345-67-89", "+79123456789"),
        ("RU", "8123456789", "+78123456789"),
        ("HU", "06 20 123 4567", "+36201234567"),
        ("AR", "011 15-2345-6789", "+5491123456789"),
        ("", "+39 (0)2 1234 5678", "+390212345678"),
        ("GB", "+39 02 1234 5678", "+390212345678"),
        ("", "+49 (0)30 23125123", "+493023125123"),
        ("", "+7 812 345 6789", "+78123456789"),
        ("", "+225 01 23 45 67 89", "+2250123456789"),
    ] {
        assert_eq!(read_with(file(number), &in_region(region)).0, [format!("ann: tel:{expected}")], "{number}");
    }
}

#[test]
fn every_countrys_example_numbers_are_read_in_both_forms() {
    let mut wrong = Vec::new();
    for plan in phonenumber::metadata::DATABASE.iter().filter(|plan| plan.id() != "001") {
        let descriptors = [plan.descriptors().mobile(), plan.descriptors().fixed_line()];
        // Shorter ones cannot be told from extensions.
        for example in descriptors.into_iter().filter_map(|it| it?.example()).filter(|it| it.len() >= 7) {
            let (code, trunk) = (plan.country_code(), plan.national_prefix().unwrap_or_default());
            for number in [format!("{trunk} {example}"), format!("+{code} {example}")] {
                let roster = Roster::read(file(&number).as_bytes(), &in_region(plan.id()));
                let read = roster.users.values().flat_map(|user| user.identities.keys()).next();
                if read.map(ToString::to_string) != Some(format!("tel:+{code}{example}")) || !roster.warnings.is_empty()
                {
                    wrong.push(format!("{number} in {}: {read:?} {:?}", plan.id(), roster.faults));
                }
            }
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn a_number_that_cannot_be_known_names_its_row_and_the_fix() {
    for (region, number, cause) in [
        ("", "07700 900123", "row 2: identity: \"07700 900123\" lacks its + and country code; add them, or name"),
        ("", "447700900123", "--region"),
        ("GB", "4.477E+11", "has rounded \"4.477E+11\""),
        ("GB", "4,477e+11", "has rounded"),
        ("GB", "1004", "--extension-domain"),
        ("DE", "30123", "--extension-domain"),
        ("GB", "07700 9001", "is no number of GB"),
        ("GB", "07700 90012", "is no number of GB"),
        ("GB", "33612345678", "is no number of GB"),
        ("US", "555-0123", "is no number of US"),
        ("IT", "212345678", "is no number of IT"),
        ("DE", "17012345678", "may be +4917012345678 or +17012345678"),
        ("GB", "-7700899", "format the column as text"),
        ("GB", "+44 7700 9OO123", "is no telephone number"),
        ("GB", "07700 900123 (work)", "is no telephone number"),
        ("GB", "447,700,900,123", "is no telephone number"),
        ("GB", "+44 7700 900123 900124", "more than 15 digits"),
    ] {
        stops_with(file(number), &in_region(region), cause);
    }
    assert!("Britain".parse::<mcx_roster::Region>().unwrap_err().to_string().contains("such as GB"));
}

#[test]
fn a_number_of_an_impossible_length_is_imported_with_a_warning() {
    warns(file("+1 555 0001"), &["ann: tel:+15550001"], "row 2: identity: \"+1 555 0001\" does not fit its country");
}

#[test]
fn an_extension_is_a_user_of_the_named_domain() {
    let options = with(|options| options.extension_domain = Some("pbx.example".into()));
    assert_eq!(read_with(file("1004"), &options).0, ["ann: 1004@pbx.example"]);
}

#[test]
fn a_cell_may_hold_several_numbers_and_a_uri_its_parameters() {
    for between in ["; ", " / ", "\n"] {
        let both = users(file(&format!("+447700900123{between}+447700900124")));
        assert_eq!(both, ["ann: tel:+447700900123 tel:+447700900124"]);
    }
    assert_eq!(users(file("sip:+15550001@ims.example;user=phone")), ["ann: +15550001@ims.example;user=phone"]);
    assert_eq!(users(file("tel:1004;phone-context=pbx.example")), ["ann: tel:1004;phone-context=pbx.example"]);
    assert_eq!(users(file("radio-7")), ["ann: radio-7"]);
}

#[test]
fn one_number_in_two_spellings_has_one_user() {
    let file = "user,identity\nann,07700 900123\nben,sip:+447700900123@ims.example;user=phone\n";
    stops_with(file, &in_region("GB"), "is already sip:ann@mc.example's");
}
