//! What the driver tells and asks about a gateway's users, and about sprayed flows.

use std::time::Duration;

use super::Node;
use crate::gateway::ReplyShares;
use crate::{Bitrate, NodeId, Time};

impl Node {
    /// Takes the running count of IP bytes on this gateway's mesh links, both ways. It should come
    /// with [`Self::handle_uplink_bytes`], all of which is otherwise taken to cross the mesh.
    pub fn handle_mesh_bytes(&mut self, now: Time, total: u64) {
        self.at(now, |node| node.gateways.handle_mesh_bytes(now, total));
    }

    /// What this gateway's uplink carries, and the part that crosses the mesh if that is known.
    pub fn uplink_load(&self) -> (Bitrate, Option<Bitrate>) {
        self.gateways.load()
    }

    /// The nodes that have lately said that they use this gateway.
    pub fn gateway_users(&self) -> Vec<NodeId> {
        self.gateways.users().collect()
    }

    /// In `packet` mode: if a flow's designated gateway has had none of its packets for this long,
    /// it should get the next.
    pub fn spray_pause(&self) -> Option<Duration> {
        self.gateways.spray_pause()
    }

    /// The users whose replies this gateway should spread over other gateways. A driver that does
    /// so gives [`crate::wire::Capabilities::SPRAYS_REPLIES`].
    pub fn reply_shares(&self) -> Vec<ReplyShares> {
        self.gateways.reply_shares(&self.mesh)
    }
}
