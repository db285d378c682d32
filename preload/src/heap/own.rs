//! C blocks on the runtime's heap. Each lies just after its layout.

use std::alloc::{GlobalAlloc, Layout};

use far_sys::critical_section::Undisturbed;
use far_sys::heap::RuntimeHeap;

use super::{ALIGNMENT, Wanted};

const _: () = assert!(size_of::<Layout>() <= ALIGNMENT);

#[cold]
pub fn allocate(Wanted { bytes, alignment, .. }: Wanted) -> usize {
    let Ok(layout) = Layout::from_size_align(bytes.saturating_add(alignment), alignment) else {
        return 0;
    };
    let _no_signals = Undisturbed::begin();
    // SAFETY: the layout is not empty, and its first `alignment` bytes have room for a copy of it.
    unsafe {
        let base = RuntimeHeap.alloc_zeroed(layout);
        if base.is_null() {
            return 0;
        }
        let block = base.add(alignment);
        block.cast::<Layout>().sub(1).write(layout);
        block as usize
    }
}

unsafe fn layout_of(address: usize) -> Layout {
    // SAFETY: `allocate` wrote it there.
    unsafe { (address as *const Layout).sub(1).read() }
}

#[cold]
pub unsafe fn release(address: usize) {
    let _no_signals = Undisturbed::begin();
    // SAFETY: the caller's.
    unsafe {
        let layout = layout_of(address);
        RuntimeHeap.dealloc((address - layout.align()) as *mut u8, layout);
    }
}

pub unsafe fn usable_size(address: usize) -> usize {
    // SAFETY: the caller's.
    let layout = unsafe { layout_of(address) };
    layout.size() - layout.align()
}
