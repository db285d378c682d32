//! Jobs on real servers: memory nodes and Redis, in good health and in bad.

mod drain;
mod encryption;
mod faults;
mod foreign_code;
mod gaps;
mod nodes;
mod previous_release;
mod rdma;
mod redis;
mod redis_keys;
mod redis_services;
mod replicas;
mod rig;
mod storms;
