//! Sizes as people type and read them. Every unit is a power of 1024, as it is for RAM.

use std::fmt;
use std::str::FromStr;

use far_sys::addr::PAGE_SIZE;
use far_sys::host_memory::HostMemory;

use super::ValueError;

/// A number of bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Bytes(pub u64);

impl Bytes {
    /// The size of `pages` pages.
    pub const fn of_pages(pages: usize) -> Self {
        Self((pages * PAGE_SIZE) as u64)
    }

    /// How many whole pages fit.
    pub const fn pages(self) -> usize {
        self.0 as usize / PAGE_SIZE
    }
}

impl fmt::Display for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = (self.0.max(1).ilog2() / 10).min(4);
        let amount = (self.0 as f64 / (1u64 << (10 * power)) as f64 * 10.0).round() / 10.0;
        write!(f, "{amount} {}", ["B", "KiB", "MiB", "GiB", "TiB"][power as usize])
    }
}

/// A size as typed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Size {
    /// So many bytes.
    Exactly(Bytes),
    /// A percentage of the memory available to the job.
    Percent(f64),
}

impl Size {
    /// The size in bytes on this machine, now.
    pub fn resolve(self) -> Bytes {
        self.of(|| Bytes(HostMemory::read().available))
    }

    /// The size in bytes, where a percentage is of `whole`.
    pub fn of(self, whole: impl FnOnce() -> Bytes) -> Bytes {
        match self {
            Self::Exactly(bytes) => bytes,
            Self::Percent(share) => Bytes((whole().0 as f64 * share / 100.0) as u64),
        }
    }
}

impl FromStr for Size {
    type Err = ValueError;

    fn from_str(text: &str) -> Result<Self, ValueError> {
        let text = text.trim().to_ascii_lowercase();
        let unit = text.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
        let amount: f64 = text[..text.len() - unit.len()].parse().map_err(|_| ValueError::Size)?;
        let power = match unit.trim_start().as_bytes() {
            b"%" if amount <= 100.0 => return Ok(Self::Percent(amount)),
            b"%" => return Err(ValueError::Percentage),
            b"" | b"b" => 0,
            [prefix] | [prefix, b'b' | b'i'] | [prefix, b'i', b'b'] => {
                1 + b"kmgt".iter().position(|known| known == prefix).ok_or(ValueError::Size)?
            }
            _ => return Err(ValueError::Size),
        };
        match amount * (1u64 << (10 * power)) as f64 {
            bytes if bytes <= (1u64 << 50) as f64 => Ok(Self::Exactly(Bytes(bytes as u64))),
            _ => Err(ValueError::HugeSize),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_read_as_typed() {
        for text in ["512M", "512m", "512MiB", "512Mi", "512 mb", ".5G", " 536870912 "] {
            assert_eq!(text.parse(), Ok(Size::Exactly(Bytes(512 << 20))), "{text}");
        }
        assert_eq!("12.5 %".parse(), Ok(Size::Percent(12.5)));
    }

    #[test]
    fn nonsense_is_refused() {
        for text in ["", "M", "-1G", "1,5G", "1.2.3", "1X", "1GG", "1e9", "101%", "9999T", "1é"] {
            assert!(text.parse::<Size>().is_err(), "{text}");
        }
    }

    #[test]
    fn sizes_print_short() {
        let printed = [0, 1536, 96 << 20].map(|bytes| Bytes(bytes).to_string());
        assert_eq!(printed, ["0 B", "1.5 KiB", "96 MiB"]);
    }
}
