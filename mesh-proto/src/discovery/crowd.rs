//! Shares the air among the floods of the whole mesh.
//!
//! Every node hears every flood, so each charges all of them to the same allowances, and the mesh
//! keeps to those as one.

use std::collections::BTreeMap;
use std::net::IpAddr;

use crate::Time;
use crate::units::{Bucket, secs};

/// The floods for one address that are passed on at once if nobody is known to have it, and how
/// many of those a node leaves to others: if it knows no owner either, and if it does.
const FOR_TARGET: u32 = 20;
const RESERVES: (u32, u32) = (10, 17);
const MAX_TARGETS: usize = 4096;

/// Why a search is made. The more pressing comes later.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Urge {
    /// The route works, and there may be a better one.
    Routine,
    /// There is no route yet.
    Miss,
    /// The route has broken, faded or doubled in cost.
    Trouble,
    /// An operator wants to see all routes.
    Question,
}

pub(super) struct Crowd {
    routine: Bucket,
    urgent: Bucket,
    targets: BTreeMap<IpAddr, Bucket>,
}

impl Default for Crowd {
    fn default() -> Self {
        Self {
            routine: Bucket::every(secs(3), 8),
            urgent: Bucket::new(3, 6),
            targets: BTreeMap::new(),
        }
    }
}

impl Crowd {
    /// Charges a flood, this node's or another's. Returns whether its target is within its limit.
    pub fn charge(&mut self, now: Time, target: IpAddr) -> bool {
        self.routine.take(now);
        self.urgent.take(now);
        (self.targets.len() >= MAX_TARGETS && !self.targets.contains_key(&target))
            || self.targets.entry(target).or_insert_with(|| Bucket::new(1, FOR_TARGET)).take(now)
    }

    pub fn has_room(&self, now: Time, urge: Urge) -> bool {
        (if urge == Urge::Routine { &self.routine } else { &self.urgent }).ready_at() <= now
    }

    /// Whether this node may flood for `target`, which has a record in the directory or not.
    pub fn allows(&self, now: Time, target: IpAddr, recorded: bool) -> bool {
        let reserve = if recorded { RESERVES.1 } else { RESERVES.0 };
        self.targets.get(&target).is_none_or(|floods| floods.left(now) > reserve)
    }

    /// `target` has been heard from, so its floods were not in vain.
    pub fn pardon(&mut self, target: IpAddr) {
        self.targets.remove(&target);
    }

    pub fn expire(&mut self, now: Time) {
        self.targets.retain(|_, floods| !floods.is_full(now));
    }
}
