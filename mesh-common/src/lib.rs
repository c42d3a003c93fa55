//! What the eBPF programs and user space must agree on: the data header and the map layouts.

#![no_std]

pub mod header;
mod names;
pub mod tunnel;

pub use names::{Dbm, LinkLabel, MAX_LINKS, NodeTag};

/// EtherType of source-routed frames (IEEE 802 local experimental 1).
pub const ETHERTYPE_DATA: u16 = 0x88B5;
/// EtherType of control messages (IEEE 802 local experimental 2).
pub const ETHERTYPE_CONTROL: u16 = 0x88B6;
