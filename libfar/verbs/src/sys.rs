//! The few types and constants of `infiniband/verbs.h` that far uses. A test has the C compiler
//! check each against the header. A field that starts with `_` stands for members we never touch.

#![allow(non_camel_case_types, non_snake_case)]

use std::ffi::c_void;

macro_rules! abi {
    (
        $(struct $name:ident { $($field:ident: $type:ty),* $(,)? })*
        const { $($constant:ident = $value:expr),* $(,)? }
    ) => {
        $(
            #[repr(C)]
            #[derive(Clone, Copy)]
            pub(crate) struct $name { $(pub $field: $type),* }

            impl Default for $name {
                fn default() -> Self {
                    // SAFETY: a C struct of integers, raw pointers and optional functions.
                    unsafe { std::mem::zeroed() }
                }
            }
        )*
        $(pub(crate) const $constant: u32 = $value;)*

        /// C expressions that must hold. `__` in a field's name is a dot.
        #[cfg(test)]
        fn facts() -> Vec<String> {
            let mut facts = vec![$(format!("{} == {}", stringify!($constant), $constant)),*];
            $(
                let name = stringify!($name);
                let fields = [$((stringify!($field), std::mem::offset_of!($name, $field))),*];
                if fields.iter().all(|field| field.0 != "_and_more") {
                    facts.push(format!("sizeof(struct {name}) == {}", size_of::<$name>()));
                }
                facts.extend(fields.iter().filter(|field| !field.0.starts_with('_')).map(|(field, at)| {
                    format!("offsetof(struct {name}, {}) == {at}", field.replace("__", "."))
                }));
            )*
            facts
        }
    };
}

/// A device, a protection domain or a completion queue.
pub(crate) type Opaque = *mut c_void;
type Post<Request> =
    Option<unsafe extern "C" fn(*mut ibv_qp, *mut Request, *mut *mut Request) -> i32>;

