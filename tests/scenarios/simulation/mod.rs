//! A deterministic simulation: two partner systems of the real scheduler, host and component, and their users' devices,
//! in a world that loses, refuses, delays, floods, crashes, swaps and reloads. A model that knows only what the devices
//! saw checks the promise.
//!
//! `MCX_SEEDS=FIRST..END` chooses the seeds. A failure is reported with the trace of the shortest script that still
//! shows it.

mod cast;
mod checks;
mod devices;
mod dice;
mod faults;
mod gateway;
mod history;
mod indicators;
mod model;
mod network;
mod nodes;
mod operators;
mod protection;
mod requests;
mod roaming;
mod scheduling;
mod script;
mod sites;
mod store;
mod wind_down;
mod world;

use std::collections::BTreeMap;
use std::ops::Range;

use checks::Breach;
use faults::Fault;
use script::{Feature, Script};
use sites::Templates;
use world::Verdict;

fn seeds(default: Range<u64>) -> Range<u64> {
    let Ok(text) = std::env::var("MCX_SEEDS") else { return default };
    let (first, end) = text.split_once("..").expect("MCX_SEEDS is FIRST..END");
    first.parse().unwrap()..end.parse().unwrap()
}

/// Gives a seed's script, if it has one.
type Scripts = fn(u64) -> Option<Script>;

fn run_on_all_cores(templates: &Templates, scripts: Scripts, seeds: Range<u64>) -> BTreeMap<u64, Verdict> {
    let cores = std::thread::available_parallelism().unwrap().get();
    let run = |seed| Some((seed, world::run(templates, &scripts(seed)?, None)));
    let share = |core| seeds.clone().skip(core).step_by(cores).filter_map(run).collect::<Vec<_>>();
    std::thread::scope(|scope| {
        let threads: Vec<_> = (0..cores).map(|core| scope.spawn(move || share(core))).collect();
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    })
}

/// A script, without all that its breach does not need.
fn shortened(templates: &Templates, mut script: Script, breach: Breach) -> Script {
    let still_fails = |script: &Script| world::run(templates, script, None).is_err_and(|it| it.breach == breach);
    for index in (0..script.steps.len()).rev() {
        let mut shorter = script.clone();
        shorter.steps.remove(index);
        script = if still_fails(&shorter) { shorter } else { script };
    }
    std::iter::successors(Some(script), |script| script.simpler().into_iter().find(still_fails)).last().unwrap()
}

/// The first seed's whole trace, and the steps of the next few.
fn report(templates: &Templates, scripts: Scripts, breach: Breach, seeds: &[u64]) {
    for (index, &seed) in seeds.iter().take(6).enumerate() {
        let script = shortened(templates, scripts(seed).expect("it has run"), breach);
        let (verdict, trace) = world::trace(templates, &script, None);
        println!("\nseed {seed}, {breach:?}: {}\n{script}", verdict.expect_err("a run is repeatable").detail);
        for line in trace.iter().filter(|line| index == 0 || line.contains("==")) {
            println!("{line}");
        }
    }
}

fn check_promise(scripts: Scripts, seeds: Range<u64>) {
    let templates = Templates::default();
    let mut checked = 0;
    let mut broken = BTreeMap::<_, Vec<_>>::new();
    for (seed, verdict) in run_on_all_cores(&templates, scripts, seeds) {
        match verdict {
            Ok(count) => checked += count,
            Err(violation) => broken.entry(violation.breach).or_default().push(seed),
        }
    }
    for (breach, seeds) in &broken {
        report(&templates, scripts, *breach, seeds);
    }
    println!("{checked} last words were checked");
    assert!(broken.is_empty(), "the seeds of each breach: {broken:?}");
    assert!(checked > 0);
}

#[test]
fn the_promise_holds() {
    check_promise(|seed| Some(Script::new(seed)), seeds(0..300));
}

#[test]
fn the_promise_is_kept_under_protection() {
    check_promise(Script::protected, seeds(0..60));
}

#[test]
fn the_promise_is_kept_when_operators_end_things() {
    check_promise(Script::with_operators, seeds(0..150));
}

#[test]
fn the_promise_is_kept_when_alerts_pile_up() {
    check_promise(|seed| Some(Script::piled_up(seed)), seeds(0..60));
}

#[test]
fn the_promise_is_kept_when_the_network_stores_messages() {
    check_promise(|seed| Some(Script::with_a_silo(seed)), seeds(0..150));
}

#[test]
fn the_promise_is_kept_under_overload() {
    check_promise(|seed| Some(Script::overloaded(seed)), seeds(0..100));
}

#[test]
fn the_runs_reach_each_kind_of_the_schedulers_work() {
    let templates = Templates::default();
    let mut unseen = vec![
        "applies changes",
        "records held outcomes",
        "refuses overdue requests",
        "refuses excess requests",
        "stops",
    ];
    for seed in 0..100 {
        let (_, trace) = world::trace(&templates, &Script::overloaded(seed), None);
        unseen.retain(|work| !trace.iter().any(|line| line.ends_with(work)));
        if unseen.is_empty() {
            break;
        }
    }
    assert!(unseen.is_empty(), "{unseen:?}");
}

#[test]
fn a_seed_always_runs_the_same_way() {
    let run = || {
        let templates = Templates::default();
        let scripts = (0..20).map(Script::new).chain((0..10).map(Script::overloaded));
        scripts.map(|script| world::trace(&templates, &script, None)).collect::<Vec<_>>()
    };
    assert_eq!(run(), run());
}

#[test]
fn each_planted_fault_is_caught() {
    let templates = Templates::default();
    let missed = Fault::ALL.into_iter().filter(|&(fault, features, breach)| {
        let script = match features {
            [Feature::PileUp] => Script::piled_up,
            [Feature::Overload] => Script::overloaded,
            _ => Script::new,
        };
        let mut scripts = (0..20_000).map(script).filter(|script| features.iter().all(|it| script.has(*it)));
        let caught = scripts.find_map(|script| {
            let violation = world::run(&templates, &script, Some(fault)).err().filter(|it| it.breach == breach)?;
            // The fault, and nothing else, must be the cause.
            world::run(&templates, &script, None).is_ok().then_some((script.seed, violation.detail))
        });
        caught.inspect(|(seed, detail)| println!("{fault:?}: seed {seed}, {breach:?}: {detail}")).is_none()
    });
    assert_eq!(missed.collect::<Vec<_>>(), []);
}
