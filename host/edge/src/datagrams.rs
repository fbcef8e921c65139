//! UDP sockets. Routine requests get one of their own, so that a flood of them fills no buffer that an alert needs.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W, sock_filter, sock_fprog};
use mcx_host::ROUTINE_METHODS;
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt, sockopt,
};
use socket2::{Domain, SockRef, Socket, Type};

/// Room for the responses to a large fan-out. The kernel may grant less.
const BUFFER_BYTES: usize = 8 << 20;

/// A socket of either kind, not yet bound. One for IPv6 takes IPv4 too, unless that would clash with another of ours.
pub(crate) fn socket(address: SocketAddr, kind: Type, is_ipv6_only: bool) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(is_ipv6_only)?;
    }
    Ok(socket)
}

pub(crate) fn bind(address: SocketAddr, is_ipv6_only: bool) -> io::Result<UdpSocket> {
    let socket = socket(address, Type::DGRAM, is_ipv6_only)?;
    socket.bind(&address.into())?;
    prepare(socket.into())
}

/// A datagram's length and source; and on a wildcard socket, the address that it was sent to.
pub(crate) fn receive(socket: &impl AsRawFd, buffer: &mut [u8]) -> io::Result<(usize, SocketAddr, Option<IpAddr>)> {
    let mut data = [IoSliceMut::new(buffer)];
    let mut room = nix::cmsg_space!(libc::in6_pktinfo);
    let message = recvmsg::<SockaddrStorage>(socket.as_raw_fd(), &mut data, Some(&mut room), MsgFlags::empty())?;
    let source = message.address.and_then(|it| {
        it.as_sockaddr_in().map(|it| SocketAddr::from(*it)).or(it.as_sockaddr_in6().map(|it| SocketAddr::from(*it)))
    });
    let asked = message.cmsgs()?.find_map(|control| match control {
        ControlMessageOwned::Ipv4PacketInfo(info) => {
            Some(Ipv4Addr::from_bits(u32::from_be(info.ipi_spec_dst.s_addr)).into())
        }
        ControlMessageOwned::Ipv6PacketInfo(info) => Some(IpAddr::from(info.ipi6_addr.s6_addr)),
        _ => None,
    });
    Ok((message.bytes, source.ok_or(io::ErrorKind::InvalidData)?, asked.filter(|address| !address.is_multicast())))
}

pub(crate) fn send(socket: &impl AsRawFd, bytes: &[u8], to: SocketAddr, from: Option<IpAddr>) -> io::Result<()> {
    let four;
    let six;
    let source = match from {
        Some(IpAddr::V4(from)) => {
            let [ipi_spec_dst, ipi_addr] = [from.to_bits().to_be(), 0].map(|s_addr| libc::in_addr { s_addr });
            four = libc::in_pktinfo { ipi_ifindex: 0, ipi_spec_dst, ipi_addr };
            Some(ControlMessage::Ipv4PacketInfo(&four))
        }
        Some(IpAddr::V6(from)) => {
            six = libc::in6_pktinfo { ipi6_addr: libc::in6_addr { s6_addr: from.octets() }, ipi6_ifindex: 0 };
            Some(ControlMessage::Ipv6PacketInfo(&six))
        }
        None => None,
    };
    let to = SockaddrStorage::from(to);
    sendmsg(socket.as_raw_fd(), &[IoSlice::new(bytes)], source.as_slice(), MsgFlags::empty(), Some(&to))?;
    Ok(())
}

/// The address from which this machine reaches another. Connecting a UDP socket sends nothing.
pub(crate) fn outward_address(to: SocketAddr) -> Option<IpAddr> {
    let socket = socket(to, Type::DGRAM, false).ok()?;
    socket.connect(&to.into()).ok()?;
    Some(socket.local_addr().ok()?.as_socket()?.ip())
}

fn prepare(socket: UdpSocket) -> io::Result<UdpSocket> {
    match socket.local_addr()?.ip() {
        own if !own.is_unspecified() => {}
        IpAddr::V4(_) => setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?,
        IpAddr::V6(_) => setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?,
    }
    socket.set_nonblocking(true)?;
    let _ = SockRef::from(&socket).set_recv_buffer_size(BUFFER_BYTES);
    let _ = SockRef::from(&socket).set_send_buffer_size(BUFFER_BYTES);
    Ok(socket)
}

/// A second socket on the same port, to which the kernel steers the routine methods.
///
/// `first` was bound without `SO_REUSEPORT`, so a second server still finds the port taken.
pub(crate) fn bind_routine(first: &UdpSocket, is_ipv6_only: bool) -> io::Result<UdpSocket> {
    let address = first.local_addr()?;
    let second = socket(address, Type::DGRAM, is_ipv6_only)?;
    SockRef::from(first).set_reuse_port(true)?;
    second.set_reuse_port(true)?;
    second.bind(&address.into())?;
    let mut steps = steering();
    let program = sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
    let option = libc::SO_ATTACH_REUSEPORT_CBPF;
    let size = size_of_val(&program) as libc::socklen_t;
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
