//! A queue of values in shared memory, which needs no lock.

use std::ptr::null_mut;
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

    /// Empties it, and gives what `read` makes of each value's bytes, oldest first.
    pub(crate) fn take<T>(&self, read: impl Fn(&[u8]) -> Option<T>) -> Vec<T> {
        let mut values = Vec::new();
        let mut node = self.0.swap(null_mut(), Acquire);
        while !node.is_null() {
            // SAFETY: the swap made these nodes ours alone.
            unsafe {
                let Node { next, length } = node.read();
                values.extend(read(std::slice::from_raw_parts(node.add(1).cast(), length)));
                (kamailio().release)(node.cast());
                node = next;
            }
        }
        values.reverse();
        values
    }
}
