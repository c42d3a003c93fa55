//! Cuts an IP packet, which may itself be a fragment, into pieces that fit an MTU.

use etherparse::{IpFragOffset, Ipv4Header};

const IPV6_LEN: usize = 40;
const IPV6_NEXT_HEADER: usize = 6;
const HOP_BY_HOP: u8 = 0;
const ROUTING: u8 = 43;
const FRAGMENT: u8 = 44;
/// The unit of fragment offsets, and the size of an IPv6 fragment header.
const UNIT: usize = 8;

/// A part of a payload.
struct Piece<'a> {
    /// In bytes, from the start of the unfragmented payload.
    offset: u16,
    more: bool,
    bytes: &'a [u8],
}

impl<'a> Piece<'a> {
    /// Splits it into parts of at most `room` bytes.
    fn split(self, room: usize) -> Option<Vec<Piece<'a>>> {
        let step = Some(room / UNIT * UNIT).filter(|&step| step > 0)?;
        let part = |(index, bytes): (usize, &'a [u8])| {
            let offset = u16::try_from(usize::from(self.offset) + index * step).ok()?;
            Some(Piece { offset, more: self.more || (index + 1) * step < self.bytes.len(), bytes })
        };
        self.bytes.chunks(step).enumerate().map(part).collect()
    }
}

/// The fragments of an IPv4 packet, unless it forbids them or is malformed.
pub fn ipv4(packet: &[u8], mtu: usize) -> Option<Vec<Vec<u8>>> {
    let (mut header, _) =
        Ipv4Header::from_slice(packet).ok().filter(|(it, _)| !it.dont_fragment)?;
    let bytes = packet.get(header.header_len()..header.total_len.into())?;
    let offset = header.fragment_offset.byte_offset();
    let whole = Piece { offset, more: header.more_fragments, bytes };
    let room = mtu.checked_sub(header.header_len())?;
    let fragment = |piece: Piece| {
        header.fragment_offset = IpFragOffset::try_new(piece.offset / UNIT as u16).ok()?;
        header.more_fragments = piece.more;
        header.set_payload_len(piece.bytes.len()).ok()?;
        header.header_checksum = header.calc_header_checksum();
        let fragment = [&header.to_bytes(), piece.bytes].concat();
        blank_uncopied(header.options.as_mut());
        Some(fragment)
    };
    whole.split(room)?.into_iter().map(fragment).collect()
}

/// Overwrites the options that belong in the first fragment only.
fn blank_uncopied(mut options: &mut [u8]) {
    const END: u8 = 0;
    const NO_OPERATION: u8 = 1;
    const COPIED: u8 = 0x80;
    while let [kind, len, ..] = *options
        && kind != END
    {
        let len = if kind == NO_OPERATION { 1 } else { usize::from(len).clamp(1, options.len()) };
        let (option, rest) = options.split_at_mut(len);
        if kind & COPIED == 0 {
            option.fill(NO_OPERATION);
        }
        options = rest;
    }
}

/// The fragments of an IPv6 packet, unless it is malformed. They get `id` unless it has one.
pub fn ipv6(packet: &[u8], mtu: usize, id: u32) -> Option<Vec<Vec<u8>>> {
    // Every fragment repeats the headers that routers read. `link` is the last one's next header.
    let (mut link, mut end) = (IPV6_NEXT_HEADER, IPV6_LEN);
    while matches!(*packet.get(link)?, HOP_BY_HOP | ROUTING) {
        (link, end) = (end, end + (usize::from(*packet.get(end + 1)?) + 1) * UNIT);
    }
    let (repeated, rest) = packet.split_at_checked(end)?;
    let (next, id, whole) = if packet[link] == FRAGMENT {
        let (&[next, _, high, low, id @ ..], bytes) = rest.split_first_chunk::<UNIT>()?;
        (
            next,
            id,
            Piece { offset: u16::from_be_bytes([high, low]) & !7, more: low & 1 != 0, bytes },
        )
    } else {
        (packet[link], id.to_be_bytes(), Piece { offset: 0, more: false, bytes: rest })
    };
    let fragment = |piece: Piece| {
        let place = (piece.offset | u16::from(piece.more)).to_be_bytes();
        let mut fragment = [repeated, &[next, 0], &place, &id, piece.bytes].concat();
        fragment[link] = FRAGMENT;
        let payload_len = (fragment.len() - IPV6_LEN) as u16;
        fragment[4..6].copy_from_slice(&payload_len.to_be_bytes());
        fragment
    };
    Some(whole.split(mtu.checked_sub(end + UNIT)?)?.into_iter().map(fragment).collect())
}

