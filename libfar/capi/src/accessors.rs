//! What the header's typed accessors call when a pair of loads is not enough.

use std::ffi::{c_int, c_void};

use far_sys::diag;
use libfar::api::{Handle, Mode};
use libfar::twin::resident::Mappings;
use libfar::twin::{Action, Batch, Cell, Op, REGION, Width};

use crate::{fail, set_errno, start, status};

/// The runtime, unless the address is not far and so gives no reason to start it.
fn handle_for(cell: Cell) -> Option<Handle> {
    Handle::started().or_else(|| {
        // Without the runtime an access still succeeds, and so must leave `errno` alone.
        let errno = std::io::Error::last_os_error().raw_os_error();
        let handle = REGION.contains(cell.page()).then(start)?;
        errno.inspect(|&errno| set_errno(errno));
        handle
    })
}

fn decode(op: c_int, width: usize) -> Option<(Op, Width)> {
    let width = Width::ALL.get(width.trailing_zeros() as usize)?;
    Some((*Op::ALL.get(op as usize)?, *width))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn far_access_(
    address: *const c_void,
    width: usize,
    op: c_int,
    operand: u64,
    expected: u64,
) -> u64 {
    let Some((op, width)) = decode(op, width) else {
        diag::fatal(format_args!("{op} is none of the values of enum far_op"))
    };
    let (cell, action) =
        (Cell { address: address as usize, width }, Action { op, operand, expected });
    // SAFETY: the caller's.
    unsafe {
        match handle_for(cell) {
            Some(handle) => handle.access(Mode::OutOfOrder, cell, action),
            None => Mappings::new(0).perform(Mode::OutOfOrder, cell, action),
        }
    }
}

/// Whether one element of the output lies on another's input. Each array is a start and a stride.
fn clashes(input: (usize, usize), output: (usize, usize), count: usize) -> bool {
    let end = |(start, stride): (usize, usize)| start.saturating_add(count.saturating_mul(stride));
    input.0 != 0
        && output.0 != 0
        && input != output
        && input.0 < end(output)
        && output.0 < end(input)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn far_batch_(
    base: *const c_void,
    width: usize,
    op: c_int,
    indices: *const usize,
    operands: *const c_void,
    results: *mut c_void,
    count: usize,
) -> c_int {
    let Some((op, width)) = decode(op, width).filter(|&(op, _)| op != Op::CompareSwap) else {
        return status(fail(libc::EINVAL, format_args!("a batch cannot do operation {op}")));
    };
    let values = if op == Op::Load { results.cast_const() } else { operands };
    if count > 0 && (base.is_null() || indices.is_null() || values.is_null()) {
        return status(fail(libc::EINVAL, "a batch needs a base, indices and values"));
    } else if !(base as usize).is_multiple_of(width as usize) {
        return status(fail(libc::EINVAL, "the base of a batch must be aligned for its type"));
    }
    let inputs = [(indices as usize, size_of::<usize>()), (operands as usize, width as usize)];
    if inputs.into_iter().any(|input| clashes(input, (results as usize, width as usize), count)) {
        return status(fail(
            libc::EINVAL,
            "the results of a batch overlap its indices or operands",
        ));
    }
    // SAFETY: the caller's.
    unsafe {
        let batch = Batch::new(op, width, base, indices, operands, results, count);
        match handle_for(Cell { address: base as usize, width }) {
            Some(handle) => handle.batch(&batch),
            None => batch.all().for_each(|at| Mappings::new(0).perform_in(&batch, at)),
        }
    }
    0
}
