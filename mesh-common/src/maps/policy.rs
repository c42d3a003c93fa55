//! The policies that sort packets into classes.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::Masked;

/// The most rows.
pub const MAX_POLICIES: usize = 128;
/// The number of classes.
pub const CLASSES: u32 = 256;

/// All rows in one value, so that one write replaces them.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct PolicyTable {
    pub count: u32,
    pub rows: [PolicyRow; MAX_POLICIES],
}

/// A packet matches if it agrees with the row under every mask, and either port is in the range.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct PolicyRow {
    /// See [`PolicyRow::traits`].
    pub traits: u32,
    pub traits_mask: u32,
    pub mark: u32,
    pub mark_mask: u32,
    pub first_port: u16,
    pub last_port: u16,
    pub class: u32,
    pub source: Masked,
    pub destination: Masked,
}

impl PolicyRow {
    /// Packs a packet's small fields, or their masks, into a word.
    #[inline(always)]
    pub const fn traits(protocol: u8, dscp: u8, ipv6: u8, has_ports: bool) -> u32 {
        protocol as u32 | (dscp as u32) << 8 | (ipv6 as u32) << 16 | (has_ports as u32) << 24
    }
}
