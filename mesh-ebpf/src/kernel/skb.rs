//! What only TC can do with a frame.

use aya_ebpf::bindings::bpf_adj_room_mode::BPF_ADJ_ROOM_MAC;
use aya_ebpf::bindings::{
    BPF_F_ADJ_ROOM_ENCAP_L3_IPV6, BPF_F_ADJ_ROOM_FIXED_GSO, BPF_F_RECOMPUTE_CSUM,
};
use aya_ebpf::programs::TcContext;
use mesh_common::{DropReason, wrapped};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{Frame, Skb, lend, reload, succeeded};

impl Skb {
    #[inline(always)]
    pub fn new(context: TcContext) -> Self {
        Self(context.skb.skb)
    }

    /// The EtherType by which the kernel sorts the frame.
    #[inline(always)]
    pub fn ethertype(self) -> u16 {
        u16::from_be(field!(self.protocol) as u16)
    }

    #[inline(always)]
    pub fn has_vlan_tag(self) -> bool {
        field!(self.vlan_present) != 0
    }

    /// Whether the destination MAC address is that of another station.
    #[inline(always)]
    pub fn is_for_another_host(self) -> bool {
        const PACKET_OTHERHOST: u32 = 3;
        field!(self.pkt_type) == PACKET_OTHERHOST
    }

    #[inline(always)]
    pub fn mark(self) -> u32 {
        field!(self.mark)
    }

    #[inline(always)]
    pub fn set_mark(self, mark: u32) {
        // SAFETY: the context is valid while the program runs.
        unsafe { (*self.0).mark = mark };
    }

    #[inline(always)]
    pub fn flow_hash(self) -> u32 {
        call!(bpf_get_hash_recalc(self.0))
    }

    #[inline(always)]
    pub fn set_priority(self, priority: u32) {
        // SAFETY: the context is valid while the program runs.
        unsafe { (*self.0).priority = priority };
    }

    #[inline(always)]
    pub fn set_flow_hash(self, hash: u32) {
        call!(bpf_set_hash(self.0, hash));
    }

    /// Has the kernel work out the hash again when it next needs one.
    #[inline(always)]
    pub fn forget_flow_hash(self) {
        call!(bpf_set_hash_invalid(self.0));
    }

    /// As [`Frame::load`], but without a call where it can. `offset` is a whole number of words
    /// after the Ethernet header.
    #[inline(always)]
    pub fn peek<T: FromBytes + Copy>(self, offset: usize) -> Option<T> {
        const { assert!(align_of::<T>() <= 4) };
        // The mask shows the verifier the bounds, and on a strict CPU the alignment.
        let offset = (offset.wrapping_sub(2) & 0x3FFC) + 2;
        let (start, end) = self.bounds();
        if start + offset + size_of::<T>() > end {
            return self.load(offset);
        }
        // SAFETY: the bytes are in the frame, the kernel aligns IP headers to a word where the CPU
        // needs that, and any bytes are a valid `T`.
        Some(unsafe { *((start + offset) as *const T) })
    }

    #[inline(always)]
    pub fn store<T>(self, offset: usize, value: &T) -> Result<(), DropReason>
    where
        T: IntoBytes + Immutable + ?Sized,
    {
        let (from, len) = (value.as_bytes().as_ptr().cast(), size_of_val(value) as u32);
        succeeded(call!(bpf_skb_store_bytes(self.0, offset as u32, from, len, 0)))
    }

    /// Stores `word` in network byte order.
    #[inline(always)]
    pub fn store_word(self, offset: usize, word: u16) -> Result<(), DropReason> {
        lend(word.to_be(), |word| self.store(offset, word))
    }

    /// As [`Skb::store_word`], for a change that would spoil a sum that the NIC has taken.
    #[inline(always)]
    pub fn store_summed(self, offset: usize, word: u16) -> Result<(), DropReason> {
        succeeded(lend(word.to_be(), |word| {
            let (from, flags) = (word.as_bytes().as_ptr().cast(), BPF_F_RECOMPUTE_CSUM.into());
            call!(bpf_skb_store_bytes(self.0, offset as u32, from, 2, flags))
        }))
    }