abi! {
    struct ibv_context {
        _before: [usize; 12],
        ops__poll_cq: Option<unsafe extern "C" fn(Opaque, i32, *mut ibv_wc) -> i32>,
        ops__req_notify_cq: Option<unsafe extern "C" fn(Opaque, i32) -> i32>,
        _between: [usize; 12],
        ops__post_send: Post<ibv_send_wr>,
        ops__post_recv: Post<ibv_recv_wr>,
        _and_more: (),
    }
    struct ibv_device_attr {
        _identity: [u64; 10], max_mr_size: u64, _hardware: [u32; 6], max_qp_wr: u32,
        _lists: [u32; 4], max_cqe: u32, _regions: [u32; 2], max_qp_rd_atom: u32, _others: [u32; 2],
        max_qp_init_rd_atom: u32, _other: u32, atomic_cap: u32, _rest: [u8; 59],
        phys_port_cnt: u8,
    }
    struct ibv_gid_entry { gid: [u8; 16], gid_index: u32, port_num: u32, gid_type: u32, _netdev: u32 }
    struct ibv_port_attr {
        state: u32, _max_mtu: u32, active_mtu: u32, _tables: [u16; 11], lid: u16, _link: [u8; 11],
        flags: u8, _and_more: [u32; 13],
    }
    struct ibv_mr { _owners: [usize; 2], addr: u64, _length: usize, _handle: u32, lkey: u32, rkey: u32 }
    struct ibv_comp_channel { _context: usize, fd: i32, _users: i32 }
    struct ibv_qp { _parts: [usize; 6], _handle: u32, qp_num: u32, _and_more: () }
    struct ibv_qp_init_attr {
        _context: usize, send_cq: Opaque, recv_cq: Opaque, _shared_queue: usize,
        cap__max_send_wr: u32, cap__max_recv_wr: u32, cap__max_send_sge: u32, cap__max_recv_sge: u32,
        _inline: u32, qp_type: u32, _signal_all: i32,
    }
    struct ibv_ah_attr {
        _aligned: [u64; 0], grh__dgid: [u8; 16], _flow: u32, grh__sgid_index: u8, grh__hop_limit: u8,
        _class: [u8; 2], dlid: u16, _service: [u8; 3], is_global: u8, port_num: u8,
    }
    struct ibv_qp_attr {
        qp_state: u32, _current: u32, path_mtu: u32, _migration: [u32; 2], rq_psn: u32, sq_psn: u32,
        dest_qp_num: u32, qp_access_flags: u32, _capacity: [u32; 5], ah_attr: ibv_ah_attr,
        _alternative: ibv_ah_attr, _keys: [u16; 3], max_rd_atomic: u8, max_dest_rd_atomic: u8,
        min_rnr_timer: u8, port_num: u8, timeout: u8, retry_cnt: u8, rnr_retry: u8, _rest: [u8; 7],
    }
    struct ibv_sge { addr: u64, length: u32, lkey: u32 }
    struct ibv_send_wr {
        _id: u64, next: *mut ibv_send_wr, sg_list: *mut ibv_sge, num_sge: i32, opcode: u32,
        send_flags: u32, _immediate: u32, wr__atomic__remote_addr: u64, wr__atomic__compare_add: u64,
        wr__atomic__swap: u64, wr__atomic__rkey: u32, _rest: [u64; 7],
    }
    struct ibv_recv_wr { _id: u64, _next: usize, sg_list: *mut ibv_sge, num_sge: i32 }
    struct ibv_wc { _id: u64, status: u32, opcode: u32, _vendor: u32, byte_len: u32, _rest: [u32; 6] }

    const {
        IBV_ACCESS_LOCAL_WRITE = 1, IBV_ACCESS_REMOTE_WRITE = 2, IBV_ACCESS_REMOTE_READ = 4,
        IBV_ACCESS_REMOTE_ATOMIC = 8, IBV_ATOMIC_NONE = 0, IBV_PORT_ACTIVE = 4, IBV_MTU_256 = 1,
        IBV_GID_TYPE_IB = 0, IBV_GID_TYPE_ROCE_V2 = 2, IBV_QPF_GRH_REQUIRED = 1,
        IBV_QPT_RC = 2, IBV_QPS_INIT = 1, IBV_QPS_RTR = 2, IBV_QPS_RTS = 3,
        IBV_QP_STATE = 1, IBV_QP_ACCESS_FLAGS = 1 << 3, IBV_QP_PKEY_INDEX = 1 << 4,
        IBV_QP_PORT = 1 << 5, IBV_QP_AV = 1 << 7, IBV_QP_PATH_MTU = 1 << 8, IBV_QP_TIMEOUT = 1 << 9,
        IBV_QP_RETRY_CNT = 1 << 10, IBV_QP_RNR_RETRY = 1 << 11, IBV_QP_RQ_PSN = 1 << 12,
        IBV_QP_MAX_QP_RD_ATOMIC = 1 << 13, IBV_QP_MIN_RNR_TIMER = 1 << 15, IBV_QP_SQ_PSN = 1 << 16,
        IBV_QP_MAX_DEST_RD_ATOMIC = 1 << 17, IBV_QP_DEST_QPN = 1 << 20,
        IBV_WR_RDMA_WRITE = 0, IBV_WR_RDMA_WRITE_WITH_IMM = 1, IBV_WR_SEND = 2, IBV_WR_RDMA_READ = 4,
        IBV_WR_ATOMIC_CMP_AND_SWP = 5, IBV_WR_ATOMIC_FETCH_AND_ADD = 6,
        IBV_SEND_SIGNALED = 2,
        IBV_WC_SUCCESS = 0, IBV_WC_RETRY_EXC_ERR = 12, IBV_WC_RECV = 128,
    }
}

impl ibv_send_wr {
    /// Sets `wr.rdma.rkey`, which shares its place with the first operand of an atomic.
    pub(crate) fn set_rdma_key(&mut self, key: u32) {
        self.wr__atomic__compare_add = key.into();
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::process::{Command, Stdio};

    #[test]
    fn the_header_agrees() {
        let overlay = "offsetof(struct ibv_send_wr, wr.rdma.rkey) \
                       == offsetof(struct ibv_send_wr, wr.atomic.compare_add)";
        let mut cc = Command::new("cc");
        let mut cc = cc.args(["-fsyntax-only", "-xc", "-"]).stdin(Stdio::piped()).spawn().unwrap();
        let mut source = cc.stdin.take().unwrap();
        writeln!(source, "#include <infiniband/verbs.h>").unwrap();
        for fact in super::facts().into_iter().chain([overlay.into()]) {
            writeln!(source, "_Static_assert({fact}, \"{fact}\");").unwrap();
        }
        drop(source);
        assert!(cc.wait().unwrap().success(), "this needs the package libibverbs-dev");
    }
}
