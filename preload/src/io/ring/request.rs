//! The memory that each of io_uring's operations touches.

use far_sys::addr::PAGE_SIZE;
use far_syscalls::Access::{Read, Write};

use crate::io::buffers::{self, LONGEST_TRANSFER};
use crate::io::{Args, Memory};

const READV: u8 = 1;
const WRITEV: u8 = 2;
const READ_FIXED: u8 = 4;
const WRITE_FIXED: u8 = 5;
const SENDMSG: u8 = 9;
const RECVMSG: u8 = 10;
const FILES_UPDATE: u8 = 20;
const READ: u8 = 22;
const WRITE: u8 = 23;
const SEND: u8 = 26;
const RECV: u8 = 27;
const PROVIDE_BUFFERS: u8 = 31;
const FSETXATTR: u8 = 41;
const GETXATTR: u8 = 44;
const COMMAND: u8 = 46;
const SEND_ZC: u8 = 47;
const SENDMSG_ZC: u8 = 48;
const FUTEX_WAITV: u8 = 53;
const EPOLL_WAIT: u8 = 59;

/// A `struct io_uring_sqe`.
#[derive(Clone, Copy)]
pub struct Request(pub [usize; 8]);

impl Request {
    /// What its completion will carry.
    pub fn tag(self) -> usize {
        self.0[4]
    }

    /// The address and size of the buffers that it hands over for later requests, if it does.
    pub fn provided(self) -> Option<(usize, usize)> {
        let [head, _, address, length, ..] = self.0;
        (head as u8 == PROVIDE_BUFFERS)
            .then(|| (address, (length as u32 as usize * (head >> 32)).min(LONGEST_TRANSFER)))
    }

    pub fn hold(self, memory: &mut Memory) {
        let [head, second, address, length, _, _, third, _] = self.0;
        let length = (length as u32 as usize).min(LONGEST_TRANSFER);
        match head as u8 {
            READ | RECV => memory.hold(address, length, Write),
            WRITE => memory.hold(address, length, Read),
            SEND | SEND_ZC => {
                memory.hold(address, length, Read);
                memory.hold(second, size_of::<libc::sockaddr_storage>(), Read);
            }
            READV => buffers::vectors(address, length, Write, memory),
            WRITEV => buffers::vectors(address, length, Read, memory),
            RECVMSG => buffers::message(address, Write, memory),
            SENDMSG | SENDMSG_ZC => buffers::message(address, Read, memory),
            FUTEX_WAITV => buffers::futexes(address, length, memory),
            FILES_UPDATE | EPOLL_WAIT => {
                memory.hold(address, length * size_of::<libc::epoll_event>(), Write)
            }
            PROVIDE_BUFFERS => {
                self.provided().into_iter().for_each(|(at, bytes)| memory.hold(at, bytes, Write))
            }
            FSETXATTR..=GETXATTR | COMMAND => {
                [second, address, third].into_iter().for_each(|at| buffers::opaque(at, 0, memory))
            }
            // The kernel has these pinned.
            READ_FIXED | WRITE_FIXED => {}
            // Paths and small structures.
            _ => [second, address, third]
                .into_iter()
                .for_each(|at| memory.hold(at, PAGE_SIZE, Write)),
        }
    }
}

/// Holds the buffers that `io_uring_register` is to pin. Linux 6.1 cannot wait for a fault there,
/// whoever the user is.
pub fn hold_registered(&[_, operation, argument, count, ..]: &Args, memory: &mut Memory) {
    const BUFFERS: u8 = 0;
    const BUFFERS2: u8 = 15;
    const BUFFERS_UPDATE: u8 = 16;
    const MAX_BUFFERS: usize = 1 << 14;

    let (list, count) =
        match (operation as u8, memory.read::<[usize; 4]>(argument).unwrap_or_default()) {
            (BUFFERS, _) => (argument, count),
            (BUFFERS2, [count, _, list, _]) | (BUFFERS_UPDATE, [_, list, _, count]) => {
                (list, count)
            }
            (super::REGISTER_BUFFER_RING, [ring, entries, ..]) => {
                return memory.hold(ring, entries as u32 as usize * 16, Write);
            }
            _ => return,
        };
    for [start, bytes] in
        memory.array::<[usize; 2]>(list, (count as u32 as usize).min(MAX_BUFFERS), Read)
    {
        memory.hold(start, bytes.min(LONGEST_TRANSFER), Write);
    }
}
