//! The RPC commands. Each gives flat records, which every RPC transport can carry.

use std::ffi::{CStr, c_void};

use anyhow::{Context, Result, anyhow};
use mcx_host::{ComponentInfo, Host};

use crate::kamailio::{Str, kamailio};
use crate::module::Module;
use crate::worker::guarded;

type Record = Vec<(&'static CStr, String)>;

pub(crate) fn run(call: *mut c_void, command: &str, argument: &str) {
    let records = guarded(|| Ok(Module::get().and_then(|module| records(&mut module.open(false)?, command, argument))));
    match records.unwrap_or(Err(anyhow!("the module failed"))) {
        Err(error) => (kamailio().rpc_fault)(call, Str::of(&format!("{error:#}").replace('\n', "; "))),
        Ok(records) => {
            for record in records {
                (kamailio().rpc_field)(call, std::ptr::null(), Str::of(""));
                record.iter().for_each(|(name, value)| (kamailio().rpc_field)(call, name.as_ptr(), Str::of(value)));
            }
        }
    }
}

fn component(role: &'static CStr, info: ComponentInfo) -> Record {
    vec![(role, info.sha256), (c"name", info.name), (c"version", info.version)]
}

fn records(host: &mut Host, command: &str, argument: &str) -> Result<Vec<Record>> {
    Ok(match command {
        "swap" => vec![component(
            c"active",
            host.swap(std::fs::read(argument).with_context(|| format!("cannot read {argument}"))?)?,
        )],
        "rollback" => vec![component(c"active", host.rollback()?)],
        "reload" => host.reload()?.iter().map(|warning| vec![(c"warning", warning.to_string())]).collect(),
        "status" => status(host)?,
        _ => host.alerts()?.into_iter().map(alert).collect(),
    })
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

fn alert(alert: mcx_host::wit::Alert) -> Record {
    let waiting = alert.recipients.iter().filter(|recipient| recipient.waiting.is_some()).count();
    let fields = [
        (c"service", Some(alert.service)),
        (c"group", alert.group),
        (c"user", Some(alert.user)),
        (c"raised", Some((alert.raised / 1000).to_string())),
        (c"position", alert.position.map(|position| format!("{},{}", position.latitude, position.longitude))),
        (c"told", Some((alert.recipients.len() - waiting).to_string())),
        (c"waiting", Some(waiting.to_string())),
    ];
    fields.into_iter().filter_map(|(name, value)| Some((name, value?))).collect()
}
