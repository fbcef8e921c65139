//! Where the latest snapshot is published, for every process to read.
//!
//! It is a datagram that carries the snapshot's files, in a socket that all processes share. Peeking at it gives a
//! process descriptors of its own, and the kernel frees an old snapshot when the last one lets go.

use std::fs::File;
use std::io::{IoSlice, IoSliceMut};
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::os::unix::net::UnixDatagram;

use anyhow::{Context, Result};
use mcx_host::snapshot::Snapshot;
use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};

pub(crate) struct SnapshotChannel {
    sender: UnixDatagram,
    receiver: UnixDatagram,
}

impl SnapshotChannel {
    pub(crate) fn new() -> Result<Self> {
        let (sender, receiver) = UnixDatagram::pair()?;
        sender.set_nonblocking(true)?;
        receiver.set_nonblocking(true)?;
        Ok(Self { sender, receiver })
    }

    /// The new one is sent before the old one is taken out, so a reader always finds one.
    pub(crate) fn publish(&self, snapshot: &Snapshot, has_older: bool) -> Result<()> {
        let files = snapshot.to_files()?;
        let descriptors = files.each_ref().map(File::as_raw_fd);
        let carried = [ControlMessage::ScmRights(&descriptors)];
        sendmsg::<()>(self.sender.as_raw_fd(), &[IoSlice::new(&[0])], &carried, MsgFlags::empty(), None)?;
        if has_older {
            self.receiver.recv(&mut [0])?;
        }
        Ok(())
    }

    pub(crate) fn read(&self) -> Result<Snapshot> {
        let mut byte = [0];
        let mut room = nix::cmsg_space!([RawFd; 4]);
        let mut data = [IoSliceMut::new(&mut byte)];
        let flags = MsgFlags::MSG_PEEK | MsgFlags::MSG_CMSG_CLOEXEC;
        let message = recvmsg::<()>(self.receiver.as_raw_fd(), &mut data, Some(&mut room), flags)?;
        let carried = message.cmsgs().context("out of file descriptors; raise open_files_limit")?.next();
        let Some(ControlMessageOwned::ScmRights(descriptors)) = carried else { anyhow::bail!("there is no snapshot") };
        // SAFETY: the kernel has just made these descriptors for us.
        let files: Vec<_> =
            descriptors.into_iter().map(|descriptor| unsafe { File::from_raw_fd(descriptor) }).collect();
        // SAFETY: only `publish` writes to the socket.
        unsafe { Snapshot::from_files(files.try_into().ok().context("the snapshot lacks a file")?) }
    }
}
