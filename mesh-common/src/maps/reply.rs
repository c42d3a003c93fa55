//! Replies that a designated gateway sprays over several gateways.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::NodeTag;

/// The most gateways that share the replies to one node.
pub const REPLY_LANES: usize = 4;
/// The most nodes whose replies one gateway sprays.
pub const MAX_REPLY_USERS: u32 = 1024;

/// How the replies to one node are shared.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ReplyShares {
    pub gateways: [NodeTag; REPLY_LANES],
    /// As [`GatewayTable::shares`](super::GatewayTable::shares).
    pub shares: [u16; REPLY_LANES],
    /// One bit for each lane in use.
    pub lanes: u32,
    /// As [`Settings::spray_pause_ms`](super::Settings::spray_pause_ms).
    pub pause_ms: u32,
}

/// What is kept of one flow's replies.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ReplyFlow {
    pub tokens: [i32; REPLY_LANES],
    /// As [`Flow::sequence`](super::Flow::sequence).
    pub sequence: u32,
}
