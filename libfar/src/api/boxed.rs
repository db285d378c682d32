//! One value in far memory.

use std::fmt;
use std::ops::{Deref, DerefMut};

use super::{Error, FarVec};

/// A value in far memory. It takes whole pages, so it is for large values.
///
/// ```
/// let mut grid = libfar::api::FarBox::new([[0u8; 256]; 256])?;
/// grid[3][4] = 5;
/// assert_eq!(grid.into_inner()[3][4], 5);
/// # Ok::<(), libfar::api::Error>(())
/// ```
pub struct FarBox<T>(FarVec<T>);

impl<T> FarBox<T> {
    /// Moves `value` to far memory.
    pub fn new(value: T) -> Result<Self, Error> {
        let mut one = FarVec::with_capacity(1)?;
        one.push(value)?;
        Ok(Self(one))
    }

    /// Moves it back.
    pub fn into_inner(mut self) -> T {
        self.0.pop().expect("a box holds one value")
    }
}

impl<T> Deref for FarBox<T> {
    type Target = T;
    fn deref(&self) -> &T {
        &self.0[0]
    }
}

impl<T> DerefMut for FarBox<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0[0]
    }
}

impl<T: fmt::Debug> fmt::Debug for FarBox<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (**self).fmt(f)
    }
}
