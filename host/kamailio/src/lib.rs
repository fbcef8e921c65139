//! The Rust half of the Kamailio module: the functions that `mcx.h` declares.
//!
//! A SIP worker only decides whether a request is ours, from a snapshot of the site, and queues it in shared memory.
//! The module's own process has the store, runs the component, replies and sends.
#![allow(clippy::missing_safety_doc, reason = "only the module's C calls these, as `mcx.h` describes")]

mod connections;
mod guard;
mod kamailio;
mod loopback_secret;
mod module;
mod own_process;
mod queue;
mod registration;
mod request;
mod responses;
mod ring;
mod rpc;
mod screening;
mod sender;
mod snapshot_channel;
mod stack;
mod stateless;
mod task;
mod tm;

use std::ffi::{CStr, c_char, c_int, c_void};

use mcx_host::wit::{AffiliationChange, Change};
use mcx_sip::AttemptId;

use guard::guarded;
use kamailio::{Kamailio, Received, Speaker, Str};
use module::Module;

/// Reads the configuration and compiles the component, before the fork.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn mcx_configure(kamailio: &'static Kamailio, file: Str) -> c_int {
    kamailio.install();
    guarded(|| Module::configure(&file.text())).map_or(-1, |()| 0)
}

/// Loads the site into the store if that is up, and makes the first snapshot, before the fork.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn mcx_install(contact: Str, scripts_hop: Str, trusts_subscribers: c_int) -> c_int {
    let [contact, scripts_hop] = [contact, scripts_hop].map(|uri| uri.optional().map(Str::text));
    guarded(|| Module::get()?.install(contact, scripts_hop, trusts_subscribers != 0)).map_or(-1, |()| 0)
}

/// Says that this process is a SIP worker.
#[unsafe(no_mangle)]
pub extern "C" fn mcx_start_worker() {
    guarded(|| Module::get().map(screening::start_worker));
}

/// One round of the module's own process.
#[unsafe(no_mangle)]
pub extern "C" fn mcx_step() {
    if guarded(own_process::step).is_none() {
        std::thread::sleep(std::time::Duration::from_secs(1));
    }
}

/// As a script takes it.
fn script_result(is_true: bool) -> c_int {
    if is_true { 1 } else { -1 }
}

/// `mcx_handle()`, `mcx_handle_as()` and `mcx_handle_unchallenged()`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn mcx_request(received: &Received, speaker: Speaker, identity: Str) -> c_int {
    script_result(request::handle(received, speaker, identity))
}

/// `mcx_is_for_us()`. After a failure it is true, so that the request is refused and not routed on.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn mcx_is_for_us(received: &Received) -> c_int {
    script_result(guarded(|| Ok(request::is_ours(Module::get()?, received))).unwrap_or(true))
}

/// `mcx_is_from_us()`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn mcx_is_from_us(raw: Str) -> c_int {
    script_result(Module::get().is_ok_and(|module| module.loopback_secret.is_in(raw.bytes())))
}

/// `mcx_registered()`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn mcx_registered(raw: Str, identity: Str, seconds: c_int) -> c_int {
    script_result(
        guarded(|| registration::report(Module::get()?, raw.bytes(), &identity.text(), seconds)) == Some(true),
    )
}

/// `mcx_in_coverage()`, `mcx_affiliated()` and `mcx_deaffiliated()`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn mcx_report(user: Str, group: Str, is_affiliated: c_int) -> c_int {
    let change = match group.optional().map(|group| group.text()) {
        None => Change::InCoverage,
        Some(group) if is_affiliated != 0 => Change::Affiliated(group),
        Some(group) => Change::Deaffiliated(group),
    };
    let change = AffiliationChange { service: None, user: user.text(), client: None, change };
    script_result(guarded(|| Ok(screening::report(Module::get()?, change))) == Some(true))
}

/// A response, or a timeout, in a transaction of tm's.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn mcx_responded(id: u64, status: c_int, raw: Str) {
    guarded(|| Module::get().map(|module| responses::post(module, AttemptId(id), status as u16, raw.bytes())));
}

/// A response to a request of ours that has no transaction in tm.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn mcx_responded_statelessly(branch: Str, status: c_int) {
    if let Some(id) = str::from_utf8(branch.bytes()).ok().and_then(AttemptId::from_branch) {
        guarded(|| Module::get().map(|module| responses::post(module, id, status as u16, &[])));
    }
}

/// An RPC command. One whose reply is delayed is left to the module's own process.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn mcx_rpc(
    call: *mut c_void,
    command: *const c_char,
    arguments: *const Str,
    count: c_int,
    is_delayed: c_int,
) {
    // SAFETY: the C passes a literal, and an array of that many.
    let (command, arguments) =
        unsafe { (CStr::from_ptr(command).to_string_lossy(), std::slice::from_raw_parts(arguments, count as usize)) };
    let arguments = arguments.iter().map(|argument| argument.text()).collect();
    let command = task::Command { call: call.expose_provenance(), name: command.into_owned(), arguments };
    if is_delayed != 0 { command.post() } else { command.reply(command.run()) }
}
