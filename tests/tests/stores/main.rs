//! Jobs on real servers: memory nodes and Redis, in good health and in bad.

mod faults;
mod nodes;
mod rdma;
mod redis;
mod replicas;
mod rig;
