//! Twin-Load's memory extending chip.
