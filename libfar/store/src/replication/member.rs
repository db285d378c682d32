//! One of a group's stores, over the times that it is lost and opened again.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};
use std::sync::{Arc, OnceLock, RwLock};

use crate::{Opener, Server, Store, StoreError};

/// A member from one opening until it is lost. Nothing that it says after that is believed.
pub(super) struct Incarnation {
    /// None if it was lost from the start.
    pub(super) store: Option<Box<dyn Store>>,
    /// What happened to it.
    lost: OnceLock<String>,
    /// Twice the number of batches in flight, plus one until it is lost.
    users: AtomicUsize,
}

impl Incarnation {
    fn new(store: Result<Box<dyn Store>, String>) -> Arc<Self> {
        let lost = store.as_ref().err().cloned().map_or_else(OnceLock::new, OnceLock::from);
        Arc::new(Self { users: usize::from(store.is_ok()).into(), store: store.ok(), lost })
    }

    pub(super) fn live(&self) -> Result<&dyn Store, StoreError> {
        self.store.as_deref().filter(|_| self.lost.get().is_none()).ok_or_else(|| self.error())
    }

    pub(super) fn server(&self) -> Option<&dyn Server> {
        self.store.as_ref()?.server()
    }

    pub(super) fn reason(&self) -> Option<&str> {
        self.lost.get().map(String::as_str)
    }

    pub(super) fn error(&self) -> StoreError {
        StoreError::Lost(self.reason().unwrap_or_default().into())
    }

    /// Counts a batch as in flight, unless it is lost.
    pub(super) fn enter(&self) -> bool {
        self.users.fetch_update(SeqCst, SeqCst, |it| (it % 2 == 1).then_some(it + 2)).is_ok()
    }

    pub(super) fn leave(&self) {
        self.users.fetch_sub(2, SeqCst);
    }

    /// Whether it is lost, and nobody can still be reading its pages.
    pub(super) fn is_unused(&self) -> bool {
        self.users.load(SeqCst) == 0
    }
}

pub(super) struct Member {
    /// None if it is never to be opened again.
    pub(super) opener: Option<Opener>,
    /// Only housekeeping changes it, so a fork never finds it locked for writing.
    current: RwLock<Arc<Incarnation>>,
    live: AtomicBool,
    slots: AtomicU32,
    /// It has refused a page since the last housekeeping, so others are asked first.
    pub(super) full: AtomicBool,
    /// Its pages are being moved off. Their slots stay mapped in it, so it takes no new ones.
    pub(super) leaving: AtomicBool,
}

impl Member {
    pub(super) fn new(opener: Option<Opener>, store: Result<Box<dyn Store>, String>) -> Self {
        let (live, slots) =
            (store.is_ok().into(), store.as_ref().map_or(0, |it| it.slots()).into());
        let (full, leaving) = Default::default();
        Self { opener, current: Incarnation::new(store).into(), live, slots, full, leaving }
    }

    pub(super) fn current(&self) -> Arc<Incarnation> {
        self.current.read().unwrap().clone()
    }

    pub(super) fn is_live(&self) -> bool {
        self.live.load(SeqCst)
    }

    /// Whether it is live and not leaving.
    pub(super) fn is_staying(&self) -> bool {
        self.is_live() && !self.leaving.load(Relaxed)
    }

    pub(super) fn slots(&self) -> u32 {
        self.slots.load(Relaxed)
    }

    /// Ends one of its incarnations. Returns whether that is news.
    pub(super) fn lose(&self, incarnation: &Incarnation, reason: &str) -> bool {
        let mut is_news = false;
        // Whoever comes second waits, and so finds the member lost too.
        incarnation.lost.get_or_init(|| {
            self.live.store(false, SeqCst);
            incarnation.users.fetch_sub(1, SeqCst);
            is_news = true;
            reason.into()
        });
        is_news
    }

    /// Starts another, once no placement names the last.
    pub(super) fn replace(&self, store: Box<dyn Store>) {
        self.slots.store(store.slots(), Relaxed);
        self.leaving.store(false, Relaxed);
        *self.current.write().unwrap() = Incarnation::new(Ok(store));
        self.live.store(true, SeqCst);
    }
}
