//! The RPC commands. Each gives flat records, which every RPC transport can carry.

use std::ffi::CStr;
use std::sync::mpsc::{Receiver, Sender, channel};

use anyhow::{Result, anyhow};
use mcx_host::AlertWithRecipients;
use mcx_host::wit::{Order, Verb};
use mcx_host::{ComponentInfo, Config, Faults, Host, Options, files};

use crate::guard::{self, guarded};
use crate::kamailio::{Str, kamailio};
use crate::module::Module;
use crate::task::{Command, Task};

/// The ctl module sends no reply at all for a fault that does not fit its buffer of 256 bytes.
const MOST_FAULT_BYTES: usize = 250;

type Record = Vec<(&'static CStr, String)>;

impl Command {
    /// It has a connection of its own, for as long as it runs.
    pub(crate) fn run(&self) -> Result<Vec<Record>> {
        let run = |module: &Module| {
            // A component on trial must accept the bindings too.
            let tries_component = ["swap", "rollback"].contains(&self.name.as_str());
            let config = if tries_component { module.whole_config() } else { Config::clone(module.config()) };
            records(&mut Host::open(&module.runtime, config, Options::command())?, &self.name, &self.arguments)
        };
        guarded(|| Ok(Module::get().and_then(run))).unwrap_or(Err(anyhow!("the module failed")))
    }

    pub(crate) fn reply(&self, result: Result<Vec<Record>>) {
        let call = std::ptr::with_exposed_provenance_mut(self.call);
        match result {
            Err(error) => (kamailio().rpc_fault)(call, Str::of(&fault_text(&error))),
            Ok(records) => {
                for record in records {
                    (kamailio().rpc_field)(call, std::ptr::null(), Str::of(""));
                    for (name, value) in &record {
                        (kamailio().rpc_field)(call, name.as_ptr(), Str::of(value));
                    }
                }
            }
        }
        (kamailio().rpc_end)(call);
    }

    pub(crate) fn post(self) {
        if !Module::get().is_ok_and(|module| Task::Command(self.clone()).post(module)) {
            self.reply(Err(anyhow!("shared memory is full")));
        }
    }
}

/// One that is too long goes to the log, and the caller gets its start, with the files' names in place of their paths.
fn fault_text(error: &anyhow::Error) -> String {
    const MORE: &str = "... (the log has all)";
    let mut text = format!("{error:#}");
    if text.replace('\n', "; ").len() > MOST_FAULT_BYTES {
        guard::log(error);
        if let Some(Faults(faults)) = error.downcast_ref() {
            for folder in faults.iter().filter_map(|fault| fault.file.parent()) {
                text = text.replace(&format!("{}/", folder.display()), "");
            }
        }
        text = text.replace('\n', "; ");
        text.truncate(text.floor_char_boundary(MOST_FAULT_BYTES - MORE.len()));
        text.push_str(MORE);
    }
    text.replace('\n', "; ")
}

type Finished = (Command, Result<Vec<Record>>);

/// The commands that SIP workers have left. Each runs on a thread, since a swap may take a minute.
pub(crate) struct Running(Sender<Finished>, Receiver<Finished>);

impl Running {
    pub(crate) fn new() -> Self {
        let (sender, receiver) = channel();
        Self(sender, receiver)
    }

    pub(crate) fn start(&self, module: &'static Module, command: Command) {
        let finished = self.0.clone();
        std::thread::spawn(move || {
            let result = command.run();
            let _ = finished.send((command, result));
            module.wake();
        });
    }

    pub(crate) fn reply_to_finished(&self) {
        for (command, result) in self.1.try_iter() {
            command.reply(result);
        }
    }
}

fn component(role: &'static CStr, info: ComponentInfo) -> Record {
    vec![(role, info.sha256), (c"name", info.name), (c"version", info.version)]
}

fn records(host: &mut Host, command: &str, arguments: &[String]) -> Result<Vec<Record>> {
    Ok(match command {
        "swap" => vec![component(c"active", host.swap(files::read(arguments[0].as_ref())?)?)],
        "rollback" => vec![component(c"active", host.rollback()?)],
        "reload" => host.reload()?.iter().map(|warning| vec![(c"warning", warning.to_string())]).collect(),
        "status" => status(host)?,
        "acknowledge" => vec![act(host, Verb::Acknowledge, arguments)?],
        "cancel" => vec![act(host, Verb::Cancel, arguments)?],
        "end_emergency" => vec![act(host, Verb::EndEmergency, arguments)?],
        _ => host.alerts()?.into_iter().map(alert).collect(),
    })
}

/// `USER BY [GROUP [SERVICE [REASON]]]`, or for a group `GROUP BY [SERVICE [REASON]]`. A "-" leaves one out.
fn act(host: &mut Host, verb: Verb, arguments: &[String]) -> Result<Record> {
    let mut rest = arguments.iter().cloned();
    let mut next = || rest.next().filter(|argument| !["", "-"].contains(&argument.as_str()));
    let first = next();
    let by = next().unwrap_or_default();
    let (user, target) = if verb == Verb::EndEmergency { (None, first) } else { (first, next()) };
    let service = next();
    let reason = Some(rest.collect::<Vec<_>>().join(" "));
    let order = Order { verb, user, target, service, raised: None, by, reason };
    host.use_the_nodes_webhooks()?;
    let (met, _) = host.order(&order)?.map_err(|objection| anyhow!("{}", objection.cause()))?;
    Ok(vec![(c"service", met.service), (c"target", met.target), (c"user", met.user)])
}

fn status(host: &mut Host) -> Result<Vec<Record>> {
    let status = host.status()?;
    let mut records = vec![component(c"active", status.active)];
    records.extend(status.previous.map(|previous| component(c"previous", previous)));
    for (name, node) in status.nodes {
        let record = |worker: mcx_host::Worker| {
            vec![(c"node", name.clone()), (c"pid", worker.pid.to_string()), (c"runs", worker.component)]
        };
        records.extend(node.workers.into_iter().map(record));
    }
    for group in host.group_states()? {
        let state = if group.emergency { "emergency" } else { "imminent peril" };
        records.push(vec![
            (c"service", group.service),
            (c"group", group.group),
            (c"state", state.into()),
            (c"user", group.user),
        ]);
    }
    Ok(records)
}

fn alert(AlertWithRecipients { alert, recipients }: AlertWithRecipients) -> Record {
    let waiting = recipients.iter().filter(|recipient| recipient.waiting.is_some()).count();
    let fields = [
        (c"service", Some(alert.id.service)),
        (c"group", alert.is_for_group.then_some(alert.id.target)),
        (c"user", Some(alert.id.user)),
        (c"raised", Some((alert.raised / 1000).to_string())),
        (c"position", alert.position.map(|position| format!("{},{}", position.latitude, position.longitude))),
        (c"told", Some((recipients.len() - waiting).to_string())),
        (c"waiting", Some(waiting.to_string())),
        (c"acknowledged", alert.acknowledged.map(|it| it.by)),
        (c"criteria", alert.ad_hoc.map(|it| it.criteria)),
    ];
    fields.into_iter().filter_map(|(name, value)| Some((name, value?))).collect()
}
