//! Several stores as one: the swap space is striped over them, and each page may have replicas.
//!
//! A slot has the same number in every member, and this process notes which members hold it. A
//! member that is lost stays lost, so whatever it says if it comes back is never believed.

mod channel;
mod copies;
mod lines;
mod member_channels;
mod rebuild;
mod writer;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock, RwLock};

use channel::ReplicatedChannel;
use copies::{Copies, Replica};
use rebuild::Rebuilder;
use serde::{Deserialize, Serialize};

use super::slot_table::SlotTable;
use super::{Channel, Inheritance, Lane, Slot, Store, StoreError};
use far_sys::diag;

/// Slots that go to the same members. It is twice the pager's longest batch.
const STRIPE: u32 = 1024;

struct Member {
    /// None in a child, if the parent had lost it.
    store: Option<Box<dyn Store>>,
    slots: u32,
    /// What happened to it.
    lost: OnceLock<String>,
    /// It has refused a page since the last housekeeping, so others are asked first.
    full: AtomicBool,
}

impl Member {
    fn new(store: Result<Box<dyn Store>, String>) -> Self {
        let lost = store.as_ref().err().cloned().map_or_else(OnceLock::new, OnceLock::from);
        let slots = store.as_ref().map_or(0, |store| store.slots());
        Self { store: store.ok(), slots, lost, full: AtomicBool::new(false) }
    }

    fn live(&self) -> Result<&dyn Store, StoreError> {
        match (&self.store, self.lost.get()) {
            (Some(store), None) => Ok(&**store),
            (_, reason) => Err(StoreError::Lost(reason.cloned().unwrap_or_default())),
        }
    }

    fn is_live(&self) -> bool {
        self.lost.get().is_none()
    }
}

/// What a process's channels share.
struct Group {
    members: Vec<Member>,
    replicas: usize,
    /// Each slot's [`Copies`].
    placements: SlotTable,
    /// Shared by whoever changes pages, and taken by the rebuilder while it copies some.
    changing: RwLock<()>,
    /// Held while lines are written, so that all replicas see one order.
    line_order: Mutex<()>,
    /// Some page may have too few copies.
    damaged: AtomicBool,
    told_of_repair: AtomicBool,
}

impl Group {
    fn copies(&self, slot: Slot) -> Copies {
        Copies(self.placements.get(slot))
    }

    fn live_copies(&self, slot: Slot) -> impl Iterator<Item = Replica> {
        self.copies(slot).iter().filter(|copy| self.members[copy.member].is_live())
    }

    fn live_members(&self) -> usize {
        self.members.iter().filter(|member| member.is_live()).count()
    }

    /// The members that could take a slot, best first.
    fn candidates(&self, slot: Slot) -> impl Iterator<Item = usize> {
        let (count, first) = (self.members.len(), (slot.0 / STRIPE) as usize);
        let in_turn = move |full| {
            (first..first + count).map(move |step| step % count).filter(move |&index| {
                let member = &self.members[index];
                member.is_live() && slot.0 < member.slots && member.full.load(Relaxed) == full
            })
        };
        in_turn(false).chain(in_turn(true))
    }

    /// Learns from a member's error.
    fn note(&self, member: usize, error: &StoreError) {
        match error {
            StoreError::Full(_) => self.members[member].full.store(true, Relaxed),
            StoreError::Lost(reason) if self.members[member].lost.set(reason.clone()).is_ok() => {
                self.damaged.store(true, Relaxed);
                if self.replicas > 1 {
                    diag::warn(format_args!("{reason}; going on with the other copies"));
                }
            }
            _ => {}
        }
    }

    /// Why a slot has no live copy.
    fn absence(&self, slot: Slot) -> StoreError {
        let reasons = self
            .copies(slot)
            .iter()
            .filter_map(|copy| self.members[copy.member].lost.get().cloned());
        match Vec::from_iter(reasons).join(", and ") {
            reasons if reasons.is_empty() => StoreError::Failed("no store holds the page".into()),
            reasons => StoreError::Lost(reasons),
        }
    }
}

/// A member's part of an inheritance: the sizes of its token and its list of descriptors.
#[derive(Serialize, Deserialize)]
struct Share(Result<(usize, usize), String>);

struct Replicated {
    group: Arc<Group>,
    rebuilder: Mutex<Rebuilder>,
    caveats: Vec<String>,
}

