//! Devices that move, raise ad hoc alerts and change their criteria, in a world that loses, delays, crashes, swaps and
//! reloads. Each one's last word on each alert, and on its emergency alert area, must be true.

mod model;
mod street;

use super::seeds;
use street::Street;

/// How many last words were checked, and how many of those were that an alert stands; or the trace of a breach.
fn run_all(seeds: std::ops::Range<u64>, swallows_ends: bool) -> Vec<Result<(usize, usize), String>> {
    let site = street::site();
    seeds.map(|seed| Street::new(&site, seed, swallows_ends).run().map_err(|it| format!("seed {seed}: {it}"))).collect()
}

#[test]
fn each_moving_devices_last_word_is_true() {
    let counts = run_all(seeds(0..150), false).into_iter().map(|it| it.unwrap_or_else(|trace| panic!("{trace}")));
    let (checked, standing) = counts.fold((0, 0), |sum, count| (sum.0 + count.0, sum.1 + count.1));
    println!("{checked} last words were checked, {standing} of them that an alert stands");
    assert!(standing > checked / 20);
}

#[test]
fn a_network_that_answers_for_an_end_and_drops_it_is_caught() {
    assert!(run_all(0..5, true).iter().all(|verdict| verdict.as_ref().is_err_and(|it| it.contains("shows true"))));
}
