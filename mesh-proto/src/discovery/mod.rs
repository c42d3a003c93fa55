//! Finds routes: this node's own searches, its part in others' floods, and operators' questions.
//!
//! It works on the [`Mesh`](crate::mesh::Mesh). What it needs to know of gateways is passed in.

mod bulletin;
mod crowd;
mod flood;
mod guide;
mod held;
mod question;
mod search;
mod trace;

use std::collections::VecDeque;
use std::net::IpAddr;

use mesh_common::NodeTag;

use self::bulletin::Bulletins;
use self::crowd::Crowd;
pub(crate) use self::crowd::Urge;
use self::flood::Floods;
pub(crate) use self::flood::Purpose;
use self::guide::Guides;
pub(crate) use self::question::Question;
use self::question::Questions;
use self::search::Searches;
use self::trace::Traces;
use crate::io::GatewayEntry;
use crate::units::Bucket;
use crate::{Family, NodeId};

pub(crate) struct Discovery {
    floods: Floods,
    crowd: Crowd,
    guides: Guides,
    bulletins: Bulletins,
    searches: Searches,
    questions: Questions,
    traces: Traces,
    abandoned: VecDeque<NodeId>,
    /// Bounds the loop that a full or broken map would make of releasing packets at once.
    rewrites: Bucket,
}

impl Discovery {
    pub fn new() -> Self {
        Self {
            floods: Floods::default(),
            crowd: Crowd::default(),
            guides: Guides::default(),
            bulletins: Bulletins::default(),
            searches: Searches::new(),
            questions: Questions::default(),
            traces: Traces::default(),
            abandoned: VecDeque::new(),
            rewrites: Bucket::new(2000, 4000),
        }
    }

    /// A node that was searched for in vain, and has been forgotten.
    pub fn poll_abandoned(&mut self) -> Option<NodeId> {
        self.abandoned.pop_front()
    }
}

/// The gateways that could take a packet for `address`, best first.
fn serving(gateways: &[GatewayEntry], address: IpAddr) -> impl Iterator<Item = NodeTag> {
    gateways.iter().filter(move |entry| entry.serves(Family::of(address))).map(|entry| entry.node)
}
