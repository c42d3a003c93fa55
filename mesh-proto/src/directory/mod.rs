//! Who has which prefix, and whether another node has one of ours.
//!
//! It reads the routes, to give a shared prefix to its nearest owner.

mod duplicate;
mod owners;

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use mesh_common::NodeTag;

use self::duplicate::Claims;
use crate::io::Identity;
use crate::path::Path;
use crate::wire::{Report, Stamp};
use crate::{NodeId, Time};

pub(crate) struct Directory {
    identity: Identity,
    /// What each other node has.
    prefixes: BTreeMap<NodeId, Vec<IpNet>>,
    /// Each prefix's owners. The forwarding plane knows the first.
    owners: BTreeMap<IpNet, Vec<NodeId>>,
    /// What an earlier daemon left in the forwarding plane.
    leftovers: Vec<(IpNet, NodeTag)>,
    claims: Claims,
}

impl Directory {
    pub fn new(identity: Identity, now: Time) -> Self {
        let (prefixes, owners, leftovers) = Default::default();
        Self { identity, prefixes, owners, leftovers, claims: Claims::new(now) }
    }

    pub fn is_in_mesh(&self, address: IpAddr) -> bool {
        self.identity.mesh_prefixes.iter().any(|prefix| prefix.contains(&address))
    }

    /// The length of this node's longest prefix that covers `address`.
    pub fn own_match(&self, address: IpAddr) -> Option<u8> {
        let covering = self.identity.prefixes.iter().filter(|prefix| prefix.contains(&address));
        covering.map(IpNet::prefix_len).max()
    }

    pub fn is_ours(&self, address: IpAddr) -> bool {
        self.own_match(address).is_some()
    }

    pub fn is_own_address(&self, address: IpAddr) -> bool {
        self.identity.prefixes.contains(&address.into())
    }

    /// What this node says of itself, at the start of `path`.
    pub fn own_report(&self, stamp: Stamp, path: Path) -> Report {
        Report { stamp, path, prefixes: self.identity.prefixes.clone(), age_ms: 0 }
    }
}
