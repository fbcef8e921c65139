//! A queue of values in shared memory, which needs no lock.

use std::ptr::{NonNull, null_mut};
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use serde::Serialize;

use crate::kamailio::kamailio;

/// Its bytes follow it.
struct Node {
    next: *mut Node,
    length: usize,
}

/// The newest node. Nodes are only ever taken all at once, so a freed one is never followed.
pub(crate) struct Queue(AtomicPtr<Node>);

impl Queue {
    /// False if shared memory is full.
    pub(crate) fn push(&self, value: &impl Serialize) -> bool {
        let Ok(length) = postcard::serialize_with_flavor(value, postcard::ser_flavors::Size::default()) else {
            return false;
        };
        let node = (kamailio().allocate)(size_of::<Node>() + length).cast::<Node>();
        if node.is_null() {
            return false;
        }
        // SAFETY: the node has room for its bytes, and no other process sees it before the exchange succeeds.
        unsafe {
            node.write(Node { next: self.0.load(Relaxed), length });
            let _ = postcard::to_slice(value, std::slice::from_raw_parts_mut(node.add(1).cast(), length));
            while let Err(newest) = self.0.compare_exchange_weak((*node).next, node, Release, Relaxed) {
                (*node).next = newest;
            }
        }
        true
    }

    /// Empties it, and passes each value's bytes to `read`, oldest first.
    pub(crate) fn drain(&self, mut read: impl FnMut(&[u8])) {
        let newest = NonNull::new(self.0.swap(null_mut(), Acquire));
        // SAFETY: the swap made these nodes ours alone.
        unsafe {
            let nodes: Vec<_> = std::iter::successors(newest, |node| NonNull::new(node.as_ref().next)).collect();
            for node in nodes.into_iter().rev() {
                read(std::slice::from_raw_parts(node.add(1).cast().as_ptr(), node.as_ref().length));
                (kamailio().release)(node.cast().as_ptr());
            }
        }
    }
}
