//! The chips below the top one. Each forwards a command by the high bits of its row address.

use std::collections::HashMap;

use super::address::ROW_BITS;
use super::{BusAddr, Line, Picos, Side};

/// A channel drives two chips or two ranks at full speed, so one bit picks the port.
const PORTS: usize = 2;

enum Node {
    Chip(Box<[Node; PORTS]>),
    Dimm(HashMap<BusAddr, Line>),
}

impl Node {
    fn grown(layers: u32) -> Self {
        match layers {
            0 => Self::Dimm(HashMap::new()),
            _ => Self::Chip(Box::new(std::array::from_fn(|_| Self::grown(layers - 1)))),
        }
    }

    fn lines_held(&self) -> Vec<usize> {
        match self {
            Self::Chip(ports) => ports.iter().flat_map(Self::lines_held).collect(),
            Self::Dimm(lines) => vec![lines.len()],
        }
    }
}

/// Layers of chips with DIMMs at the leaves, which start as zeros.
pub struct Tree {
    root: Node,
    layers: u32,
}

impl Tree {
    /// What a chip that only forwards adds, each way.
    pub const HOP: Picos = 3_400;

    /// A tree in which a command passes `layers` chips, the top one included.
    pub fn new(layers: u32) -> Self {
        assert!(layers <= ROW_BITS, "each layer needs a bit of the row address");
        Self { root: Node::grown(layers), layers }
    }

    /// tPD: the time from the top to a DIMM, or back.
    pub fn propagation(&self) -> Picos {
        Picos::from(self.layers) * Self::HOP
    }

    fn route(&mut self, address: BusAddr) -> &mut HashMap<BusAddr, Line> {
        let (mut node, mut bit) = (&mut self.root, ROW_BITS);
        loop {
            match node {
                Node::Dimm(lines) => return lines,
                Node::Chip(ports) => {
                    bit -= 1;
                    node = &mut ports[(address.row() >> bit) as usize % PORTS];
                }
            }
        }
    }

    pub(super) fn read(&mut self, address: BusAddr) -> Line {
        self.route(address).get(&address.on(Side::Real)).copied().unwrap_or([0; _])
    }

    pub(super) fn write(&mut self, address: BusAddr, line: Line) {
        self.route(address).insert(address.on(Side::Real), line);
    }

    /// How many lines have been written to each DIMM, from left to right.
    pub fn lines_held(&self) -> Vec<usize> {
        self.root.lines_held()
    }
}