    /// Whether a checksum is left for the hardware to finish. It spoils the destination MAC address.
    #[inline(always)]
    pub fn has_open_checksum(self) -> bool {
        // No helper tells, but this one leaves the word alone in just that case.
        let before = self.view::<u16>(0).map(|word| reload(word));
        let _ = self.mend_checksum(0, 0, 1);
        self.view::<u16>(0).map(|word| reload(word)) == before
    }

    /// Mends the transport checksum at `offset` after a 16-bit word has changed.
    #[inline(always)]
    pub fn mend_checksum(self, offset: usize, old: u16, new: u16) -> Result<(), DropReason> {
        succeeded(call!(bpf_l4_csum_replace(self.0, offset as u32, old.into(), new.into(), 2)))
    }

    /// Makes the first `len` bytes readable in place.
    #[inline(always)]
    pub fn pull(self, len: u32) -> Result<(), DropReason> {
        succeeded(call!(bpf_skb_pull_data(self.0, len)))
    }

    /// Adds `len` bytes at the front. The kernel counts them to the link layer's header, and so
    /// copies them to each segment of a GSO packet.
    #[inline(always)]
    pub fn grow_head(self, len: u32) -> Result<(), DropReason> {
        succeeded(call!(bpf_skb_change_head(self.0, len, 0)))
    }

    /// Adds `len` zeros after the Ethernet header, which the kernel then takes for an outer IPv6
    /// header. A packet that has been in a tunnel is refused, unless it `is_finished`.
    #[inline(always)]
    pub fn grow_ipv6(self, mut len: u32, is_finished: bool) -> Result<(), DropReason> {
        const IPV6_OVER_IPV4: u32 = 20;
        if self.adjust_room(len as i32, BPF_F_ADJ_ROOM_ENCAP_L3_IPV6).is_ok() {
            return Ok(());
        }
        // The kernel describes one tunnel to a packet. Only offloads need ours described.
        if !is_finished {
            return Err(DropReason::Internal);
        }
        if self.ethertype() != wrapped::ETHERTYPE {
            succeeded(call!(bpf_skb_change_proto(self.0, wrapped::ETHERTYPE.to_be(), 0)))?;
            len -= IPV6_OVER_IPV4;
        }
        self.grow_after_ethernet(len)
    }

    /// Adds `len` zeros after the Ethernet header. The kernel must take the frame for IP.
    #[inline(always)]
    pub fn grow_after_ethernet(self, len: u32) -> Result<(), DropReason> {
        self.adjust_room(len as i32, 0)
    }

    /// Adds zeros at the end of a frame that is shorter than `len`.
    #[inline(always)]
    pub fn pad(self, len: u32) -> Result<(), DropReason> {
        if self.len() >= len {
            Ok(())
        } else {
            succeeded(call!(bpf_skb_change_tail(self.0, len, 0)))
        }
    }

    /// Has the kernel read the EtherType again, which it does only when it pops a VLAN tag out of
    /// the frame. The first tag is kept beside the frame: hence two.
    #[inline(always)]
    pub fn reread_ethertype(self) -> Result<(), DropReason> {
        let vlan = 0x8100_u16.to_be();
        succeeded(call!(bpf_skb_vlan_push(self.0, vlan, 0)))?;
        succeeded(call!(bpf_skb_vlan_push(self.0, vlan, 0)))?;
        succeeded(call!(bpf_skb_vlan_pop(self.0)))?;
        succeeded(call!(bpf_skb_vlan_pop(self.0)))
    }

    /// Removes `len` bytes after the Ethernet header. The kernel must take the frame for IP, and
    /// a whole header of that version must be left.
    #[inline(always)]
    pub fn shrink_head(self, len: u32) -> Result<(), DropReason> {
        self.adjust_room(-(len as i32), 0)
    }

    #[inline(always)]
    fn adjust_room(self, by: i32, flags: u32) -> Result<(), DropReason> {
        let flags = (flags | BPF_F_ADJ_ROOM_FIXED_GSO).into();
        succeeded(call!(bpf_skb_adjust_room(self.0, by, BPF_ADJ_ROOM_MAC, flags)))
    }

    /// Sends a copy out of an interface, if there is memory for one.
    #[inline(always)]
    pub fn send_copy_out(self, ifindex: u32) {
        call!(bpf_clone_redirect(self.0, ifindex, 0));
    }
}
