//! A deterministic simulation: two nodes of the real host and component on one store, in a world that loses,
//! duplicates, delays, crashes and swaps. A model that knows only what clients saw checks the promise.
//!
//! `MCX_SEEDS=FIRST..END` chooses the seeds.

mod model;
mod store;
mod world;

use world::{Fault, Template};

fn seeds(default: std::ops::Range<u64>) -> std::ops::Range<u64> {
    let Ok(text) = std::env::var("MCX_SEEDS") else { return default };
    let (first, end) = text.split_once("..").expect("MCX_SEEDS is FIRST..END");
    first.parse().unwrap()..end.parse().unwrap()
}

#[test]
fn the_promise_holds() {
    let cores = std::thread::available_parallelism().unwrap().get();
    let share = |core| {
        let template = Template::new();
        let run = |seed| template.run(seed, None).unwrap_or_else(|broken| panic!("seed {seed}: {broken}"));
        seeds(0..300).skip(core).step_by(cores).map(run).sum::<usize>()
    };
    let checked: usize = std::thread::scope(|scope| {
        let threads: Vec<_> = (0..cores).map(|core| scope.spawn(move || share(core))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).sum()
    });
    println!("{checked} last words were checked");
    assert!(checked > 0);
}

#[test]
fn a_seed_always_runs_the_same_way() {
    let template = Template::new();
    let run = || (0..40).map(|seed| template.run(seed, Some(Fault::TimersAreNotStored))).collect::<Vec<_>>();
    assert_eq!(run(), run());
}

#[test]
fn each_planted_fault_is_caught() {
    let template = Template::new();
    for fault in Fault::ALL {
        let caught = (0..2000).find_map(|seed| Some((seed, template.run(seed, Some(fault)).err()?)));
        println!("{fault:?}: {:?}", caught.unwrap_or_else(|| panic!("{fault:?} was not caught")));
    }
}
