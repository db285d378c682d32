//! What can go wrong.

use crate::runtime::explicit::Message;

/// Why a call failed. Nothing has changed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A setting is wrong, or the pager or the store is not to be had. The sentence says which.
    #[error("far cannot start: {0}")]
    Start(String),
    /// A [`super::Builder`] came too late.
    #[error("far has started already; use the Builder before the first far allocation")]
    AlreadyStarted,
    /// There are no addresses for an allocation.
    #[error("cannot allocate {0} bytes of far memory; the region has 4 TiB for objects")]
    OutOfMemory(usize),
    /// A batch names an element that is not there.
    #[error("index {index} is out of range for {len} elements")]
    OutOfRange {
        /// The index.
        index: usize,
        /// The length of the view.
        len: usize,
    },
    /// A batch's arrays differ in length.
    #[error("a batch has {indices} indices but {values} values")]
    Mismatch {
        /// How many indices.
        indices: usize,
        /// How many values.
        values: usize,
    },
}

impl From<Message> for Error {
    fn from(message: Message) -> Self {
        Self::Start(message.to_string())
    }
}
