//! The checksums of an IP packet.

use mesh_common::DropReason;
use mesh_common::maps::FlowKey;

use crate::kernel::{Frame, Skb};
use crate::packet::{DESTINATION_OPTIONS, HOP_BY_HOP, ROUTING};

/// Changes the word at `offset` of the IP header at `packet`, and IPv4's checksum with it.
#[inline(always)]
pub fn rewrite(
    skb: Skb,
    packet: usize,
    offset: usize,
    [old, new]: [u16; 2],
    is_ipv4: bool,
) -> Result<(), DropReason> {
    const IPV4_CHECKSUM: usize = 10;
    skb.store_summed(packet + offset, new)?;
    if !is_ipv4 {
        return Ok(());
    }
    let checksum = u16::from_be(skb.load(packet + IPV4_CHECKSUM).ok_or(DropReason::BadPacket)?);
    let fold = |sum: u32| (sum & 0xFFFF) + (sum >> 16);
    let sum = fold(fold(add(&[!checksum, !old, new])));
    skb.store_summed(packet + IPV4_CHECKSUM, !(sum as u16))
}

/// False if the packet at `offset` is sure to be whole. An open checksum is the sum of the
/// pseudo-header alone. A veth passes such a packet on with a note that XDP cannot read, and that a
/// redirect loses.
#[inline(always)]
pub fn may_be_open(frame: impl Frame, offset: usize) -> bool {
    const PLAIN_IPV4: u8 = 0x45;
    let Some(ipv4) = frame.view::<[u16; 10]>(offset) else { return true };
    let byte = |word: u16, index: usize| word.to_ne_bytes()[index];
    let (sum, protocol, len, transport) = if byte(ipv4[0], 0) == PLAIN_IPV4 {
        let len = u16::from_be(ipv4[1]).wrapping_sub(20);
        (add(&ipv4[6..]), byte(ipv4[4], 1), len.to_be(), offset + 20)
    } else {
        let Some(ipv6) = frame.view::<[u16; 20]>(offset) else { return true };
        let next = byte(ipv6[3], 0);
        if byte(ipv6[0], 0) >> 4 != 6 || matches!(next, HOP_BY_HOP | ROUTING | DESTINATION_OPTIONS)
        {
            return true;
        }
        (add(&ipv6[4..]), next, ipv6[2], offset + 40)
    };
    let field = match protocol {
        FlowKey::TCP => frame.view::<u16>(transport + 16),
        FlowKey::UDP => frame.view::<u16>(transport + 6),
        _ => return false,
    };
    // In ones' complement, a number less itself is a multiple of 65,535.
    field.is_none_or(|field| {
        (sum + add(&[len, u16::from(protocol).to_be(), !*field])).is_multiple_of(0xFFFF)
    })
}

#[inline(always)]
fn add(words: &[u16]) -> u32 {
    words.iter().copied().map(u32::from).sum()
}
