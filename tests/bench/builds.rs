//! The builds under measurement: this one, and any that `MCX_BASELINE` names. They take turns, so that they meet the
//! same noise, and each figure is printed as a row with a column for each.

use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

use mcx_testkit::Site;

use crate::process::{module_folder, program};
use crate::sample::Sample;

pub(crate) struct Build {
    program: PathBuf,
    pub(crate) module: PathBuf,
}

/// This one comes first.
pub(crate) static BUILDS: LazyLock<Vec<Build>> = LazyLock::new(|| {
    let mut builds = vec![Build { program: program("mcx"), module: module_folder().join("mcx.so") }];
    if let Some(folder) = std::env::var_os("MCX_BASELINE").map(PathBuf::from) {
        let [program, module] = ["release/mcx", "kamailio/mcx.so"].map(|file| folder.join(file));
        for file in [&program, &module] {
            assert!(
                file.is_absolute() && file.exists(),
                "MCX_BASELINE must be the absolute path of another build's target folder, and {} is none of its files",
                file.display()
            );
        }
        builds.push(Build { program, module });
    }
    builds
});

impl Build {
    /// Its `mcx` in a site's folder, with these words as its arguments.
    pub(crate) fn mcx(&self, site: &Site, words: &str) -> Command {
        let mut command = Command::new(&self.program);
        command.current_dir(site.path("")).args(words.split_whitespace());
        command
    }
}

/// What a part sets up, once for each build.
pub(crate) fn for_each_build<S>(start: impl FnMut(&'static Build) -> S) -> Vec<S> {
    BUILDS.iter().map(start).collect()
}

/// So many rounds, or as few as `MCX_ROUNDS` says.
pub(crate) fn rounds(usual: usize) -> usize {
    let Ok(text) = std::env::var("MCX_ROUNDS") else { return usual };
    usual.min(text.parse::<std::num::NonZeroUsize>().expect("MCX_ROUNDS must be a number above 0").get())
}

/// Each side's result in each round. Every second round goes in the opposite order.
pub(crate) fn take_turns<S, T>(sides: &mut [S], usual: usize, mut turn: impl FnMut(&mut S, usize) -> T) -> Vec<Vec<T>> {
    let mut results: Vec<_> = sides.iter().map(|_| Vec::new()).collect();
    let mut order: Vec<_> = (0..sides.len()).collect();
    for round in 0..rounds(usual) {
        for &index in &order {
            results[index].push(turn(&mut sides[index], round));
        }
        order.reverse();
    }
    results
}

pub(crate) fn print_heading() {
    match BUILDS.len() {
        1 => println!("| | This build |\n|---|---|"),
        _ => println!("| | This build | Baseline | Times the baseline |\n|---|---|---|---|"),
    }
}

/// A row for each name, from each build's figures in each round.
pub(crate) fn print_rows<const N: usize>(title: &str, names: [&str; N], figures: &[Vec<[f64; N]>]) {
    for (index, name) in names.into_iter().enumerate() {
        let samples: Vec<Sample> =
            figures.iter().map(|build| build.iter().map(|round| round[index]).collect()).collect();
        print!("| {title}: {name} | {} |", samples[0]);
        if let [own, baseline] = &samples[..] {
            print!(" {baseline} | {} |", own.over(baseline));
        }
        println!();
    }
}

/// [`take_turns`], and then [`print_rows`].
pub(crate) fn compare<S, const N: usize>(
    title: &str,
    names: [&str; N],
    sides: &mut [S],
    rounds: usize,
    turn: impl FnMut(&mut S, usize) -> [f64; N],
) {
    print_rows(title, names, &take_turns(sides, rounds, turn));
}

/// A figure of a small site, the same of a large one, and their ratio.
pub(crate) fn with_ratio([small, large]: [f64; 2]) -> [f64; 3] {
    [small, large, large / small]
}
