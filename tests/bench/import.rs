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

/// The CPU seconds that ended children have spent outside the kernel.
fn user_seconds() -> f64 {
    // SAFETY: the structure is plain numbers, and the call fills it.
    let usage = unsafe {
        let mut usage = std::mem::zeroed::<libc::rusage>();
        assert_eq!(libc::getrusage(libc::RUSAGE_CHILDREN, &mut usage), 0);
        usage
    };
    usage.ru_utime.tv_sec as f64 + usage.ru_utime.tv_usec as f64 / 1e6
}

/// By the clock, and in CPU time outside the kernel.
fn seconds(site: &Site, file: &str) -> [f64; 2] {
    let (start, before) = (Instant::now(), user_seconds());
    succeeds(&mut mcx(site, &format!("import {file} --region GB")));
    [start.elapsed().as_secs_f64(), user_seconds() - before]
}

pub(crate) fn run() {
    println!("| Import, s | 10,000 rows | 100,000 rows | Times |\n|---|---|---|---|");
    // So that the component is compiled.
    seconds(&site(1), "staff.csv");
    // Every first import comes before any that deletes files, which slows the file system for minutes.
    let rounds: Vec<_> = (0..ROUNDS).map(|_| [10_000, 100_000].map(site)).collect();
    for (name, file) in [("CSV, into a new site", "staff.csv"), ("XLSX, in place of that import", "staff.xlsx")] {
        let figures: Vec<_> = rounds.iter().map(|sites| sites.each_ref().map(|site| seconds(site, file))).collect();
        for (clock, name) in [name, "Of that, user CPU"].into_iter().enumerate() {
            let [short, long] = [0, 1].map(|size| figures.iter().map(|round| round[size][clock]).collect::<Sample>());
            println!("| {name} | {short} | {long} | {} |", long.over(&short));
        }
    }
}
