//! Free lists for small blocks, in front of the system's allocator. A fan-out makes and drops a few for each member.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

const STEP: usize = 16;
const CLASSES: usize = 32;
/// Of free blocks in one class, so that a burst of one size does not keep memory from the others.
const MAX_KEPT: usize = 8192;

/// For each size, the first free block, which holds the address of the next; and how many there are.
struct Lists([(Cell<*mut u8>, Cell<usize>); CLASSES]);

// SAFETY: a component has one thread.
unsafe impl Sync for Lists {}

#[global_allocator]
static ALLOCATOR: Lists = Lists([const { (Cell::new(std::ptr::null_mut()), Cell::new(0)) }; CLASSES]);

fn class(layout: Layout) -> Option<usize> {
    Some((layout.size() - 1) / STEP).filter(|class| *class < CLASSES && layout.align() <= STEP)
}

fn block(class: usize) -> Layout {
    // SAFETY: the size is small, and STEP is a power of two.
    unsafe { Layout::from_size_align_unchecked((class + 1) * STEP, STEP) }
}

// SAFETY: a block always has the layout of its class, which suits every layout in that class. It is on a list only
// while it is free.
unsafe impl GlobalAlloc for Lists {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let Some(class) = class(layout) else { return unsafe { System.alloc(layout) } };
        let (first, count) = &self.0[class];
        if count.get() == 0 {
            return unsafe { System.alloc(block(class)) };
        }
        count.set(count.get() - 1);
        first.replace(unsafe { first.get().cast::<*mut u8>().read() })
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        let Some(class) = class(layout) else { return unsafe { System.dealloc(memory, layout) } };
        let (first, count) = &self.0[class];
        if count.get() == MAX_KEPT {
            return unsafe { System.dealloc(memory, block(class)) };
        }
        count.set(count.get() + 1);
        unsafe { memory.cast::<*mut u8>().write(first.replace(memory)) };
    }

    unsafe fn realloc(&self, memory: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        unsafe {
            let wanted = Layout::from_size_align_unchecked(size, layout.align());
            match (class(layout), class(wanted)) {
                (None, None) => System.realloc(memory, layout, size),
                (old, new) if old == new => memory,
                _ => {
                    let moved = self.alloc(wanted);
                    if !moved.is_null() {
                        moved.copy_from_nonoverlapping(memory, size.min(layout.size()));
                        self.dealloc(memory, layout);
                    }
                    moved
                }
            }
        }
    }
}
