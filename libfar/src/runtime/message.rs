//! An error that owns no heap memory, and so can pass between copies of the runtime.

use std::fmt::{self, Write};

/// A sentence, as a C string.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(C)]
pub struct Message([u8; 512]);

impl Message {
    /// No text.
    pub const EMPTY: Self = Self([0; _]);

    /// As much of `text` as fits.
    pub fn new(text: impl fmt::Display) -> Self {
        let mut message = Self::EMPTY;
        let _ = write!(message, "{text}");
        message
    }

    fn bytes(&self) -> &[u8] {
        self.0.split(|&byte| byte == 0).next().unwrap_or_default()
    }
}

impl Write for Message {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let used = self.bytes().len();
        let fits = text.len().min(self.0.len() - 1 - used);
        self.0[used..][..fits].copy_from_slice(&text.as_bytes()[..fits]);
        Ok(())
    }
}

impl fmt::Display for Message {
    /// A character that was cut in two is left out.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.bytes().utf8_chunks().try_for_each(|chunk| f.write_str(chunk.valid()))
    }
}
