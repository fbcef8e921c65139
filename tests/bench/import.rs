//! Ten times the rows of a roster. The short one and the long one take turns.

use std::time::Instant;

use mcx_testkit::Site;
use rust_xlsxwriter::Workbook;

use crate::builds::{Build, compare, for_each_build, rounds};
use crate::process::succeeds;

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
fn seconds(build: &Build, site: &Site, file: &str) -> [f64; 2] {
    let start = Instant::now();
    let before = user_seconds();
    succeeds(&mut build.mcx(site, &format!("import {file} --region GB")));
    [start.elapsed().as_secs_f64(), user_seconds() - before]
}

pub(crate) fn run() {
    let mut sides = for_each_build(|build| {
        // So that the component is compiled.
        seconds(build, &site(1), "staff.csv");
        (build, (0..rounds(ROUNDS)).map(|_| [10_000, 100_000].map(site)).collect::<Vec<_>>())
    });
    let names =
        ["seconds for 10,000 rows", "of that, user CPU", "seconds for 100,000 rows", "of that, user CPU", "times"];
    // Every first import comes before any that deletes files, which slows the file system for minutes.
    for (title, file) in [("CSV, into a new site", "staff.csv"), ("XLSX, in place of that import", "staff.xlsx")] {
        compare(title, names, &mut sides, ROUNDS, |(build, sites), round| {
            let [[short, short_cpu], [long, long_cpu]] = sites[round].each_ref().map(|site| seconds(build, site, file));
            [short, short_cpu, long, long_cpu, long / short]
        });
    }
}
