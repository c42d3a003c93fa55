//! Sprayed packets at the gateways: the tunnel between them, and the state that restores order.

use zerocopy::network_endian::U16;
use zerocopy::{FromBytes, Immutable, IntoBytes, Unaligned};

use crate::NodeTag;
use crate::maps::Address;

/// The UDP port of the tunnel.
pub const PORT: u16 = 5212;
/// The tunnel's VXLAN network identifier, which is also the version of its format.
pub const NETWORK: u32 = 1;
/// The first bytes of every datagram.
pub const VXLAN_HEADER: [u8; 8] = (0x08 << 56 | (NETWORK as u64) << 8).to_be_bytes();
/// The most flows whose order is kept at once.
pub const MAX_ORDERS: usize = 2048;
/// Sequence numbers further apart than this belong to different flows.
pub const WINDOW: i16 = 16384;
/// The most gateways that one exchanges packets with.
pub const MAX_PEERS: usize = 32;

/// What one gateway shows another to prove that it belongs to the mesh.
pub type Token = [u8; 8];

/// Takes the place of the Ethernet header inside the tunnel.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, Unaligned)]
#[repr(C)]
pub struct TunnelHeader {
    pub token: Token,
    /// From the packet's [`Spray`](crate::option::Spray) option.
    pub sequence: U16,
    /// [`TunnelHeader::REPLY`], or zero. Other bits are ignored.
    pub reserved: U16,
    /// IPv4 or IPv6, or [`ETHERTYPE_CONTROL`](crate::ETHERTYPE_CONTROL) for a knock, which only
    /// shows that the way is open.
    pub ethertype: U16,
}

impl TunnelHeader {
    /// The packet comes from its designated gateway, and is to be carried into the mesh.
    pub const REPLY: u16 = 1;
}

/// A gateway's interfaces, and whether its daemon is there.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Tunnel {
    pub ifindex: u32,
    /// The index of `mesh0`'s peer, which leads to the daemon.
    pub upcall: u32,
    /// When the daemon was last there to hold packets, on the monotonic clock. It wraps.
    pub attended_ms: u32,
}

/// Another gateway, as a destination.
#[derive(Clone, Copy, PartialEq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Recipient {
    pub address: Address,
    pub token: Token,
}

/// Another gateway, as the owner of a token.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Sender {
    pub address: Address,
    pub node: NodeTag,
    /// Its packets and knocks so far. Racing CPUs may miss one.
    pub packets: u32,
}

/// How far a flow has got.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Order {
    /// The number whose turn it is.
    pub next: u16,
    /// Nonzero while the daemon holds packets of the flow.
    pub waiting: u16,
    pub last_seen_ms: u32,
}

/// Takes the place of both MAC addresses of a sprayed packet on its way to the daemon.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Receipt {
    /// A hash of the flow's addresses and ports.
    pub flow: u32,
    pub sequence: u16,
    /// [`Order::next`] after this packet.
    pub next: u16,
    /// The [`NodeTag::short`] of the gateway at which it left or entered the mesh.
    pub path: u16,
    /// Nonzero for a copy of a packet that has been delivered, for which others may wait.
    pub passed: u16,
}
