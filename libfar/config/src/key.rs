//! The secret that a memory node shares with its clients.

use std::fmt;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use super::ValueError;

/// Holds the key. It has no flag, because other users can read a command line.
pub const KEY_VARIABLE: &str = "FAR_KEY";
const MAX_BYTES: usize = 4096;

/// Any bytes, less the white space round them. It never prints.
#[derive(Clone, PartialEq, Eq)]
pub struct Key(Vec<u8>);

impl Key {
    /// The key in some text, however an editor has saved it.
    pub fn new(saved: &[u8]) -> Result<Self, ValueError> {
        let utf16 = |units: &[u8], unit: fn([u8; 2]) -> u16| {
            String::from_utf16(&Vec::from_iter(units.as_chunks().0.iter().copied().map(unit))).ok()
        };
        let decoded = match saved {
            [0xff, 0xfe, units @ ..] => utf16(units, u16::from_le_bytes),
            [0xfe, 0xff, units @ ..] => utf16(units, u16::from_be_bytes),
            _ => None,
        };
        let text = decoded.as_ref().map_or(saved, |text| text.as_bytes());
        match text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text).trim_ascii() {
            _ if saved.len() > MAX_BYTES => Err(ValueError::LongKey(MAX_BYTES)),
            [] => Err(ValueError::EmptyKey),
            key => Ok(Self(key.into())),
        }
    }

    /// The key in a file.
    pub fn read(path: &Path) -> Result<Self, ValueError> {
        let mut saved = Vec::new();
        File::open(path)
            .and_then(|file| file.take(MAX_BYTES as u64 + 1).read_to_end(&mut saved))
            .map_err(|error| ValueError::KeyFile(error.kind()))?;
        Self::new(&saved)
    }

    /// The secret.
    pub fn bytes(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(..)")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_way_it_was_saved_does_not_matter() {
        for saved in [&b"ab\n"[..], b" ab\r\n\r\n", b"\xef\xbb\xbfab", b"\xff\xfea\0b\0\r\0\n\0"] {
            assert_eq!(Key::new(saved).unwrap().bytes(), b"ab");
        }
        assert!(Key::new(b" \n").is_err() && Key::read("/dev/zero".as_ref()).is_err());
    }
}
