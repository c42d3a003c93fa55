//! What is known of the packet in hand.

use aya_ebpf::macros::map;
use aya_ebpf::maps::PerCpuArray;
use mesh_common::header::MAX_HOPS;
use mesh_common::maps::{Flow, GATEWAY_SLOTS, RouteId, Traffic};
use mesh_common::upcall::Ticket;
use zerocopy::{Immutable, IntoBytes};

use crate::frame::Head;
use crate::kernel::reload;
use crate::packet::Packet;

#[map]
pub static WORK: PerCpuArray<Work> = PerCpuArray::with_max_entries(1, 0);

/// A set of gateways, one bit per slot.
pub type Slots = u16;

/// What is known of the packet in hand. It lives in a map, one per CPU: the stack is small, and
/// the verifier would follow every value on it through every later step.
#[repr(C)]
pub struct Work {
    pub packet: Packet,
    /// The packet that an ICMP error quotes.
    pub quoted: Packet,
    /// The packets, and their bytes from the IP header on, that it becomes on the wire.
    pub traffic: Traffic,
    /// The size of the largest of them.
    pub largest: u32,
    /// What goes with it to the daemon.
    pub ticket: Ticket,
    pub route: RouteId,
    /// See [`mesh_common::maps::PolicyRow::traits`].
    pub traits: u32,
    /// The gateways that can take it. None if it stays in the mesh.
    pub able: Slots,
    /// The gateways in the choice being made.
    pub among: Slots,
    /// The best score in that choice so far.
    pub highest: u32,
    /// The chosen gateway.
    pub slot: u8,
    /// The first value of a flow. Its counts and tokens stay zero.
    pub new_flow: Flow,
    pub front: Front,
}

impl Work {
    /// The chosen gateway, as an index that the verifier can bound.
    #[inline(always)]
    pub fn slot(&self) -> usize {
        usize::from(reload(&self.slot)) % GATEWAY_SLOTS
    }
}

/// The start of the frame being made.
#[derive(IntoBytes, Immutable)]
#[repr(C)]
pub struct Front {
    /// Aligns `slots`, and is not sent.
    lead: [u8; Front::LEAD],
    pub head: Head,
    pub slots: [u64; MAX_HOPS / 4],
}

impl Front {
    pub const LEAD: usize = 2;
}
