//! The mirror of `mcx.h`, and the way into Kamailio's log.

use std::ffi::{c_char, c_int, c_long, c_uint, c_void};
use std::marker::PhantomData;
use std::sync::{Mutex, OnceLock, PoisonError};

use tracing::{Level, Metadata};
use tracing_subscriber::fmt::MakeWriter;

/// Kamailio's `str`.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Str<'a> {
    start: *const u8,
    length: c_int,
    borrowed: PhantomData<&'a [u8]>,
}

impl<'a> Str<'a> {
    pub(crate) fn of(bytes: &'a (impl AsRef<[u8]> + ?Sized)) -> Self {
        let bytes = bytes.as_ref();
        Self { start: bytes.as_ptr(), length: bytes.len().try_into().unwrap_or(c_int::MAX), borrowed: PhantomData }
    }

    pub(crate) fn optional(self) -> Option<Self> {
        (!self.start.is_null()).then_some(self)
    }

    pub(crate) fn bytes(self) -> &'a [u8] {
        // SAFETY: a `str` that is not null points at `length` bytes, for as long as the call that passed it.
        self.optional().map_or(&[], |_| unsafe { std::slice::from_raw_parts(self.start, self.length.max(0) as usize) })
    }

    pub(crate) fn text(self) -> String {
        String::from_utf8_lossy(self.bytes()).into_owned()
    }
}

/// `mcx_tm_id_t`.
#[repr(C)]
#[derive(Default)]
pub(crate) struct TmId {
    pub(crate) hash: c_uint,
    pub(crate) label: c_uint,
}

/// `mcx_request_t`.
#[repr(C)]
pub(crate) struct TmRequest<'a> {
    pub(crate) method: Str<'a>,
    pub(crate) uri: Str<'a>,
    pub(crate) hop: Str<'a>,
    pub(crate) from: Str<'a>,
    pub(crate) from_tag: Str<'a>,
    pub(crate) to: Str<'a>,
    pub(crate) to_tag: Str<'a>,
    pub(crate) call_id: Str<'a>,
    pub(crate) headers: Str<'a>,
    pub(crate) body: Str<'a>,
    pub(crate) id: u64,
    pub(crate) sequence: c_uint,
    pub(crate) wants_whole_response: c_int,
}

/// `mcx_received_t`.
#[repr(C)]
pub struct Received<'a> {
    pub(crate) message: *mut c_void,
    pub(crate) raw: Str<'a>,
    pub(crate) uri: Str<'a>,
    pub(crate) source: Str<'a>,
    pub(crate) transport: Str<'a>,
    pub(crate) local: Str<'a>,
    pub(crate) source_port: c_int,
    pub(crate) is_third_party_register: c_int,
}

/// Who speaks in a request, as `mcx.h` has it.
#[repr(C)]
#[derive(Clone, Copy, PartialEq, serde::Serialize, serde::Deserialize)]
pub enum Speaker {
    Asserted,
    Authenticated,
    Nobody,
}

/// Whether Kamailio has a connection to a hop.
#[repr(C)]
#[derive(Clone, Copy, PartialEq)]
#[allow(dead_code, reason = "the C makes them")]
pub(crate) enum TcpState {
    Impossible,
    Closed,
    Opening,
    Open,
}

/// `mcx_connection_t`.
#[repr(C)]
pub(crate) struct FoundConnection {
    pub(crate) state: TcpState,
    pub(crate) id: c_int,
    pub(crate) is_only_way: c_int,
}

/// `mcx_kamailio_t`. A `message` or a `call` must be the one that the C passed in.
#[repr(C)]
pub struct Kamailio {
    log: extern "C" fn(c_int, Str),
    pub(crate) allocate: extern "C" fn(usize) -> *mut c_void,
    pub(crate) release: unsafe extern "C" fn(*mut c_void),
    pub(crate) add_counter: extern "C" fn(*const c_char) -> c_int,
    pub(crate) count: extern "C" fn(c_int, c_long),
    pub(crate) counted: extern "C" fn(c_int) -> c_long,
    pub(crate) begin: extern "C" fn(*mut c_void, &mut TmId) -> c_int,
    pub(crate) defer: extern "C" fn(*mut c_void, c_uint),
    pub(crate) reply: extern "C" fn(&TmId, c_uint, Str, Str, Str, Str),
    pub(crate) reply_statelessly: extern "C" fn(*mut c_void, c_uint, Str, Str) -> c_int,
    pub(crate) send: extern "C" fn(&mut TmRequest, &mut TmId) -> c_int,
    pub(crate) cancel: extern "C" fn(&TmId),
    pub(crate) find_connection: extern "C" fn(Str) -> FoundConnection,
    pub(crate) is_connected: extern "C" fn(c_int) -> c_int,
    pub(crate) is_own_socket: extern "C" fn(Str) -> c_int,
    pub(crate) give_up: extern "C" fn(c_int, c_uint),
    pub(crate) cork: extern "C" fn(Str),
    pub(crate) uncork: extern "C" fn(),
    pub(crate) may_skip_tm: extern "C" fn() -> c_int,
    pub(crate) select_connection: extern "C" fn(Str) -> Str<'static>,
    pub(crate) write: extern "C" fn(Str),
    pub(crate) memory_percent: extern "C" fn() -> c_int,
    pub(crate) rpc_field: extern "C" fn(*mut c_void, *const c_char, Str),
    pub(crate) rpc_fault: extern "C" fn(*mut c_void, Str),
    pub(crate) rpc_end: extern "C" fn(*mut c_void),
}

static KAMAILIO: OnceLock<&Kamailio> = OnceLock::new();

pub(crate) fn kamailio() -> &'static Kamailio {
    KAMAILIO.get().expect("the module was configured first")
}

impl Kamailio {
    pub(crate) fn install(&'static self) {
        let _ = KAMAILIO.set(self);
        let subscriber = tracing_subscriber::fmt().without_time().with_level(false).with_target(false);
        let _ = subscriber.with_max_level(Level::INFO).with_writer(Log(0)).try_init();
        std::panic::set_hook(Box::new(|panic| tracing::error!("{}", mcx_syntax::text::one_line(&panic.to_string()))));
    }
}

/// Kamailio's log is not made for threads, so theirs wait here for the process's first one.
static THREADS_LINES: Mutex<Vec<(c_int, Vec<u8>)>> = Mutex::new(Vec::new());

pub(crate) fn write_threads_logs() {
    let lines = std::mem::take(&mut *THREADS_LINES.lock().unwrap_or_else(PoisonError::into_inner));
    for (level, line) in lines {
        (kamailio().log)(level, Str::of(&line));
    }
}

/// Writes at one of Kamailio's levels.
struct Log(c_int);

impl MakeWriter<'_> for Log {
    type Writer = Self;

    fn make_writer(&self) -> Self {
        Self(self.0)
    }

    fn make_writer_for(&self, metadata: &Metadata) -> Self {
        const L_ERR: c_int = -1;
        const L_WARN: c_int = 0;
        const L_INFO: c_int = 2;
        Self(match *metadata.level() {
            Level::ERROR => L_ERR,
            Level::WARN => L_WARN,
            _ => L_INFO,
        })
    }
}

impl std::io::Write for Log {
    fn write(&mut self, line: &[u8]) -> std::io::Result<usize> {
        if nix::unistd::gettid() == nix::unistd::getpid() {
            (kamailio().log)(self.0, Str::of(line.trim_ascii()));
        } else {
            THREADS_LINES.lock().unwrap_or_else(PoisonError::into_inner).push((self.0, line.trim_ascii().to_vec()));
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}
