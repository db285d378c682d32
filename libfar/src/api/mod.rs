//! The explicit API: far memory for programs that ask for it.
//!
//! [`FarVec`], [`FarBox`] and [`FarAlloc`] put data in far memory, where plain references page it
//! in. A [`View`] or a [`ViewMut`] reaches the same data a line at a time, without page faults.
//! The runtime starts on first use, from the `FAR_` variables, or earlier from a [`Builder`].
//!
//! ```
//! use libfar::api::{Advice, Builder, FarVec, Update, statistics};
//!
//! Builder::new().local("8M").store("mem:").start()?;
//! let mut table = FarVec::from_fn(1 << 22, |index| index as u64)?;
//! table.advise(Advice::Evict);
//!
//! let view = table.view_mut();
//! view.update_all(Update::Add, &[7, 3_000_000, 7], &[1, 2, 3])?;
//! assert_eq!(view.load(7), 11);
//! assert_eq!(statistics()?.line_accesses, 4);
//! assert_eq!(table[3_000_000], 3_000_002);
//! # Ok::<(), libfar::api::Error>(())
//! ```

mod allocator;
mod block;
mod boxed;
mod builder;
mod error;
mod handle;
mod statistics;
mod vec;
mod view;
mod word;

pub use allocator::FarAlloc;
pub use boxed::FarBox;
pub use builder::Builder;
pub use error::Error;
pub use handle::Handle;
pub use statistics::{Statistics, statistics};
pub use vec::FarVec;
pub use view::{Update, View, ViewMut};
pub use word::{Integer, Word};

pub use crate::pager::Advice;
pub use crate::twin::protocol::Mode;

/// Advises the pager on the pages that hold `data`. Memory that is not far is left alone.
pub fn advise<T: ?Sized>(data: &T, advice: Advice) -> Result<(), Error> {
    Handle::get()?.advise(std::ptr::from_ref(data).cast(), size_of_val(data), advice);
    Ok(())
}
