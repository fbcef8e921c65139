//! Runs the scenarios: most of them at once, since they chiefly wait for timers, and then those that disturb others.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::scenarios::{Need, SCENARIOS, Scenario};
use crate::scene::{Scene, Target};

/// This is no test of load.
const BETWEEN_STARTS: Duration = Duration::from_millis(100);

pub(crate) enum Verdict {
    Passed,
    Failed(String),
    NotRun(String),
}

/// Reports each scenario that `only` names, or all if it is empty.
pub(crate) fn run(target: &Target, only: &[String], mut report: impl FnMut(&Scenario, Verdict)) -> Result<()> {
    let ready = Scene::new(target, SCENARIOS[0].name).await_service();
    ready.with_context(|| format!("no host at {} serves this site", target.address))?;

    let chosen = SCENARIOS.iter().filter(|scenario| only.is_empty() || only.iter().any(|name| name == scenario.name));
    let (alone, together): (Vec<_>, Vec<_>) = chosen.partition(|scenario| scenario.runs_alone());
    thread::scope(|scope| {
        let mut threads = Vec::new();
        for scenario in &together {
            threads.push(scope.spawn(|| judge(target, scenario)));
            thread::sleep(BETWEEN_STARTS);
        }
        for (scenario, thread) in together.iter().zip(threads) {
            report(scenario, thread.join().expect("a scenario's panic is caught"));
        }
    });
    for scenario in alone {
        report(scenario, judge(target, scenario));
    }
    Ok(())
}

fn judge(target: &Target, scenario: &Scenario) -> Verdict {
    if let Some(cause) = scenario.needs.iter().find_map(|need| unmet(target, *need)) {
        return Verdict::NotRun(cause);
    }
    let scene = Scene::new(target, scenario.name);
    // The test kit's readers panic on a body that is not what its Content-Type says.
    let result = catch_unwind(AssertUnwindSafe(|| scene.unless_busy(|| (scenario.run)(&scene))));
    let tidied = scene.unless_busy(|| scene.tidy());
    match result.map(|result| result.and(tidied)) {
        Ok(Ok(())) => Verdict::Passed,
        Ok(Err(error)) => Verdict::Failed(format!("{error:#}")),
        Err(panic) => {
            let cause = panic.downcast_ref::<String>().map_or("see the panic above", String::as_str);
            Verdict::Failed(format!("a message of the host's cannot be read: {cause}"))
        }
    }
}

fn unmet(target: &Target, need: Need) -> Option<String> {
    match need {
        Need::Part(part) if !target.parts.contains(&part) => Some(format!("needs --with {part}")),
        Need::Restart if target.restart.is_none() => Some("needs --restart".into()),
        Need::UntrustedAddress if target.network.untrusted.is_none() => Some("needs --untrusted".into()),
        _ => None,
    }
}
