//! `mcx_registered()`: Kamailio's registrar reports a REGISTER as an IMS core would, in a third-party one.

use std::ffi::c_int;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Result, bail};
use mcx_host::sip::{self, Message};
use mcx_host::wit::{Arrival, Origin, Urgency};
use mcx_host::{Environment, System};
use mcx_syntax::{Uri, header};
use serde_bytes::Bytes;

use crate::module::Module;
use crate::screening;
use crate::task::{Reception, Task};

const REGISTRAR: &str = "sip:registrar.invalid";

/// False if it concerns no user of ours.
pub(crate) fn report(module: &Module, raw: &[u8], identity: &str, seconds: c_int) -> Result<bool> {
    let identity = Uri::parse(identity)?;
    let headers = vec![
        header("From", format!("<{REGISTRAR}>;tag=0")),
        header("To", format!("<{identity}>")),
        header("Expires", seconds.max(0).to_string()),
        header("Content-Type", "message/sip"),
    ];
    let message = Message { headers, body: raw.to_vec(), ..Message::request("REGISTER", REGISTRAR) };
    let bytes = message.to_bytes();
    let urgency = sip::request(message).and_then(|request| screening::with(module, |it| it.screen.classify(&request)));
    let Some(urgency) = urgency.filter(|urgency| *urgency != Urgency::NotOurs) else { return Ok(false) };
    // No transaction has this name, so the response goes nowhere.
    let transaction = format!("registered-{:016x}", System.random());
    // This is the registrar speaking. A subscriber's own REGISTER must be signed to touch a binding that has a key.
    let arrival = Arrival::new(transaction, Origin::Trusted);
    let task = Task::Request(Bytes::new(&bytes), REGISTRAR, arrival, urgency, Reception::default());
    let is_posted = module.shared.busy.fetch_add(1, Relaxed) < module.config().limits.queue && task.post(module);
    if !is_posted {
        module.shared.busy.fetch_sub(1, Relaxed);
        bail!("the registration of {identity} is not passed on: too many wait for the store");
    }
    Ok(true)
}
