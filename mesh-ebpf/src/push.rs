//! Puts a drafted header in front of a packet.

use mesh_common::header::{DataHeader, MAX_HOPS, UNIT};
use mesh_common::maps::Link;
use mesh_common::wrapped::{self, INLINE_SLOTS};
use mesh_common::{DropReason, ETHERTYPE_DATA};
use zerocopy::{FromBytes, transmute, transmute_ref};

use crate::frame::{ETHERNET_LEN, Ethernet, Shape};
use crate::kernel::{Frame, Skb, lend, reload, save};
use crate::ticket;
use crate::work::Work;

/// The protocol numbers of IP in IP.
const IPV4: u8 = 4;
const IPV6: u8 = 41;
/// The slots that even the shortest header has room for.
const SHORT_SLOTS: usize = UNIT / 2;

type Words = [u16; 8];

#[derive(FromBytes)]
#[repr(C)]
struct Short {
    ethernet: Ethernet,
    header: Words,
    slots: [u16; SHORT_SLOTS],
}

#[derive(FromBytes)]
#[repr(C)]
struct Wrapped {
    ethernet: Ethernet,
    version_class_label: [u16; 2],
    len: u16,
    next: u8,
    hop_limit: u8,
    marker: u16,
    slots: [u16; INLINE_SLOTS],
    header: Words,
}

/// Makes room for the header. A failure leaves a fresh packet as it was.
#[inline(always)]
pub fn make_room(skb: Skb, work: &Work, shape: Shape) -> Result<(), DropReason> {
    const LONGEST: u32 = (ETHERNET_LEN + wrapped::FIXED_LEN) as u32 + u16::MAX as u32;
    let len = shape.overhead(&work.header) as u32;
    match shape {
        Shape::Short => skb.grow_head(len),
        Shape::Wrapped if skb.len() + len > LONGEST => Err(DropReason::Internal),
        Shape::Wrapped => skb.grow_ipv6(len, !ticket::is_fresh(work)),
    }
}

/// Writes the header, the route and the option.
#[inline(always)]
pub fn fill(skb: Skb, work: &Work, link: &Link) -> Result<(), DropReason> {
    let shape = reload(&work.shape);
    let slots: &[u16; MAX_HOPS] = transmute_ref!(&work.known_route().slots);
    let written = if shape == Shape::Short {
        fill_short(skb, work, slots, link)?;
        SHORT_SLOTS
    } else {
        fill_wrapped(skb, work, slots, link)?;
        INLINE_SLOTS
    };
    let hops = usize::from(work.header.hops);
    // The room for the short header holds old bytes, so its padding is written too.
    let end = if shape == Shape::Short { hops.next_multiple_of(SHORT_SLOTS) } else { hops };
    // In this form the verifier sees that the length is neither zero nor too much.
    let last = end.wrapping_sub(written + 1);
    if let Some(rest) = slots[written..].get(..=reload(&last)) {
        skb.store(shape.slot_offset(written), rest)?;
    }
    if work.header.option_units != 0 {
        let option: [u16; 4] = transmute!(work.option);
        let room: &mut [u16; 4] =
            skb.view(shape.options_offset(&work.header)).ok_or(DropReason::Internal)?;
        copy(room, &option);
    }
    shape.set_queueing(skb, &work.header);
    Ok(())
}

#[inline(always)]
fn fill_short(skb: Skb, work: &Work, slots: &[u16], link: &Link) -> Result<(), DropReason> {
    let front: &mut Short = skb.view(0).ok_or(DropReason::Internal)?;
    front.ethernet.cross(link);
    front.ethernet.ethertype = ETHERTYPE_DATA.to_be();
    copy_header(&mut front.header, &work.header);
    copy(&mut front.slots, slots);
    Ok(())
}

#[inline(always)]
fn fill_wrapped(skb: Skb, work: &Work, slots: &[u16], link: &Link) -> Result<(), DropReason> {
    let inner = if work.packet.key.ipv6 == 0 { IPV4 } else { IPV6 };
    let extension = Shape::Wrapped.overhead(&work.header) - wrapped::FIXED_LEN;
    let front: &mut Wrapped = skb.view(0).ok_or(DropReason::Internal)?;
    front.ethernet.cross(link);
    front.ethernet.ethertype = wrapped::ETHERTYPE.to_be();
    let first = 6 << 28 | u32::from(work.packet.traffic_class) << 20 | work.hash >> 12 | 1;
    front.version_class_label = [((first >> 16) as u16).to_be(), (first as u16).to_be()];
    front.len = ((skb.len() as usize - ETHERNET_LEN - wrapped::FIXED_LEN) as u16).to_be();
    (front.next, front.hop_limit) = (if extension == 0 { inner } else { wrapped::ROUTING }, 1);
    front.marker = wrapped::MARKER.to_be();
    copy(&mut front.slots, slots);
    copy_header(&mut front.header, &work.header);
    if extension != 0 {
        let start = [inner, (extension / UNIT - 1) as u8, wrapped::ROUTING_TYPE, 0];
        let start: [u16; 2] = transmute!(start);
        let room: &mut [u16; 2] =
            skb.view(ETHERNET_LEN + wrapped::FIXED_LEN).ok_or(DropReason::Internal)?;
        lend(start, |start| copy(room, start));
    }
    Ok(())
}

#[inline(always)]
fn copy(to: &mut [u16], from: &[u16]) {
    to.iter_mut().zip(from).for_each(|(to, from)| *to = reload(from));
}

/// An assignment would call `memmove`.
#[inline(always)]
fn copy_header(to: &mut Words, header: &DataHeader) {
    let words: Words = transmute!(*header);
    to.iter_mut().zip(words).for_each(|(to, word)| save(to, word));
}
