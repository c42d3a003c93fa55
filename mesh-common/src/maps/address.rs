//! IP addresses and prefixes of either family, in one form.

use core::net::{IpAddr, Ipv6Addr};

use zerocopy::{FromBytes, Immutable, IntoBytes, transmute};

/// An IPv6 address, or an IPv4 address mapped into one, in network byte order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(transparent)]
pub struct Address(pub [u32; 4]);

impl Address {
    /// Maps an IPv4 address that is in network byte order.
    #[inline(always)]
    pub const fn mapped(ipv4: u32) -> Self {
        Self([0, 0, 0xFFFF_u32.to_be(), ipv4])
    }
}

impl From<IpAddr> for Address {
    fn from(address: IpAddr) -> Self {
        let wide = match address {
            IpAddr::V4(address) => address.to_ipv6_mapped(),
            IpAddr::V6(address) => address,
        };
        transmute!(wide.octets())
    }
}

impl From<Address> for IpAddr {
    fn from(address: Address) -> Self {
        let octets: [u8; 16] = transmute!(address);
        Ipv6Addr::from(octets).to_canonical()
    }
}

/// The data of a key in a prefix trie. The family comes first so that `::/0` covers no IPv4.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct PrefixKey {
    /// 1 for IPv6, else 0.
    pub ipv6: u32,
    pub address: Address,
}

impl PrefixKey {
    /// The prefix length of a whole key.
    pub const BITS: u32 = 8 * size_of::<Self>() as u32;
}

/// A prefix in a list that is searched in order. With a mask of zero it covers both families.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Masked {
    pub network: Address,
    pub mask: Address,
}

impl Masked {
    /// The bits in which `address` is outside the prefix. Having no branch, it is cheap to verify.
    #[inline(always)]
    pub fn mismatch(&self, address: &Address) -> u32 {
        let word = |i: usize| (address.0[i] ^ self.network.0[i]) & self.mask.0[i];
        word(0) | word(1) | word(2) | word(3)
    }
}
