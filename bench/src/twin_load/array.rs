//! Lets one kernel run on plain memory and on twin loads, as the paper's rewritten programs do.

use std::cell::Cell;

use libfar::api::{Mode, ViewMut, Word};

/// An array that is read and written one element at a time.
pub trait Array<T>: Copy {
    fn get(self, index: usize) -> T;
    fn set(self, index: usize, value: T);
}

/// A way to reach arrays.
pub trait Way: Copy {
    fn open<T: Word>(self, elements: &mut [T]) -> impl Array<T>;
}

/// By ordinary loads and stores.
#[derive(Clone, Copy)]
pub struct Plain;

/// By twin loads, with or without a fence.
#[derive(Clone, Copy)]
pub struct Twin<const FENCED: bool>;

#[derive(Clone, Copy)]
struct TwinArray<'a, T, const FENCED: bool>(ViewMut<'a, T>);

impl Way for Plain {
    fn open<T: Word>(self, elements: &mut [T]) -> impl Array<T> {
        Cell::from_mut(elements).as_slice_of_cells()
    }
}

impl<const FENCED: bool> Way for Twin<FENCED> {
    fn open<T: Word>(self, elements: &mut [T]) -> impl Array<T> {
        TwinArray::<T, FENCED>(ViewMut::new(elements).expect("the runtime has started"))
    }
}

impl<T: Copy> Array<T> for &[Cell<T>] {
    #[inline(always)]
    fn get(self, index: usize) -> T {
        self[index].get()
    }

    #[inline(always)]
    fn set(self, index: usize, value: T) {
        self[index].set(value)
    }
}

impl<T, const FENCED: bool> TwinArray<'_, T, FENCED> {
    const MODE: Mode = if FENCED { Mode::Fenced } else { Mode::OutOfOrder };
}

impl<T: Word, const FENCED: bool> Array<T> for TwinArray<'_, T, FENCED> {
    #[inline(always)]
    fn get(self, index: usize) -> T {
        self.0.in_mode(Self::MODE).load(index)
    }

    #[inline(always)]
    fn set(self, index: usize, value: T) {
        self.0.in_mode(Self::MODE).store(index, value)
    }
}
