//! Where functions begin and end. Stripped files still have this, in their unwind tables.

use std::ops::Range;

use gimli::{
    BaseAddresses, EhFrame, EhFrameHdr, EndianSlice, LittleEndian, ParsedEhFrameHdr, UnwindSection,
};

use super::Segment;

type Bytes<'a> = EndianSlice<'a, LittleEndian>;

/// The unwind tables of one file.
pub struct Functions<'a> {
    bases: BaseAddresses,
    index: ParsedEhFrameHdr<Bytes<'a>>,
    frames: EhFrame<Bytes<'a>>,
}

impl<'a> Functions<'a> {
    /// Reads the tables whose index, the `PT_GNU_EH_FRAME` segment, is at `index`.
    pub fn new(segments: &[Segment<'a>], index: usize) -> Option<Self> {
        let from = |address| {
            segments.iter().find_map(|segment| segment.from(address).filter(|it| !it.is_empty()))
        };
        let bases = BaseAddresses::default().set_eh_frame_hdr(index as u64);
        let index = EhFrameHdr::new(from(index)?, LittleEndian).parse(&bases, 8).ok()?;
        let address = index.eh_frame_ptr().direct().ok()?;
        let frames = EhFrame::new(from(address as usize)?, LittleEndian);
        Some(Self { bases: bases.set_eh_frame(address), index, frames })
    }

    pub(super) fn containing(&self, address: usize) -> Option<Range<usize>> {
        let (table, parent) = (self.index.table()?, EhFrame::cie_from_offset);
        let entry =
            table.fde_for_address(&self.frames, &self.bases, address as u64, parent).ok()?;
        Some(entry.initial_address() as usize..entry.end_address() as usize)
    }
}
