//! Each CPU's own memory: what is known of the packet in hand, and copies of what it looks up most.

use core::mem::offset_of;

use aya_ebpf::macros::map;
use aya_ebpf::maps::PerCpuArray;
use mesh_common::header::DataHeader;
use mesh_common::maps::*;
use mesh_common::option::Spray;
use mesh_common::upcall::Ticket;
use mesh_common::{DropReason, NodeTag};

use crate::frame::{ETHERNET_LEN, Segments, Shape};
use crate::kernel::{self, Frame, Skb, Table, reload};
use crate::maps::{GATEWAYS, LOCAL, POLICIES, SETTINGS};
use crate::packet::Packet;

#[map]
static WORK: PerCpuArray<Work> = PerCpuArray::with_max_entries(1, 0);

/// A set of gateways, one bit per slot.
pub type Slots = u16;

/// It lives in a map: the stack is small, and the verifier would follow every value on it through
/// every later step.
#[repr(C)]
pub struct Work {
    pub packet: Packet,
    /// What it becomes on the wire, from the IP header on.
    pub segments: Segments,
    /// A hash of its flow.
    pub hash: u32,
    /// What goes with it to the daemon.
    pub ticket: Ticket,
    /// The class that it counts for.
    pub class: u32,
    /// The gateway that its class names.
    pub named: ClassGateway,
    pub route: RouteId,
    /// What policies match: see [`PolicyRow::traits`].
    pub traits: u32,
    pub mark: u32,
    /// The most that a SYN may offer, as an MTU, whatever its route carries.
    pub mtu_offered: u32,
    /// The index of its route in `routes`.
    pub known: u8,
    pub shape: Shape,
    /// Whether it has been made ready for its header.
    pub prepared: Result<(), Halt>,
    /// The interface that it leaves by.
    pub egress: u32,
    pub header: DataHeader,
    /// Its option, if the kind is not zero.
    pub option: Spray,
    /// It is an ICMP error about the flow of `other`.
    pub is_quote: bool,
    /// Its policy has named the gateway for its new flow.
    pub is_named: bool,
    /// The gateways that can take it. None if it stays in the mesh.
    pub able: Slots,
    /// The gateways in the choice being made.
    pub among: Slots,
    /// The best score in that choice so far, or what its winner must pay.
    pub score: u32,
    /// The chosen gateway.
    pub slot: u8,
    /// When a sprayed packet was placed, if its flow's pauses are watched.
    pub placed_ms: u16,
    /// Its flow has done without the long path to its designated gateway.
    pub has_outrun: bool,

    /// [`kernel::now_ms`] as of [`Work::read_clock`], and the tick that it is of.
    pub now_ms: u32,
    tick: u32,

    /// The copies below are good while its epoch stays.
    pub settings: Settings,
    pub local: Local,
    pub has_policies: bool,
    /// Without its pins, which are most of it and seldom needed.
    pub gateways: GatewayTable,

    /// The packet that an ICMP error quotes, or the other direction of a delivered one.
    pub other: Packet,
    /// The first value of a flow. Its counts and tokens stay zero.
    pub new_flow: Flow,
    /// The first value of a flow of replies, which stays zero.
    pub new_replies: ReplyFlow,
    /// The hashes of some flows that have had a packet too large for the wrapped format.
    pub oversized: [u32; 64],
    pub routes: [KnownRoute; 64],
    pub places: [KnownPlace; 512],
}

/// Why a packet does not leave by its route. It fills one byte, for the reason that
/// [`Verdict`](kernel::Verdict) gives.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Halt {
    Drop(DropReason),
    /// It must be cut up and checksummed first.
    Cut,
    /// The gateway that `work.route` names is to carry it.
    Tunnel,
    /// The daemon must see to it, for the cause that its ticket has.
    Daemon,
}

impl From<DropReason> for Halt {
    #[inline(always)]
    fn from(reason: DropReason) -> Self {
        Self::Drop(reason)
    }
}

/// Where an address is.
#[repr(C, align(8))]
pub struct KnownPlace {
    pub address: Address,
    pub epoch: u32,
    pub place: Place,
    /// Its owner, if it has one.
    pub node: NodeTag,
}

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u32)]
pub enum Place {
    /// In `mesh_prefixes`, with no known owner.
    Unowned,
    Owned,
    /// Beyond a gateway.
    Outside,
}

#[repr(C)]
pub struct KnownRoute {
    pub id: RouteId,
    pub epoch: u32,
    pub route: Route,
}

impl Work {
    /// This CPU's, with fresh copies.
    #[inline(always)]
    pub fn fetch() -> Result<&'static mut Self, DropReason> {
        let work = WORK.entry(&0).ok_or(DropReason::Internal)?;
        // The epoch is read before any map, so a copy is never newer in name than in content.
        let settings = reload(SETTINGS.entry(&0).ok_or(DropReason::Internal)?);
        if settings.epoch != work.settings.epoch {
            work.settings = settings;
            kernel::copy(&mut work.local, LOCAL.entry(&0).ok_or(DropReason::Internal)?);
            if let Some(table) = GATEWAYS.entry(&0) {
                kernel::copy_start(&mut work.gateways, table, offset_of!(GatewayTable, pins));
            }
            work.has_policies = POLICIES.entry(&0).is_some();
        }
        Ok(work)
    }

    #[inline(always)]
    pub fn read_clock(&mut self) {
        let tick = kernel::ticks();
        if tick != self.tick {
            (self.now_ms, self.tick) = (kernel::now_ms(), tick);
        }
    }

    /// Reads the frame's IP packet.
    #[inline(always)]
    pub fn read_packet(&mut self, skb: Skb) -> Result<(), DropReason> {
        if !self.packet.read(skb, ETHERNET_LEN) {
            return Err(DropReason::BadPacket);
        }
        let headers =
            u32::from(reload(&self.packet.transport) + reload(&self.packet.transport_len));
        let [len, headers] = [skb.len(), headers].map(|it| it.wrapping_sub(ETHERNET_LEN as u32));
        self.segments = Segments::of(len, headers, skb.segment_size());
        Ok(())
    }

    /// Gives a packet that is about to be delivered the mark that the daemon has asked for.
    #[inline(always)]
    pub fn mark_delivered(&self, skb: Skb) {
        if self.settings.delivery_mark != 0 {
            skb.set_mark(self.settings.delivery_mark);
        }
    }

    /// Whether the packet is TCP with a payload, as every GSO packet from `mesh0` is.
    #[inline(always)]
    pub fn is_tcp_data(&self) -> bool {
        let headers = u32::from(self.packet.transport + self.packet.transport_len);
        self.packet.key.protocol == FlowKey::TCP
            && self.segments.largest + ETHERNET_LEN as u32 > headers
    }

    #[inline(always)]
    pub fn known_route(&self) -> &Route {
        &self.routes[usize::from(reload(&self.known)) % self.routes.len()].route
    }

    /// The chosen gateway, as an index that the verifier can bound.
    #[inline(always)]
    pub fn slot(&self) -> usize {
        usize::from(reload(&self.slot)) % GATEWAY_SLOTS
    }

    /// Whether `gateway` still has `slot`, and is one of `able`.
    #[inline(always)]
    pub fn serves(&self, gateway: NodeTag, slot: usize, able: Slots) -> bool {
        let slot = slot % GATEWAY_SLOTS;
        able >> slot & 1 != 0 && self.gateways.nodes[slot] == gateway
    }
}
