//! The nodes whose replies this gateway sprays.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use aya::Ebpf;
use mesh_common::maps::{REPLY_LANES, ReplyShares};
use mesh_proto::NodeTag;

use super::gateways::share;
use super::map::Hash;

pub struct Replies {
    map: Hash<NodeTag, ReplyShares>,
    pub users: BTreeSet<NodeTag>,
}

impl Replies {
    pub fn take(ebpf: &mut Ebpf) -> Result<Self> {
        let map = Hash::take(ebpf, "reply_shares")?;
        Ok(Self { users: map.entries()?.into_iter().map(|(user, _)| user).collect(), map })
    }

    pub fn set(&mut self, user: NodeTag, weights: &[(NodeTag, u32)], pause_ms: u32) -> Result<()> {
        ensure!(weights.len() <= REPLY_LANES, "at most {REPLY_LANES} gateways share replies");
        let total = weights.iter().map(|(_, weight)| u64::from(*weight)).sum();
        if total == 0 {
            self.map.remove(user);
            self.users.remove(&user);
            return Ok(());
        }
        let mut shares = ReplyShares { pause_ms, ..ReplyShares::default() };
        for (lane, &(gateway, weight)) in weights.iter().enumerate() {
            (shares.gateways[lane], shares.shares[lane]) = (gateway, share(weight, total));
            shares.lanes |= u32::from(weight != 0) << lane;
        }
        self.map.set(user, shares)?;
        self.users.insert(user);
        Ok(())
    }
}
