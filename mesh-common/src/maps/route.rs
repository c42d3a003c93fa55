//! Source routes, and the limits of the maps that lead from an address to one.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::header::MAX_HOPS;
use crate::{Dbm, LinkLabel, NodeTag};

/// The most routes, over all nodes and classes.
pub const MAX_ROUTES: u32 = 16_384;
/// The most single addresses. They are hashed, which spares them a walk through the prefix trie.
pub const MAX_HOSTS: u32 = 32_768;
/// The most prefixes in the trie, which also takes the addresses beyond [`MAX_HOSTS`].
pub const MAX_PREFIXES: u32 = 131_072;

/// The key of a route.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct RouteId {
    pub node: NodeTag,
    pub class: u32,
}

/// A route, ready to be copied into a header.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Route {
    /// This node's label for the first link.
    pub first: LinkLabel,
    pub link_mtu: u16,
    pub hops: u8,
    pub threshold: Dbm,
    /// Nonzero: the next packet is reported, and clears this.
    pub armed: u8,
    /// [`Route::WRAPPED`], or zero.
    pub reserved: u8,
    /// The header's slots as they go on the wire, four to a word.
    pub slots: [u64; MAX_HOPS / 4],
}

impl Route {
    /// Every node of the route reads the [`wrapped`](crate::wrapped) format.
    pub const WRAPPED: u8 = 1;

    #[inline(always)]
    pub fn is_wrapped(&self) -> bool {
        self.reserved & Self::WRAPPED != 0
    }
}
