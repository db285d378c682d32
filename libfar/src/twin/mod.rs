//! Twin-Load's software protocol.
