//! The start of a data frame.

use mesh_common::ETHERTYPE_DATA;
use mesh_common::header::DataHeader;
use mesh_common::maps::{Link, MacWords};
use zerocopy::{FromBytes, Immutable, IntoBytes};

pub const ETHERNET_LEN: usize = size_of::<Ethernet>();
pub const ROUTE_OFFSET: usize = size_of::<Head>();

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Ethernet {
    pub destination: MacWords,
    pub source: MacWords,
    /// In network byte order.
    pub ethertype: u16,
}

impl Ethernet {
    /// The header of a data frame that crosses `link`.
    #[inline(always)]
    pub fn over(link: &Link) -> Self {
        let ethertype = ETHERTYPE_DATA.to_be();
        Self { destination: link.peer_mac, source: link.local_mac, ethertype }
    }
}

/// All of a data frame that comes before its route.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Head {
    pub ethernet: Ethernet,
    pub header: DataHeader,
}