/// Joins the stores that could be opened, if they are enough.
pub fn join(
    stores: Vec<Result<Box<dyn Store>, StoreError>>,
    replicas: usize,
) -> Result<Box<dyn Store>, StoreError> {
    let (open, failed): (Vec<_>, Vec<_>) = stores.into_iter().partition(Result::is_ok);
    let (open, mut failed) =
        (Vec::from_iter(open.into_iter().flatten()), failed.into_iter().filter_map(Result::err));
    if open.len() < replicas {
        let too_few =
            format!("--replicas {replicas} needs as many stores; give --store once for each");
        return Err(failed.next().unwrap_or(StoreError::Failed(too_few)));
    }
    let ids = Vec::from_iter(open.iter().filter_map(|store| store.server_id()));
    if replicas > 1 && (0..ids.len()).any(|at| ids[..at].contains(&ids[at])) {
        return Err(StoreError::Failed("two of the stores are the same node or server, so it could hold both copies; name each once".into()));
    }
    let caveats = failed.map(|error| format!("going on without one store: {error}"));
    let caveats = caveats.chain(open.iter().filter_map(|store| store.caveat())).collect();
    let placements = SlotTable::new(open.iter().map(|store| store.slots()).max().unwrap_or(0))?;
    let members = open.into_iter().map(Ok).map(Member::new).collect();
    Ok(Replicated::assemble(members, replicas, placements, caveats))
}

impl Replicated {
    fn assemble(
        members: Vec<Member>,
        replicas: usize,
        placements: SlotTable,
        caveats: Vec<String>,
    ) -> Box<dyn Store> {
        let damaged = members.iter().any(|member| !member.is_live()).into();
        let (changing, line_order, told_of_repair) = Default::default();
        let group = Arc::new(Group {
            members,
            replicas,
            placements,
            changing,
            line_order,
            damaged,
            told_of_repair,
        });
        Box::new(Self { rebuilder: Mutex::new(Rebuilder::new(group.clone())), group, caveats })
    }

    fn stores(&self) -> impl Iterator<Item = &dyn Store> {
        self.group.members.iter().filter_map(|member| member.store.as_deref())
    }
}

impl Store for Replicated {
    fn slots(&self) -> u32 {
        self.group.placements.slots()
    }

    fn channel(&self, lane: Lane) -> Result<Box<dyn Channel>, StoreError> {
        Ok(Box::new(ReplicatedChannel::new(self.group.clone(), lane)))
    }

    /// Once any member has frozen its copies there is no way back, so the child does without those
    /// that fail. Each copy has its own record of being frozen.
    fn snapshot(&self) -> Result<Inheritance, StoreError> {
        let group = &*self.group;
        let (mut whole, mut shares) =
            (Inheritance { token: Vec::new(), descriptors: Vec::new() }, Vec::new());
        for (index, member) in group.members.iter().enumerate() {
            match member
                .live()
                .and_then(Store::snapshot)
                .inspect_err(|error| group.note(index, error))
            {
                Ok(Inheritance { token, descriptors }) => {
                    for (slot, copies) in group.placements.entries() {
                        group.placements.set(slot, Copies(copies).frozen_on(index).0);
                    }
                    shares.push(Share(Ok((token.len(), descriptors.len()))));
                    whole.token.extend(token);
                    whole.descriptors.extend(descriptors);
                }
                Err(error) => shares.push(Share(Err(error.to_string()))),
            }
        }
        if let Some(Share(Err(reason))) =
            shares.first().filter(|_| shares.iter().all(|it| it.0.is_err()))
        {
            return Err(StoreError::Failed(reason.clone()));
        }
        whole.token.extend(
            serde_json::to_vec(&shares)
                .map(|list| [b"\n", &list[..]].concat())
                .expect("plain data"),
        );
        group.placements.export(&mut whole.token);
        Ok(whole)
    }

    fn inherit(
        &self,
        Inheritance { mut token, mut descriptors }: Inheritance,
    ) -> Result<Box<dyn Store>, StoreError> {
        let placements = self.group.placements.inherit(&mut token)?;
        let list = token.rsplit(|&byte| byte == b'\n').next().unwrap_or_default();
        let shares: Vec<Share> = serde_json::from_slice(list).expect("our token");
        let mut token = &token[..];
        let take_up = |(Share(share), parents): (Share, &Member)| {
            Member::new(share.and_then(|(bytes, count)| {
                let token = token.split_off(..bytes).expect("our token").to_vec();
                let inheritance =
                    Inheritance { token, descriptors: descriptors.drain(..count).collect() };
                let parents = parents.store.as_ref().expect("it made a snapshot");
                parents.inherit(inheritance).map_err(|error| error.to_string())
            }))
        };
        let members = shares.into_iter().zip(&self.group.members).map(take_up).collect();
        Ok(Self::assemble(members, self.group.replicas, placements, Vec::new()))
    }

    fn has_lines(&self) -> bool {
        self.stores().all(Store::has_lines)
    }

    fn maintain(&self) {
        self.stores().for_each(Store::maintain);
        self.group.members.iter().for_each(|member| member.full.store(false, Relaxed));
        if self.group.replicas > 1 {
            for (index, member) in self.group.members.iter().enumerate() {
                let _ = member
                    .live()
                    .and_then(Store::probe)
                    .inspect_err(|error| self.group.note(index, error));
            }
            self.rebuilder.lock().unwrap().run_slice();
        }
    }

    fn caveat(&self) -> Option<String> {
        (!self.caveats.is_empty()).then(|| self.caveats.join("; "))
    }
}
