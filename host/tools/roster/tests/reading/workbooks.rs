//! Workbooks.

use std::io::{Cursor, Write};

use rust_xlsxwriter::{ExcelDateTime, Format, Formula, Workbook, Worksheet};

use crate::*;

fn sheet(name: &str, rows: &str) -> Worksheet {
    let mut sheet = Worksheet::new();
    sheet.set_name(name).unwrap();
    for (row, line) in (0..).zip(rows.lines()) {
        sheet.write_row(row, 0, line.split(',')).unwrap();
    }
    sheet
}

fn xlsx(sheets: impl IntoIterator<Item = Worksheet>) -> Vec<u8> {
    let mut book = Workbook::new();
    sheets.into_iter().for_each(|sheet| book.push_worksheet(sheet));
    book.save_to_buffer().unwrap()
}

fn edited(rows: &str, edit: impl FnOnce(&mut Worksheet)) -> Vec<u8> {
    let mut sheet = sheet("Staff", rows);
    edit(&mut sheet);
    xlsx([sheet])
}

fn zipped(parts: &[(&str, &str)]) -> Vec<u8> {
    let mut zip = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (name, content) in parts {
        let stored = zip::write::SimpleFileOptions::default().compression_method(zip::CompressionMethod::Stored);
        zip.start_file(*name, stored).unwrap();
        zip.write_all(content.as_bytes()).unwrap();
    }
    zip.finish().unwrap().into_inner()
}

/// Ann and Ben share a merged cell for their group, and Cy has none.
fn ods() -> Vec<u8> {
    let cell = |text: &str| {
        format!("<table:table-cell office:value-type=\"string\"><text:p>{text}</text:p></table:table-cell>")
    };
    let rows = [
        cell("Name") + &cell("Group"),
        cell("Ann") + &cell("Fire").replacen(' ', " table:number-rows-spanned=\"2\" ", 1),
        cell("Ben") + "<table:covered-table-cell/>",
        cell("Cy"),
    ];
    let rows = rows.map(|cells| format!("<table:table-row>{cells}</table:table-row>")).concat();
    let blank = "<table:table-row table:number-rows-repeated=\"3\"><table:table-cell/></table:table-row>";
    let table = format!("<table:table table:name=\"Staff\">{blank}{rows}</table:table>");
    zipped(&[
        ("mimetype", "application/vnd.oasis.opendocument.spreadsheet"),
        ("META-INF/manifest.xml", "<manifest:manifest/>"),
        ("content.xml", &format!("<office:document-content>{table}</office:document-content>")),
    ])
}

/// The same, as xlwt saves it.
const XLS: &[u8] = include_bytes!("merged.xls");

fn merged_xlsx() -> Vec<u8> {
    edited("\nName,Group\nAnn\nBen\n\nCy", |sheet| {
        for (top, left, bottom, text) in [(0, 0, 0, "Staff"), (2, 1, 3, "Fire"), (4, 0, 4, "Reserves")] {
            sheet.merge_range(top, left, bottom, 1, text, &Format::new()).unwrap();
        }
    })
}

#[test]
fn a_merged_range_holds_for_its_rows_and_no_further() {
    let expected = ["ann: fire", "ben: fire", "cy:"];
    warns(merged_xlsx(), &expected, "row 5: \"Reserves\" is a title or a note");
    assert_eq!(users(ods()), expected);
    assert_eq!(users(XLS), expected);
}

#[test]
fn merged_headings_names_and_marks_are_read_as_they_show() {
    let book = edited("\n,,Fire,Medics\n,+447700900123,x\n,+447700900124,,x\nBen", |sheet| {
        for (top, left, bottom, right, text) in [
            (0, 0, 1, 0, "Name"),
            (0, 1, 1, 1, "Mobile"),
            (0, 2, 0, 3, "Groups"),
            (2, 0, 3, 0, "Ann Lee"),
            (4, 2, 4, 3, "x"),
        ] {
            sheet.merge_range(top, left, bottom, right, text, &Format::new()).unwrap();
        }
    });
    assert_eq!(users(book), ["ann-lee: fire medics tel:+447700900123 tel:+447700900124", "ben: fire medics"]);
}

#[test]
fn numbers_and_formulas_are_read_as_they_show() {
    let book = edited("user,phone,Medics,Fire\nann\nben\n\ncy", |sheet| {
        let format = |code| Format::new().set_num_format(code);
        sheet.write(1, 1, 7_700_900_121_u64).unwrap().write(1, 2, true).unwrap().write(1, 3, false).unwrap();
        sheet.write_with_format(2, 1, 33_639_981_234_u64, &format("\\+0")).unwrap().write(2, 3, 1).unwrap();
        sheet.write_with_format(3, 0, 7, &format("000")).unwrap();
        sheet.write(4, 1, Formula::new("=\"+44\"&7700900123").set_result("+447700900123")).unwrap();
        sheet.write(1_000_000, 16_000, 1).unwrap();
    });
    let expected = ["007:", "ann: medics tel:+447700900121", "ben: fire tel:+33639981234", "cy: tel:+447700900123"];
    assert_eq!(read_with(book, &with(|options| options.region = "GB".parse().ok())).0, expected);
}