#[cfg(test)]
mod tests {
    use etherparse::defrag::IpDefragPool;
    use etherparse::{IpHeaders, IpNumber, PacketBuilder, SlicedPacket};
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn ipv4_packet(options: &[u8], dont_fragment: bool, len: usize) -> Vec<u8> {
        let mut header =
            Ipv4Header::new(0, 64, IpNumber::UDP, [198, 18, 0, 1], [198, 18, 0, 2]).unwrap();
        (header.dont_fragment, header.options) = (dont_fragment, options.try_into().unwrap());
        udp(PacketBuilder::ip(IpHeaders::Ipv4(header, Default::default())), len)
    }

    fn udp(ip: etherparse::PacketBuilderStep<IpHeaders>, len: usize) -> Vec<u8> {
        let (mut packet, payload) = (Vec::new(), Vec::from_iter((0..len).map(|i| (i % 251) as u8)));
        ip.udp(1, 2).write(&mut packet, &payload).unwrap();
        packet
    }

    fn reassemble(fragments: &[Vec<u8>]) -> Option<Vec<u8>> {
        let mut pool = IpDefragPool::<(), ()>::new();
        let mut add =
            |bytes| pool.process_sliced_packet(&SlicedPacket::from_ip(bytes).unwrap(), (), ());
        fragments.iter().find_map(|fragment| add(fragment).unwrap()).map(|whole| whole.payload)
    }

    #[test]
    fn dont_fragment_is_honoured() {
        assert_eq!(ipv4(&ipv4_packet(&[], true, 1400), 1000), None);
    }

    #[test]
    fn only_copied_options_reach_later_fragments() {
        let (record_route, router_alert) = ([7, 3, 4, 1], [0x94, 4, 0, 0]);
        let options = [record_route, router_alert].concat();
        let fragments = ipv4(&ipv4_packet(&options, false, 1400), 1000).unwrap();
        assert_eq!(fragments[0][20..28], options);
        assert_eq!(fragments[1][20..28], [[1; 4], router_alert].concat());
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn fragments_of_fragments_fit_and_reassemble(
            is_ipv6: bool, len in 1300..3000_usize, first in 600..1280_usize, second in 68..600_usize,
        ) {
            let (packet, header_len) = match is_ipv6 {
                true => (udp(PacketBuilder::ipv6([0xFD; 16], [0xFD; 16], 64), len), IPV6_LEN),
                false => (ipv4_packet(&[], false, len), 20),
            };
            let cut = |packet: &[u8], mtu| if is_ipv6 { ipv6(packet, mtu, mtu as u32) } else { ipv4(packet, mtu) };
            let halves = cut(&packet, first).unwrap();
            let pieces: Vec<_> = halves.iter().flat_map(|half| cut(half, second).unwrap()).collect();
            prop_assert!(pieces.iter().all(|piece| piece.len() <= second));
            prop_assert_eq!(reassemble(&pieces), Some(packet[header_len..].to_vec()));
        }

        #[test]
        fn arbitrary_bytes_never_give_an_oversized_fragment(
            first in prop::sample::select(vec![0x45_u8, 0x4F, 0x60]),
            rest in prop::collection::vec(prop_oneof![Just(0), Just(44), any::<u8>()], 0..300),
            mtu in 0..200_usize,
        ) {
            let packet = [&[first][..], &rest].concat();
            let pieces = ipv4(&packet, mtu).into_iter().chain(ipv6(&packet, mtu, 1)).flatten();
            prop_assert!(pieces.into_iter().all(|piece| piece.len() <= mtu));
        }
    }
}
