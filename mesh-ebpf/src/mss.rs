//! Lowers the segment size that a TCP SYN offers, so that the connection never needs ICMP.

use crate::kernel::{Frame, Skb};
use crate::packet::{Packet, Piece, SYN};

const TCP_LEN: usize = 20;
const CHECKSUM_OFFSET: usize = 16;
const END: u8 = 0;
const NO_OPERATION: u8 = 1;
const MSS: u8 = 2;
/// Every stack puts the MSS among its first few options.
const MAX_OPTIONS: usize = 8;

/// Makes the packet, if it is a SYN, offer segments that fit in `mtu`.
#[inline(always)]
pub fn clamp(skb: Skb, packet: &Packet, mtu: u32) {
    if packet.tcp_flags & SYN != 0 && packet.piece == Piece::Whole {
        let ip_len = if packet.key.ipv6 == 0 { 20 } else { 40 };
        let limit = mtu.saturating_sub(ip_len + TCP_LEN as u32) as u16;
        lower(skb, packet.transport.into(), packet.transport_len.into(), limit);
    }
}

#[inline(always)]
fn lower(skb: Skb, tcp: usize, tcp_len: usize, limit: u16) {
    let Some((at, offered)) = find(skb, tcp, tcp_len) else { return };
    if offered <= limit || skb.store_word(at, limit).is_err() {
        return;
    }
    // At an odd offset each byte is in the other half of the words that the checksum adds.
    let summed = |value: u16| if at % 2 == 0 { value.to_be() } else { value.to_le() };
    // It fails only for lack of memory, and then the SYN is discarded and sent again.
    let _ = skb.mend_checksum(tcp + CHECKSUM_OFFSET, summed(offered), summed(limit));
}

/// The offset and value of the MSS.
#[inline(always)]
fn find(skb: Skb, tcp: usize, tcp_len: usize) -> Option<(usize, u16)> {
    let mut at = tcp + TCP_LEN;
    for _ in 0..MAX_OPTIONS {
        if at + 4 > tcp + tcp_len {
            break;
        }
        match skb.load::<[u8; 4]>(at)? {
            [MSS, 4, high, low] => return Some((at + 2, u16::from_be_bytes([high, low]))),
            [END, ..] => break,
            [NO_OPERATION, ..] => at += 1,
            [_, len, ..] => at += usize::from(len),
        }
    }
    None
}
