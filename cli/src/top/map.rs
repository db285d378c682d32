//! The map of which parts of a process's far memory are in RAM.

use libfar::status_page::Cell;
use ratatui::prelude::*;

/// By shade as well as colour, so that it reads on any terminal.
const LOCAL: (&str, Color) = ("█", Color::Green);
const MOSTLY_LOCAL: (&str, Color) = ("▓", Color::Green);
const MOSTLY_FAR: (&str, Color) = ("▒", Color::Cyan);
const FAR: (&str, Color) = ("░", Color::Blue);
const UNUSED: (&str, Color) = ("·", Color::DarkGray);

/// Addresses rise from left to right and from top to bottom.
pub struct Map(pub Vec<Cell>);

pub fn legend() -> Line<'static> {
    let keys = [(LOCAL, " local "), (MOSTLY_FAR, " mixed "), (FAR, " far "), (UNUSED, " unused ")];
    let spans =
        keys.into_iter().flat_map(|((symbol, colour), name)| [symbol.fg(colour), name.into()]);
    Line::from_iter([" ".into()].into_iter().chain(spans))
}

impl Widget for Map {
    fn render(self, area: Rect, buffer: &mut Buffer) {
        let (cells, places) = (self.0.len(), area.area() as usize);
        for (index, position) in area.positions().enumerate() {
            let first = index * cells / places;
            let part = &self.0[first..((index + 1) * cells / places).max(first + 1)];
            let sum = |pages: fn(&Cell) -> u32| part.iter().map(|it| u64::from(pages(it))).sum();
            let (symbol, colour) = match (sum(|cell| cell.local), sum(|cell| cell.far)) {
                (0u64, 0u64) => UNUSED,
                (local, far) if far * 16 <= local => LOCAL,
                (local, far) if local * 16 <= far => FAR,
                (local, far) if local >= far => MOSTLY_LOCAL,
                _ => MOSTLY_FAR,
            };
            buffer[position].set_symbol(symbol).set_fg(colour);
        }
    }
}
