//! Which gateways may send each other sprayed packets, and how they prove who they are.

use std::net::IpAddr;
use std::time::Duration;

use mesh_common::NodeTag;
use mesh_common::tunnel::{MAX_PEERS, Token};

use super::Gateways;
use crate::io::Key;
use crate::mesh::Mesh;
use crate::units::secs;
use crate::{Family, NodeId, Time};

/// A gateway knocks at the others for this long after a visit from a node in `packet` mode.
const WANTED: Duration = secs(20);
/// A gateway that has sent nothing through the tunnel for this long cannot reach this one.
const SILENCE: Duration = secs(2);

/// Another gateway, at the far end of the tunnel.
#[derive(Clone, Debug, PartialEq)]
pub struct TunnelPeer {
    pub node: NodeId,
    pub address: IpAddr,
    /// What this gateway shows it.
    pub token: Token,
    /// What it may show, under each of the mesh's keys.
    pub accepted: Vec<Token>,
}

/// It follows from the key and both names alone, so it is the same after a restart of either end.
fn token(key: &Key, from: (NodeId, IpAddr), to: (NodeId, IpAddr)) -> Token {
    let mut hasher = blake3::Hasher::new_keyed(&blake3::derive_key("mesh-ctl tunnel 1", &key.0));
    for address in [from.0.0, from.1, to.0.0, to.1] {
        hasher.update(&match address {
            IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
            IpAddr::V6(address) => address.octets(),
        });
    }
    let mut token = Token::default();
    hasher.finalize_xof().fill(&mut token);
    token
}

impl Gateways {
    pub fn tunnel_peers(&self, mesh: &Mesh) -> Vec<TunnelPeer> {
        let Some(own) = &self.own else { return Vec::new() };
        let keys = mesh.links.keys();
        let peers = self.other_gateways(mesh).filter_map(|(node, uplink)| {
            let pair = |family| own.wired_address(family).zip(uplink.wired_address(family));
            let (near, address) = Family::ALL.into_iter().find_map(pair)?;
            let (here, there) = ((mesh.ctx.id, near), (node, address));
            let accepted = keys.iter().map(|key| token(key, there, here)).collect();
            Some(TunnelPeer { node, address, token: token(keys.first()?, here, there), accepted })
        });
        peers.take(MAX_PEERS).collect()
    }

    pub fn is_tunnel_wanted(&self, now: Time) -> bool {
        self.sprayed_at.is_some_and(|at| now - at < WANTED)
    }

    pub fn handle_tunnel_senders(&mut self, now: Time, senders: &[NodeTag]) {
        let heard = &mut self.heard;
        heard.extend(senders.iter().map(|sender| (*sender, now)));
        heard.retain(|_, at| now - *at < SILENCE);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::path::tests::node;

    #[test]
    fn token_depends_on_the_key_the_direction_and_the_addresses() {
        let end = |number, host| (node(number), IpAddr::from([198, 19, number, host]));
        let (a, b, key) = (end(1, 2), end(2, 2), Key([1; 32]));
        for other in [token(&Key([2; 32]), a, b), token(&key, b, a), token(&key, end(1, 3), b)] {
            assert_ne!(other, token(&key, a, b));
        }
    }
}
