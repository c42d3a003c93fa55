//! The data header inside an IPv6 header, where NICs, GRO and queues understand it.
//! `docs/wire-format.md` draws it.
//!
//! The source address is [`MARKER`] and the route's first slots, and the destination address is the
//! [`DataHeader`](crate::header::DataHeader). A routing header holds further slots and the options.

use crate::header::UNIT;

/// The frame's EtherType, which is that of IPv6.
pub const ETHERTYPE: u16 = 0x86DD;
/// The start of the source address. No router forwards a packet from `fe80::/10`, and no host
/// takes an address from this part of it.
pub const MARKER: u16 = 0xFEB5;
/// The size of the IPv6 header.
pub const FIXED_LEN: usize = 40;
/// Where [`MARKER`] is in it.
pub const MARKER_OFFSET: usize = 8;
/// Where the data header is in it.
pub const HEADER_OFFSET: usize = 24;
/// The slots that the source address holds.
pub const INLINE_SLOTS: usize = 7;
/// The protocol number of a routing header.
pub const ROUTING: u8 = 43;
/// Its type, which RFC 4727 sets aside for experiments.
pub const ROUTING_TYPE: u8 = 253;
/// The bytes of a routing header before its slots.
pub const ROUTING_LEN: usize = 4;

/// Where a slot of the route is.
#[inline(always)]
pub const fn slot_offset(index: usize) -> usize {
    if index < INLINE_SLOTS {
        MARKER_OFFSET + 2 + 2 * index
    } else {
        FIXED_LEN + ROUTING_LEN + 2 * (index - INLINE_SLOTS)
    }
}

/// Where the options are, if there are any.
#[inline(always)]
pub const fn options_offset(hops: usize) -> usize {
    FIXED_LEN + ((ROUTING_LEN + 2 * hops.saturating_sub(INLINE_SLOTS) + UNIT - 1) & !(UNIT - 1))
}

/// The size of all that comes before the packet.
#[inline(always)]
pub const fn total_len(hops: usize, option_units: usize) -> usize {
    if hops <= INLINE_SLOTS && option_units == 0 {
        FIXED_LEN
    } else {
        options_offset(hops) + option_units * UNIT
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::header::MAX_HOPS;

    #[test]
    fn it_costs_40_bytes_up_to_seven_hops_and_never_over_100() {
        let sizes = [1, 7, 8, 9, 10, MAX_HOPS].map(|hops| total_len(hops, 0));
        assert_eq!((sizes, total_len(1, 1)), ([40, 40, 48, 48, 56, 96], 56));
        assert_eq!([0, 6, 7, MAX_HOPS - 1].map(slot_offset), [10, 22, 44, 92]);
    }
}
