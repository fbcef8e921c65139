//! `mcx client listen`: a client that stays on, reports where it is, and does what its areas ask.

use std::time::Duration;

use anyhow::{Context, Result};
use mcx_client::agent::{Agent, Heard, NOTIFICATION_TIMEOUT, REGISTRATION_INTERVAL};
use mcx_client::{News, Topic};
use mcx_syntax::Uri;
use mcx_wire::documents::Target;
use mcx_wire::location::Position;
use tokio::time::{Instant, sleep_until};

use super::{affiliate, output};
use crate::executor;

/// After a REGISTER that has failed.
const REGISTRATION_RETRY: Duration = Duration::from_secs(5);

pub(super) struct Listener {
    pub(super) groups: Vec<Uri>,
    pub(super) position: Option<Position>,
    pub(super) count: Option<usize>,
    pub(super) json: bool,
}

impl Listener {
    pub(super) async fn run(mut self, agent: &mut Agent) -> Result<()> {
        let mut stop = std::pin::pin!(executor::stop_signal()?);
        tokio::select! { result = self.start(agent) => result?, () = &mut stop => return Ok(()) }
        eprintln!("listening as {}", agent.client.identity.user);
        let mut left = self.count.unwrap_or(usize::MAX);
        let mut renewal = Instant::now() + REGISTRATION_INTERVAL;
        let mut reported = Instant::now();
        while left > 0 {
            let next_report =
                self.position.and(agent.reporting_interval()).map(|seconds| reported + Duration::from_secs(seconds));
            tokio::select! {
                heard = agent.hear() => {
                    output::show(&heard, self.json)?;
                    left -= 1;
                    warn("cannot do what the area asks", self.act_on(agent, &heard).await);
                }
                () = sleep_until(next_report.unwrap_or(reported)), if next_report.is_some() => {
                    reported = Instant::now();
                    warn("cannot report", self.report(agent).await);
                }
                () = sleep_until(renewal), if agent.password.is_some() => {
                    let is_registered = warn("cannot register", agent.register().await);
                    renewal = Instant::now() + if is_registered { REGISTRATION_INTERVAL } else { REGISTRATION_RETRY };
                }
                () = &mut stop => break,
            }
        }
        Ok(())
    }

    async fn start(&self, agent: &mut Agent) -> Result<()> {
        if !self.groups.is_empty() {
            affiliate(agent, &self.groups).await?;
        }
        if self.position.is_some() {
            self.report(agent).await?;
            tokio::time::timeout(NOTIFICATION_TIMEOUT, agent.await_configuration())
                .await
                .context("no location configuration came")?;
        }
        Ok(())
    }

    async fn report(&self, agent: &mut Agent) -> Result<()> {
        if let Some(position) = self.position { agent.report(position).await } else { Ok(()) }
    }

    /// TS 24.379 12.1.1.4 and 12.1.1.6. Leaving an emergency alert area cancels nothing.
    async fn act_on(&mut self, agent: &mut Agent, heard: &Heard) -> Result<()> {
        match heard {
            Heard::News(News { topic: Topic::GroupArea(has_entered), group: Some(group), .. }) => {
                self.groups.retain(|other| other != group);
                if *has_entered {
                    self.groups.push(group.clone());
                }
                affiliate(agent, &self.groups).await
            }
            Heard::News(News { topic: Topic::AlertArea(true), .. }) if !agent.client.in_emergency => {
                let group = match agent.client.profile.as_ref().map(|profile| &profile.alert_group) {
                    Some(Target::Only(group)) => group.clone(),
                    _ => self.groups.first().context("the client has no group to alert")?.clone(),
                };
                agent.raise(&group, self.position, None).await
            }
            _ => Ok(()),
        }
    }
}

/// Whether it succeeded.
fn warn(what: &str, result: Result<()>) -> bool {
    if let Err(error) = &result {
        eprintln!("warning: {what}: {error}");
    }
    result.is_ok()
}
