//! The gateways. Each keeps its slot while the table is rewritten, because tokens, counters and
//! flows refer to slots. A set of gateways is a mask with one bit per slot.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{Masked, Traffic};
use crate::NodeTag;

/// The most gateways.
pub const GATEWAY_SLOTS: usize = 16;
/// The most source prefixes, over all gateways.
pub const MAX_SOURCE_PINS: usize = 32;

/// What deficit round robin owes each slot.
pub type Tokens = [i32; GATEWAY_SLOTS];

/// All gateways in one value, so that one write replaces them.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct GatewayTable {
    /// One of the constants below.
    pub mode: u8,
    /// How many slots have ever been filled.
    pub slots: u8,
    /// How many of `pins` are filled.
    pub pin_count: u8,
    pub reserved: [u8; 3],
    /// The gateways that get new flows.
    pub placing: u16,
    /// The gateways that work now.
    pub working: u16,
    /// Those of them that serve IPv4.
    pub ipv4: u16,
    /// Those of them that serve IPv6.
    pub ipv6: u16,
    /// Those of them whose weight is not zero.
    pub weighted: u16,
    pub nodes: [NodeTag; GATEWAY_SLOTS],
    /// The weights, scaled to a sum of about [`Self::TOTAL_SHARE`] and never zero.
    pub shares: [u16; GATEWAY_SLOTS],
    /// The gateways that may carry sprayed packets for this one.
    pub spray_via: [u16; GATEWAY_SLOTS],
    /// Zero for the best gateway, and so on.
    pub ranks: [u8; GATEWAY_SLOTS],
    /// The weights as they were given.
    pub weights: [u32; GATEWAY_SLOTS],
    pub pins: [SourcePin; MAX_SOURCE_PINS],
}

impl GatewayTable {
    pub const FLOW: u8 = 0;
    pub const PACKET: u8 = 1;
    pub const SINGLE: u8 = 2;

    /// Fine enough for any split, and small enough that 64 KiB of it fit in [`Tokens`].
    pub const TOTAL_SHARE: u16 = 4096;
}

/// Packets from this prefix must leave by this gateway.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct SourcePin {
    pub prefix: Masked,
    /// The gateway's bit.
    pub gateway: u16,
    /// 1 for IPv6, else 0.
    pub ipv6: u8,
    pub reserved: u8,
}

/// One CPU's counts of the IP packets exchanged with a gateway.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct GatewayTraffic {
    pub sent: Traffic,
    pub received: Traffic,
}
