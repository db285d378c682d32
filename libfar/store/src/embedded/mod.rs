//! The stores that need no server: an unlinked file on disk, or one in RAM.
//!
//! A process and its forked descendants share one pool. Nothing in it is locked, so a member that
//! is stopped or killed at a bad moment holds up no other.

mod backing;
mod channel;
mod free_queue;
mod members;
mod pool;
pub(crate) mod spill_directory;

use std::path::Path;
use std::sync::{Arc, Mutex};

use backing::Backing;
use members::{MemberId, PendingChild};
use pool::Pool;

use super::lines::MappedPages;
use super::{Channel, Inheritance, Lane, SharedPage, Store, StoreError, SwapAddr};
use far_config::Bytes;

/// A store in an unlinked file. `share` is how many stores the swap space is spread over. It
/// has that many slots for each page.
pub fn in_file(
    directory: Option<&Path>,
    size: Option<Bytes>,
    share: usize,
) -> Result<Box<dyn Store>, StoreError> {
    Embedded::create(Backing::on_disk(directory)?, size, share)
}

/// The same in RAM.
pub fn in_memory(size: Option<Bytes>, share: usize) -> Result<Box<dyn Store>, StoreError> {
    Embedded::create(Backing::in_memory(size)?, size, share)
}

/// One process's place in a pool.
struct Member {
    id: MemberId,
    pool: Arc<Pool>,
    backing: Backing,
}

impl MappedPages for Member {
    fn page(&self, at: SwapAddr, to_write: bool) -> Option<&SharedPage> {
        let page = self.pool.translate(self.id, at).filter(|_| !(at.frozen && to_write))?;
        self.backing.view()?.get(page.0 as usize)
    }
}

struct Embedded {
    member: Arc<Member>,
    pending_children: Mutex<Vec<PendingChild>>,
}

impl Embedded {
    fn create(
        backing: Backing,
        size: Option<Bytes>,
        share: usize,
    ) -> Result<Box<dyn Store>, StoreError> {
        let pool = Pool::new(size.unwrap_or(backing.room()).min(backing.room()).pages(), share)
            .map_err(|errno| backing.error("map the tables of", errno.into()))?;
        let id = pool.members.reserve().expect("a new pool has no members");
        Self::join(Member { id, pool: Arc::new(pool), backing })
    }

    fn join(member: Member) -> Result<Box<dyn Store>, StoreError> {
        let Member { id, pool, backing } = &member;
        pool.members.join(*id, backing.file()).map_err(|error| backing.error("lock", error))?;
        Ok(Box::new(Self { member: Arc::new(member), pending_children: Mutex::default() }))
    }
}

impl Store for Embedded {
    fn slots(&self) -> u32 {
        self.member.pool.slots() as u32
    }

    fn channel(&self, lane: Lane) -> Result<Box<dyn Channel>, StoreError> {
        Ok(Box::new(channel::EmbeddedChannel::new(self.member.clone(), lane)?))
    }

    fn snapshot(&self) -> Result<Inheritance, StoreError> {
        let Member { id, pool, backing } = &*self.member;
        let failed = |error| backing.error("share", error);
        let (pending, socket) = pool.members.expect_child(backing.file()).map_err(failed)?;
        pool.share(*id, pending.child);
        let token = pending.child.0.to_le_bytes().into();
        self.pending_children.lock().unwrap().push(pending);
        Ok(Inheritance { token, descriptors: vec![socket] })
    }

    fn inherit(&self, inheritance: Inheritance) -> Result<Box<dyn Store>, StoreError> {
        let id = MemberId(usize::from_le_bytes(inheritance.token.try_into().expect("our token")));
        // The socket stays open until the child has joined.
        let [socket] = inheritance.descriptors.try_into().expect("our descriptor");
        let backing = &self.member.backing;
        let file = members::file_from(&socket).map_err(|error| backing.error("inherit", error))?;
        let backing = backing.with_file(file);
        Self::join(Member { id, pool: self.member.pool.clone(), backing })
    }

    fn has_lines(&self) -> bool {
        self.member.backing.view().is_some()
    }

    fn mapped_pages(&self) -> Option<Arc<dyn MappedPages>> {
        self.has_lines().then(|| self.member.clone() as _)
    }

    fn maintain(&self) {
        let Member { id, pool, backing } = &*self.member;
        self.pending_children.lock().unwrap().retain(|pending| !pool.members.settle(pending));
        pool.members.reclaim_dead(*id, backing.file(), |dead| pool.release_all(dead, backing));
    }

    fn caveat(&self) -> Option<String> {
        self.member.backing.caveat()
    }
}
