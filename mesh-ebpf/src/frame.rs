//! Where the parts of a data frame lie, in either format.

use mesh_common::header::{DataHeader, FIXED_LEN, header_len};
use mesh_common::maps::{Link, MacWords, Traffic};
use mesh_common::{ETHERTYPE_DATA, wrapped};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::kernel::{Frame, Skb};

pub const ETHERNET_LEN: usize = size_of::<Ethernet>();

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Ethernet {
    pub destination: MacWords,
    pub source: MacWords,
    /// In network byte order.
    pub ethertype: u16,
}

impl Ethernet {
    /// Assigned whole, an address would be copied through the stack or byte by byte.
    #[inline(always)]
    pub fn address(&mut self, destination: &MacWords, source: &MacWords) {
        for word in 0..3 {
            (self.destination[word], self.source[word]) = (destination[word], source[word]);
        }
    }

    #[inline(always)]
    pub fn cross(&mut self, link: &Link) {
        self.address(&link.peer_mac, &link.local_mac);
    }
}

/// The format of a data frame. All offsets count from the start of the frame.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Shape {
    /// Behind an EtherType of its own.
    Short,
    /// Inside an IPv6 header.
    Wrapped,
}

impl Shape {
    /// The format, unless this is no data frame.
    #[inline(always)]
    pub fn of(frame: impl Frame, ethertype: u16) -> Option<Self> {
        match ethertype {
            ETHERTYPE_DATA => Some(Self::Short),
            wrapped::ETHERTYPE => {
                let marker: &u16 = frame.view(ETHERNET_LEN + wrapped::MARKER_OFFSET)?;
                (*marker == wrapped::MARKER.to_be()).then_some(Self::Wrapped)
            }
            _ => None,
        }
    }

    #[inline(always)]
    pub fn header_offset(self) -> usize {
        ETHERNET_LEN + if self == Self::Short { 0 } else { wrapped::HEADER_OFFSET }
    }

    #[inline(always)]
    pub fn slot_offset(self, index: usize) -> usize {
        match self {
            Self::Short => ETHERNET_LEN + FIXED_LEN + 2 * index,
            Self::Wrapped => ETHERNET_LEN + wrapped::slot_offset(index),
        }
    }

    #[inline(always)]
    pub fn options_offset(self, header: &DataHeader) -> usize {
        match self {
            Self::Short => ETHERNET_LEN + header_len(header.hops.into()),
            Self::Wrapped => ETHERNET_LEN + wrapped::options_offset(header.hops.into()),
        }
    }

    /// The bytes between the Ethernet header and the packet.
    #[inline(always)]
    pub fn overhead(self, header: &DataHeader) -> usize {
        match self {
            Self::Short => header.total_len(),
            Self::Wrapped => wrapped::total_len(header.hops.into(), header.option_units.into()),
        }
    }

    /// Tells the egress queue what it cannot read from the frame.
    #[inline(always)]
    pub fn set_queueing(self, skb: Skb, header: &DataHeader) {
        /// Wi-Fi reads this and the next seven priorities as those of 802.1D.
        const WIFI_PRIORITIES: u32 = 256;
        /// One hex digit for each priority, from the right. `pfifo_fast` serves 3 and 5 after best
        /// effort, so they become the other priority of their Wi-Fi access category.
        const QUEUED_AS: u32 = 0x7644_0210;
        skb.set_priority(WIFI_PRIORITIES + (QUEUED_AS >> (4 * (header.priority & 7)) & 7));
        if self == Self::Short {
            // Some queues use the high bits and others the low. Zero means that there is no hash.
            skb.set_flow_hash((u32::from(header.flow_hash.get()) + 1).wrapping_mul(0x9E37_79B1));
        }
    }
}

/// What something that may be a GSO packet becomes on the wire.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Segments {
    pub count: u32,
    pub bytes: u32,
    /// The size of the largest.
    pub largest: u32,
}

impl Segments {
    #[inline(always)]
    pub fn one(len: u32) -> Self {
        Self { count: 1, bytes: len, largest: len }
    }

    /// Each repeats the first `headers` bytes, and has up to `size` more.
    #[inline(always)]
    pub fn of(len: u32, headers: u32, size: u32) -> Self {
        if size == 0 || len <= headers + size {
            return Self::one(len);
        }
        let more = (len - headers - 1) / size;
        Self { count: more + 1, bytes: len + more * headers, largest: headers + size }
    }

    /// With `added` more bytes on each.
    #[inline(always)]
    pub fn traffic(&self, added: u32) -> Traffic {
        Traffic { packets: self.count.into(), bytes: (self.bytes + self.count * added).into() }
    }
}
