//! One operation on many elements of an array.

use std::ops::Range;

use super::{Action, Cell, Op, Width};

/// The arrays of a gather, a scatter or an update. Elements are done in order.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Batch {
    op: Op,
    width: Width,
    base: usize,
    indices: *const usize,
    operands: *const u8,
    results: *mut u8,
    len: usize,
}

impl Batch {
    /// `op` on `base[indices[i]]`, with `operands[i]`, into `results[i]`, for each `i` below `len`.
    /// Operands or results that are null are not used.
    ///
    /// # Safety
    /// For as long as the batch is in use, all of those must be valid, aligned values of that
    /// width, and only the elements of `base` may be used by another thread. No element may change
    /// the index or operand of another.
    pub unsafe fn new<T>(
        op: Op,
        width: Width,
        base: *const T,
        indices: *const usize,
        operands: *const T,
        results: *mut T,
        len: usize,
    ) -> Self {
        let (base, operands, results) = (base as usize, operands.cast(), results.cast());
        Self { op, width, base, indices, operands, results, len }
    }

    /// The operation.
    #[inline]
    pub fn op(&self) -> Op {
        self.op
    }

    /// The address of the array.
    #[inline]
    pub fn base(&self) -> usize {
        self.base
    }

    /// The size of an element.
    #[inline]
    pub fn width(&self) -> Width {
        self.width
    }

    /// The positions.
    #[inline]
    pub fn all(&self) -> Range<usize> {
        0..self.len
    }

    /// The batch of at most `most` elements from position `first` on.
    #[inline]
    pub fn part(&self, first: usize, most: usize) -> Self {
        assert!(first <= self.len);
        let skip = |array: *const u8| match array.is_null() {
            true => array,
            false => array.wrapping_add(first * self.width as usize),
        };
        let (operands, results) = (skip(self.operands), skip(self.results).cast_mut());
        let (indices, len) = (self.indices.wrapping_add(first), most.min(self.len - first));
        Self { indices, operands, results, len, ..*self }
    }

    /// Calls `work` with a copy whose operation and width the compiler knows, if they are common
    /// ones, so that a loop need not test them.
    #[inline(always)]
    pub fn specialised<R>(&self, mut work: impl FnMut(Self) -> R) -> R {
        let words = |op| Self { op, width: Width::Eight, ..*self };
        match (self.op, self.width) {
            (Op::Load, Width::Eight) => work(words(Op::Load)),
            (Op::Store, Width::Eight) => work(words(Op::Store)),
            (Op::Add, Width::Eight) => work(words(Op::Add)),
            (Op::Xor, Width::Eight) => work(words(Op::Xor)),
            _ => work(*self),
        }
    }

    /// The elements, in order.
    #[inline]
    pub fn cells(self) -> impl Iterator<Item = Cell> {
        self.all().map(move |at| self.cell(at))
    }

    /// The element at a position.
    #[inline]
    pub fn cell(&self, at: usize) -> Cell {
        assert!(at < self.len);
        // SAFETY: there are `len` indices.
        let index = unsafe { self.indices.add(at).read() };
        let address = self.base.wrapping_add(index.wrapping_mul(self.width as usize));
        Cell { address, width: self.width }
    }

    /// What is to be done to it.
    #[inline]
    pub fn action(&self, at: usize) -> Action {
        assert!(at < self.len);
        let operand = self.operands.wrapping_add(at * self.width as usize);
        // SAFETY: there are `len` operands, or none.
        let operand = unsafe {
            match self.width {
                _ if self.operands.is_null() => 0,
                Width::One => operand.read().into(),
                Width::Two => operand.cast::<u16>().read().into(),
                Width::Four => operand.cast::<u32>().read().into(),
                Width::Eight => operand.cast::<u64>().read(),
            }
        };
        Action::new(self.op, operand)
    }

    /// Hands over what it yielded.
    #[inline]
    pub fn deliver(&self, at: usize, value: u64) {
        assert!(at < self.len);
        let result = self.results.wrapping_add(at * self.width as usize);
        // SAFETY: there is room for `len` results, or for none.
        unsafe {
            match self.width {
                _ if self.results.is_null() => {}
                Width::One => result.write(value as u8),
                Width::Two => result.cast::<u16>().write(value as u16),
                Width::Four => result.cast::<u32>().write(value as u32),
                Width::Eight => result.cast::<u64>().write(value),
            }
        }
    }
}
