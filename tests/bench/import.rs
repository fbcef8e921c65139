//! Ten times the rows of a roster. The short one and the long one take turns.

use std::time::Instant;

use mcx_testkit::Site;
use rust_xlsxwriter::Workbook;

use crate::Sample;
use crate::process::{mcx, succeeds};

/// An import of the long roster writes 300,000 files.
const ROUNDS: usize = 3;

/// A site beside one roster in two forms, with national numbers and groups of 100.
fn site(users: usize) -> Site {
    let person = |user| [format!("User {user}"), format!("Group {}", user / 100), format!("07700 {user:06}")];
    let headings = ["Name", "Talkgroup", "Mobile"].map(String::from);
    let rows: Vec<_> = [headings].into_iter().chain((0..users).map(person)).collect();
    let mut book = Workbook::new();
    book.add_worksheet().write_row_matrix(0, 0, &rows).unwrap();
    let text: String = rows.iter().map(|row| row.join(",") + "\n").collect();
    Site::new().file("staff.csv", text).file("staff.xlsx", book.save_to_buffer().unwrap())
}

fn seconds(site: &Site, words: &str) -> f64 {
    let start = Instant::now();
    succeeds(&mut mcx(site, &format!("import {words} --region GB")));
    start.elapsed().as_secs_f64()
}

pub(crate) fn run() {
    println!("| Import, s | 10,000 rows | 100,000 rows | Times |\n|---|---|---|---|");
    let sites = [10_000, 100_000].map(site);
    // So that the component is compiled, and every round replaces an earlier import.
    sites.iter().for_each(|site| _ = seconds(site, "staff.csv"));
    for (name, words) in [("CSV", "staff.csv"), ("XLSX", "staff.xlsx"), ("CSV, dry run", "staff.csv --dry-run")] {
        let figures: Vec<_> = (0..ROUNDS).map(|_| sites.each_ref().map(|site| seconds(site, words))).collect();
        let [short, long] = [0, 1].map(|index| figures.iter().map(|round| round[index]).collect::<Sample>());
        println!("| {name} | {short} | {long} | {} |", long.over(&short));
    }
}
