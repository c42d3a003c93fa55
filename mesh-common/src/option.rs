//! Options, which follow the route. Each starts with its kind and its size in
//! [`UNIT`](crate::header::UNIT)s, and a node skips the kinds that it does not know.

use zerocopy::network_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::NodeTag;

/// The largest IP packet that may leave its designated gateway: it has to fit in their tunnel.
pub const MAX_SPRAYED_LEN: u32 = 1400;

/// Marks a packet of a flow that is spread over several gateways.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Spray {
    /// [`Spray::KIND`] or [`Spray::REPLY`].
    pub kind: u8,
    /// Always 1.
    pub units: u8,
    /// Counts the flow's sprayed packets from zero, and wraps.
    pub sequence: U16,
    /// The [`NodeTag`] of the gateway that restores the order and does the NAT.
    pub gateway: U32,
}

impl Spray {
    pub const KIND: u8 = 1;
    /// The kind on the way back, where `gateway` is only the [`NodeTag::short`].
    pub const REPLY: u8 = 2;

    /// The option of a reply, from its [`Ticket::number`](crate::upcall::Ticket::number).
    #[inline(always)]
    pub fn reply(number: u32) -> Self {
        Self { kind: Self::REPLY, ..Self::new(NodeTag(number >> 16), number as u16) }
    }

    #[inline(always)]
    pub fn new(gateway: NodeTag, sequence: u16) -> Self {
        Self { kind: Self::KIND, units: 1, sequence: sequence.into(), gateway: gateway.0.into() }
    }
}
