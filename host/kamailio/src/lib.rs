//! The Rust half of the Kamailio module: the functions that `mcx.h` declares.
//!
//! A SIP worker only decides whether a request is ours, from a snapshot of the site, and queues it in shared memory.
//! The module's own process has the store, runs the component, answers and sends.
#![allow(clippy::missing_safety_doc, reason = "only the module's C calls these, as `mcx.h` describes")]

mod board;
mod client_transaction;
mod dispatch;
mod guard;
mod hops;
mod invites;
mod kamailio;
mod module;
mod own_mark;
mod own_process;
mod queue;
mod registration;
mod request;
mod ring;
mod rpc;
mod screening;
mod send;
mod silence;
mod stateless;
mod task;
mod unanswered;
mod watch;

use std::ffi::{CStr, c_char, c_int, c_void};

use mcx_host::wit::{AffiliationChange, Change};

use client_transaction::ClientTransaction;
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
pub unsafe extern "C" fn mcx_install(contact: Str, scripts_hop: Str, is_careless: c_int) -> c_int {
    let [contact, scripts_hop] = [contact, scripts_hop].map(|uri| uri.optional().map(Str::text));
    guarded(|| Module::get()?.install(contact, scripts_hop, is_careless != 0)).map_or(-1, |()| 0)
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
fn truth(is_true: bool) -> c_int {
    if is_true { 1 } else { -1 }
}

/// `mcx_handle()`, `mcx_handle_as()` and `mcx_handle_unchallenged()`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn mcx_request(received: &Received, speaker: Speaker, identity: Str) -> c_int {
    truth(request::handle(received, speaker, identity))
}

/// `mcx_is_for_us()`. After a failure it is true, so that the request is refused and not routed on.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn mcx_is_for_us(received: &Received) -> c_int {
    truth(guarded(|| Ok(request::is_ours(Module::get()?, received))).unwrap_or(true))
}

/// `mcx_is_from_us()`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn mcx_is_from_us(raw: Str) -> c_int {
    truth(Module::get().is_ok_and(|module| module.own_mark.is_in(raw.bytes())))
}

/// `mcx_registered()`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn mcx_registered(raw: Str, identity: Str, seconds: c_int) -> c_int {
    truth(guarded(|| registration::report(Module::get()?, raw.bytes(), &identity.text(), seconds)) == Some(true))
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
    truth(guarded(|| Ok(screening::report(Module::get()?, change))) == Some(true))
}

/// A response, or a timeout, for a request of ours.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn mcx_responded(transaction: ClientTransaction, status: c_int, raw: Str) {
    guarded(|| transaction.responded(status as u16, raw.bytes()));
}

/// A final response to a request of ours that has no transaction.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn mcx_responded_statelessly(branch: Str, status: c_int) {
    guarded(|| Module::get().map(|module| stateless::note_response(module, branch.bytes(), status as u16)));
}

/// Any response to an INVITE of ours, as it arrives.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn mcx_invite_heard(transaction: ClientTransaction, status: c_int, raw: Str) {
    guarded(|| transaction.heard(status as u16, raw.bytes()));
}

/// tm has let go of a request of ours.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn mcx_released(transaction: ClientTransaction) {
    transaction.release();
}

/// An RPC command. One whose answer is delayed is left to the module's own process.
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
    if is_delayed != 0 { command.post() } else { command.answer(command.run()) }
}