#[test]
fn a_cell_that_the_spreadsheet_has_spoilt_names_its_row() {
    let book = edited("user,groups,Joined\nann\nben\ncy\ndee,fire", |sheet| {
        let (date, format) = (ExcelDateTime::from_ymd(2026, 1, 2).unwrap(), Format::new().set_num_format("d-mmm"));
        sheet.write_with_format(1, 1, &date, &format).unwrap().write_with_format(4, 2, &date, &format).unwrap();
        sheet.write(2, 1, Formula::new("=NA()").set_result("#N/A")).unwrap();
        sheet.write(3, 1, 1.2345678901234567e18).unwrap();
    });
    stops(&book, "row 2: groups: \"2026-01-02\" is a date");
    stops(&book, "row 3: groups: \"#N/A\" is the error of a formula");
    stops(&book, "row 4: groups: the spreadsheet has rounded");
    assert_eq!(Roster::read(&book, &options()).faults.len(), 3);
}

#[test]
fn a_formula_that_was_never_computed_is_not_an_empty_cell() {
    let with_cell = |cell: &str| {
        let mut book =
            zip::ZipArchive::new(Cursor::new(edited("user,groups\nann", |sheet| _ = sheet.write(1, 1, 7)))).unwrap();
        let parts = Vec::from_iter((0..book.len()).map(|index| {
            let part = book.by_index(index).unwrap();
            let name = String::from_utf8_lossy(part.name_raw()).into_owned();
            (name, std::io::read_to_string(part).unwrap().replace("<c r=\"B2\"><v>7</v>", cell))
        }));
        zipped(&Vec::from_iter(parts.iter().map(|(name, content)| (name.as_str(), content.as_str()))))
    };
    stops(with_cell("<c r=\"B2\"><f>C2</f><v></v>"), "row 2: groups: \"=…\" is a formula with no saved result");
    assert_eq!(users(with_cell("<c r=\"B2\" t=\"str\"><f>C2</f><v></v>")), ["ann:"]);
}

#[test]
fn a_struck_out_user_gets_a_warning() {
    let book =
        edited("user", |sheet| _ = sheet.write_with_format(1, 0, "ann", &Format::new().set_font_strikethrough()));
    warns(book, &["ann:"], "row 2: user: \"ann\" is struck out, but is imported");
}

#[test]
fn the_one_visible_roster_is_found_and_others_must_be_named() {
    let book = |is_hidden| {
        let mut old = sheet("Old", "user,groups\nben,medics\ncy,#REF!");
        old.set_hidden(is_hidden);
        xlsx([sheet("Read me", "Ask the office"), old, sheet("Staff", "Name,Team\nAnn,Fire"), sheet("More", "")])
    };
    let naming = |names: &[&str]| with(|options| options.sheets = names.iter().map(|name| name.to_string()).collect());
    warns(book(true), &["ann: fire"], "sheet \"Old\" is ignored, since it is hidden");
    stops(book(false), "the sheets \"Old\", \"Staff\" each look like a roster; name the one to read with --sheet");
    assert_eq!(read_with(book(false), &naming(&["staff"])).0, ["ann: fire"]);
    stops_with(book(true), &naming(&["Staff", "Old"]), "sheet \"Old\", row 3: groups");
    stops_with(book(true), &naming(&["New"]), "it has no sheet \"New\"; its sheets are \"Read me\", \"Old\"");
    let both = xlsx([sheet("A", "user,groups\nann,fire"), sheet("B", "Team,Name\nmedics,Ann")]);
    assert_eq!(read_with(both, &naming(&["A", "B"])).0, ["ann: fire medics"]);
}

#[test]
fn a_damaged_workbook_gives_a_fault_or_the_same_users() {
    for book in [merged_xlsx(), ods()] {
        let sound = Roster::read(&book, &options());
        for offset in (4..book.len()).step_by(23) {
            let mut damaged = book.clone();
            damaged[offset] ^= 0x55;
            let read = Roster::read(&damaged, &options());
            assert!(!read.faults.is_empty() || read.users == sound.users, "at {offset}: {read:?}");
            stops(&book[..offset.min(book.len() - 22)], "the workbook cannot be read");
        }
    }
}

/// This format has no checksums, so a damaged letter is another letter.
#[test]
fn a_damaged_xls_gives_a_fault_or_some_users() {
    for (offset, byte) in (4..XLS.len()).step_by(3).flat_map(|offset| [(offset, 0), (offset, 0xff)]) {
        let mut damaged = XLS.to_vec();
        damaged[offset] = byte;
        let read = Roster::read(&damaged, &options());
        assert!(!read.faults.is_empty() || (1..=4).contains(&read.users.len()), "at {offset}: {read:?}");
    }
}
