//! UDP sockets. Routine requests get one of their own, so that a flood of them fills no buffer that an alert needs.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W, sock_filter, sock_fprog};
use mcx_host::ROUTINE_METHODS;
use socket2::{Domain, SockRef, Socket, Type};

/// Room for the responses to a large fan-out. The kernel may grant less.
const BUFFER_BYTES: usize = 8 << 20;

pub(crate) fn bind(address: SocketAddr) -> io::Result<UdpSocket> {
    prepare(UdpSocket::bind(address)?)
}

fn prepare(socket: UdpSocket) -> io::Result<UdpSocket> {
    socket.set_nonblocking(true)?;
    let _ = SockRef::from(&socket).set_recv_buffer_size(BUFFER_BYTES);
    let _ = SockRef::from(&socket).set_send_buffer_size(BUFFER_BYTES);
    Ok(socket)
}

/// A second socket on the same port, to which the kernel steers the routine methods.
///
/// `first` was bound without `SO_REUSEPORT`, so a second server still finds the port taken.
pub(crate) fn bind_routine(first: &UdpSocket) -> io::Result<UdpSocket> {
    let address = first.local_addr()?;
    let second = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    SockRef::from(first).set_reuse_port(true)?;
    second.set_reuse_port(true)?;
    second.bind(&address.into())?;
    let mut steps = steering();
    let program = sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
    let (option, size) = (libc::SO_ATTACH_REUSEPORT_CBPF, size_of_val(&program) as libc::socklen_t);
    // SAFETY: the pointer and the size are the program's, which the kernel copies.
    match unsafe { libc::setsockopt(second.as_raw_fd(), libc::SOL_SOCKET, option, (&raw const program).cast(), size) } {
        0 => prepare(second.into()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Classic BPF that reads a datagram's first four bytes, and gives the index of its socket.
fn steering() -> Vec<sock_filter> {
    let step = |code: u32, k, jt| sock_filter { code: code as u16, jt, jf: 0, k };
    let mut steps = vec![step(BPF_LD | BPF_W | BPF_ABS, 0, 0)];
    for (method, to_skip) in ROUTINE_METHODS.iter().zip((1..=ROUTINE_METHODS.len() as u8).rev()) {
        let start = method.bytes().take(4).fold(0, |word, byte| word << 8 | u32::from(byte));
        steps.push(step(BPF_JMP | BPF_JEQ | BPF_K, start, to_skip));
    }
    steps.extend([step(BPF_RET | BPF_K, 0, 0), step(BPF_RET | BPF_K, 1, 0)]);
    steps
}
