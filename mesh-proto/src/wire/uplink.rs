//! What a gateway says of its way out.

use std::net::IpAddr;

use ipnet::IpNet;
use mesh_common::tunnel::MAX_PEERS;
use serde::{Deserialize, Serialize};

use crate::{Bitrate, Families, Family};

/// The most source prefixes of one gateway.
pub const MAX_SOURCE_PREFIXES: usize = 8;

/// A working way out of the mesh, as its gateway advertises it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Uplink {
    pub capacity: Bitrate,
    /// What it carries, both ways together. The node fills this in.
    pub load: Bitrate,
    /// It is used only while no other gateway works.
    pub standby: bool,
    pub ipv4: bool,
    pub ipv6: bool,
    /// Packets from these prefixes must leave by this gateway.
    pub source_prefixes: Vec<IpNet>,
    /// Where other gateways reach it: at most one address of each family.
    pub wired: Vec<IpAddr>,
    /// The tags of the gateways whose packets reach it there. The node fills this in.
    pub hears: Vec<u32>,
}

impl Uplink {
    pub fn serves(&self, family: Family) -> bool {
        Families([self.ipv4, self.ipv6])[family]
    }

    pub(crate) fn wired_address(&self, family: Family) -> Option<IpAddr> {
        self.wired.iter().copied().find(|address| Family::of(*address) == family)
    }

    pub(super) fn is_valid(&self) -> bool {
        self.source_prefixes.len() <= MAX_SOURCE_PREFIXES
            && self.wired.len() <= Family::ALL.len()
            && self.hears.len() <= MAX_PEERS
    }
}
