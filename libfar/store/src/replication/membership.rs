//! Notices members that are silent or draining, and takes lost ones back as empty stores.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use far_sys::diag;

use super::group::Group;
use super::member::Incarnation;
use crate::health::Deadline;
use crate::stopwatch::Stopwatch;
use crate::{Server, Store};

/// How long housekeeping waits for a member to open, since its thread has other work.
const OPEN_TIME: Duration = Duration::from_millis(500);
const REOPEN_INTERVAL: Duration = Duration::from_secs(1);
/// The pause after a failed opening is at least this many times as long as that took.
const REOPEN_BACKOFF: u32 = 20;

#[derive(Default)]
struct Watch {
    /// Runs while a probe is unanswered.
    silence: Option<(Arc<Deadline>, Stopwatch)>,
    /// When to try a lost member again. It is set once that has been closed.
    reopen_at: Option<Instant>,
}

pub(super) struct Membership {
    group: Arc<Group>,
    watches: Vec<Watch>,
    /// Whether the pager counts on line access.
    needs_lines: bool,
}

impl Membership {
    pub(super) fn new(group: Arc<Group>, needs_lines: bool) -> Self {
        let watches = group.members.iter().map(|_| Watch::default()).collect();
        Self { group, watches, needs_lines }
    }

    pub(super) fn maintain(&mut self) {
        for index in 0..self.watches.len() {
            let member = &self.group.members[index];
            member.full.store(false, Relaxed);
            let (is_live, incarnation) = (member.is_live(), member.current());
            if let Ok(store) = incarnation.live() {
                store.maintain();
                store.server().into_iter().for_each(|it| self.probe(index, &incarnation, it));
            } else if !is_live && incarnation.is_unused() {
                self.reopen(index, &incarnation);
            }
        }
    }

    fn probe(&mut self, index: usize, incarnation: &Incarnation, server: &dyn Server) {
        let (group, silence) = (&*self.group, &mut self.watches[index].silence);
        // With one copy there is nothing to gain by giving up before a page is needed.
        if server.probe() || group.replicas == 1 {
            *silence = None;
        } else {
            let start = || (Deadline::new(server.health()), Stopwatch::start());
            let (deadline, clock) = silence.get_or_insert_with(start);
            let _ = deadline.spend(clock.elapsed().saturating_sub(deadline.waited()));
        }
        let member = &group.members[index];
        match server.health().check() {
            Err(error) if group.replicas > 1 || group.held_by(index).next().is_none() => {
                group.note(index, incarnation, &error)
            }
            Ok(()) if server.is_draining() && member.is_staying() => {
                let _nothing_changes = group.changing.write().unwrap();
                if group.staying_members() > group.replicas {
                    member.leaving.store(true, Relaxed);
                    group.damaged.store(true, Relaxed);
                }
            }
            _ => {}
        }
        if member.is_live() && !member.is_staying() && group.held_by(index).next().is_none() {
            let name = server.health().name();
            member.lose(incarnation, &format!("{name} was drained"));
            diag::warn(format_args!("moved all pages off {name}, which is being drained"));
        }
    }

    fn reopen(&mut self, index: usize, lost: &Incarnation) {
        let began = Instant::now();
        let due = *self.watches[index].reopen_at.get_or_insert_with(|| {
            lost.server().into_iter().for_each(Server::close);
            began + REOPEN_INTERVAL
        });
        let Some(open) = self.group.members[index].opener.as_ref().filter(|_| began >= due) else {
            return;
        };
        let Some(store) = open(OPEN_TIME).ok().filter(|store| self.is_fit(&**store)) else {
            let pause = REOPEN_INTERVAL.max(began.elapsed().min(2 * OPEN_TIME) * REOPEN_BACKOFF);
            self.watches[index].reopen_at = Some(Instant::now() + pause);
            return;
        };
        let group = &self.group;
        let _nothing_changes = group.changing.write().unwrap();
        for (slot, copies) in group.held_by(index) {
            if copies.len() == 1 {
                group.earlier_loss.get_or_init(|| lost.error().to_string());
            }
            group.placements.set(slot, copies.forgetting(index).0);
        }
        let name = store.server().map_or("a store", |server| server.health().name());
        diag::warn(format_args!("{name} is back, and is used as an empty store"));
        group.members[index].replace(store);
        group.offer_failover(index);
        group.damaged.store(true, Relaxed);
        self.watches[index] = Watch::default();
    }

    fn is_fit(&self, store: &dyn Store) -> bool {
        let id = store.server().and_then(Server::id).filter(|_| self.group.replicas > 1);
        let mut live = self.group.members.iter().filter(|member| member.is_live());
        let is_twin =
            id.is_some() && live.any(|it| it.current().server().and_then(Server::id) == id);
        !is_twin && (store.has_lines() || !self.needs_lines)
    }
}
