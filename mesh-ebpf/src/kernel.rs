//! Safe forms of the kernel's contexts, helpers and maps. All `unsafe` code is here.
//!
//! The verifier proves every access in bounds before a program runs, and refuses one that keeps a
//! pointer into a frame across a helper that may move it. The comments below give what it cannot.

use core::mem::MaybeUninit;

use aya_ebpf::bindings::bpf_adj_room_mode::BPF_ADJ_ROOM_MAC;
use aya_ebpf::bindings::{
    __sk_buff, BPF_F_ADJ_ROOM_ENCAP_L3_IPV6, BPF_F_ADJ_ROOM_FIXED_GSO, BPF_F_INGRESS,
    BPF_F_RECOMPUTE_CSUM, BPF_F_TUNINFO_IPV6, TC_ACT_OK, TC_ACT_STOLEN, TC_ACT_UNSPEC,
    bpf_spin_lock, xdp_md,
};
use aya_ebpf::macros::btf_map;
use aya_ebpf::maps::{Array, HashMap, LruHashMap, PerCpuArray, RingBuf};
use aya_ebpf::programs::{TcContext, XdpContext};
use aya_ebpf::{btf_maps, helpers as bpf};
use mesh_common::maps::Address;
use mesh_common::{DropReason, wrapped};
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// What a TC program does with a frame: a `TC_ACT_*` value, or a drop. Were the two of different
/// sizes, the compiler would move bytes that it never set, which the verifier refuses.
pub type Verdict = Result<i8, DropReason>;

/// The frame goes on to the next filter.
pub const NEXT_FILTER: Verdict = Ok(TC_ACT_UNSPEC as i8);
/// The frame goes up to the sockets.
pub const PASS: Verdict = Ok(TC_ACT_OK as i8);
/// The frame has served its purpose.
pub const CONSUMED: Verdict = Ok(TC_ACT_STOLEN as i8);

/// A frame at either hook.
pub trait Frame: Copy {
    /// The start and end of the part that can be read in place.
    fn bounds(self) -> (usize, usize);
    /// The size with the Ethernet header.
    fn len(self) -> u32;
    /// The interface that it came in on.
    fn ifindex(self) -> u32;
    /// The payload of each segment of a GSO packet, else zero.
    fn segment_size(self) -> u32;
    /// Copies bytes out. `into` must not be empty.
    #[inline(always)]
    fn read(self, offset: usize, into: &mut [u8]) -> bool {
        // SAFETY: the slice is valid for its length.
        unsafe { self.read_to(offset, into.as_mut_ptr(), into.len()) }
    }

    /// # Safety
    /// `to` must be valid for `len` bytes.
    unsafe fn read_to(self, offset: usize, to: *mut u8, len: usize) -> bool;

    /// A copy of the bytes at `offset`.
    #[inline(always)]
    fn load<T: FromBytes>(self, offset: usize) -> Option<T> {
        let mut value = MaybeUninit::<T>::uninit();
        // SAFETY: there is room for a `T`, the helper fills it, and any bytes are a valid one.
        unsafe {
            self.read_to(offset, value.as_mut_ptr().cast(), size_of::<T>())
                .then(|| value.assume_init())
        }
    }

    /// The bytes at `offset`, in place. `offset` is even, and `T` aligned to at most 2.
    #[inline(always)]
    fn view<T: FromBytes>(self, offset: usize) -> Option<&'static mut T> {
        const { assert!(align_of::<T>() <= 2) };
        let (start, end) = self.bounds();
        let at = start + offset;
        // SAFETY: the bytes are in the frame, which is this program's alone and starts at an even
        // address, and any bytes are a valid `T`.
        (at + size_of::<T>() <= end).then(|| unsafe { &mut *(at as *mut T) })
    }
}

/// A frame in a driver.
#[derive(Clone, Copy)]
pub struct Xdp(*mut xdp_md);

/// A frame at TC.
#[derive(Clone, Copy)]
pub struct Skb(*mut __sk_buff);

/// Reads a field of a context. The verifier allows only whole loads at fixed offsets, which
/// `volatile` keeps the compiler from merging or narrowing.
macro_rules! field {
    ($frame:ident.$name:ident) => {
        // SAFETY: the context is valid while the program runs.
        unsafe { (&raw const (*$frame.0).$name).read_volatile() }
    };
}

/// Calls a helper.
macro_rules! call {
    ($helper:ident($($argument:expr),*)) => {
        // SAFETY: the verifier checks each argument against the helper's prototype.
        unsafe { bpf::$helper($($argument),*) }
    };
}

impl Xdp {
    #[inline(always)]
    pub fn new(context: XdpContext) -> Self {
        Self(context.ctx)
    }
}

impl Frame for Xdp {
    #[inline(always)]
    fn bounds(self) -> (usize, usize) {
        (field!(self.data) as usize, field!(self.data_end) as usize)
    }

    #[inline(always)]
    fn len(self) -> u32 {
        let (start, end) = self.bounds();
        // Subtracted in 32 bits, the two would be no pointers to the verifier.
        reload(&(end - start)) as u32
    }

    #[inline(always)]
    fn ifindex(self) -> u32 {
        field!(self.ingress_ifindex)
    }

    #[inline(always)]
    fn segment_size(self) -> u32 {
        0
    }

    #[inline(always)]
    unsafe fn read_to(self, offset: usize, to: *mut u8, len: usize) -> bool {
        call!(bpf_xdp_load_bytes(self.0, offset as u32, to.cast(), len as u32)) == 0
    }
}

impl Frame for Skb {
    #[inline(always)]
    fn bounds(self) -> (usize, usize) {
        (field!(self.data) as usize, field!(self.data_end) as usize)
    }

    #[inline(always)]
    fn len(self) -> u32 {
        field!(self.len)
    }

    #[inline(always)]
    fn ifindex(self) -> u32 {
        field!(self.ifindex)
    }

    #[inline(always)]
    fn segment_size(self) -> u32 {
        field!(self.gso_size)
    }

    #[inline(always)]
    unsafe fn read_to(self, offset: usize, to: *mut u8, len: usize) -> bool {
        call!(bpf_skb_load_bytes(self.0.cast(), offset as u32, to.cast(), len as u32)) == 0
    }
}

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

    /// As [`Skb::store`], for a change that would spoil a sum that the NIC has taken.
    #[inline(always)]
    pub fn store_summed(self, offset: usize, word: &u16) -> Result<(), DropReason> {
        let (from, flags) = (word.as_bytes().as_ptr().cast(), BPF_F_RECOMPUTE_CSUM.into());
        succeeded(call!(bpf_skb_store_bytes(self.0, offset as u32, from, 2, flags)))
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
        self.adjust_room(len as i32, 0)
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
}

/// The start of `struct bpf_tunnel_key`, in a size that every kernel takes.
#[derive(Default)]
#[repr(C)]
struct TunnelKey {
    network: u32,
    /// IPv4 is in the first word, in host byte order.
    remote: [u32; 4],
    tos: u8,
    ttl: u8,
    flags: u16,
}

impl TunnelKey {
    const LEN: u32 = size_of::<Self>() as u32;

    /// The key for a far end, and the helpers' flag for its family.
    #[inline(always)]
    fn new(end: &Address, network: u32) -> (Self, u64) {
        let (remote, family) = match end.0 {
            [.., ipv4] if same(&end.0, &Address::mapped(ipv4).0) => {
                ([u32::from_be(ipv4), 0, 0, 0], 0)
            }
            ipv6 => (ipv6, BPF_F_TUNINFO_IPV6.into()),
        };
        (Self { network, remote, ttl: 64, ..Self::default() }, family)
    }
}

/// `==` would call `memcmp`.
#[inline(always)]
pub fn same(a: &[u32; 4], b: &[u32; 4]) -> bool {
    (a[0] ^ b[0]) | (a[1] ^ b[1]) | (a[2] ^ b[2]) | (a[3] ^ b[3]) == 0
}

impl Skb {
    /// Tells a tunnel device where to send the frame.
    #[inline(always)]
    pub fn set_tunnel_end(self, end: &Address, network: u32) -> Result<(), DropReason> {
        let (mut key, family) = TunnelKey::new(end, network);
        succeeded(call!(bpf_skb_set_tunnel_key(
            self.0,
            (&raw mut key).cast(),
            TunnelKey::LEN,
            family
        )))
    }

    /// Whether a tunnel device has received the frame from there.
    #[inline(always)]
    pub fn has_tunnel_end(self, end: &Address, network: u32) -> bool {
        // Any value will do to begin with, and zeros would call `memset`.
        let ((wanted, family), (mut key, _)) =
            (TunnelKey::new(end, network), TunnelKey::new(end, 0));
        call!(bpf_skb_get_tunnel_key(self.0, (&raw mut key).cast(), TunnelKey::LEN, family)) == 0
            && key.network == network
            && same(&key.remote, &wanted.remote)
    }

    /// Sends a copy out of an interface, if there is memory for one.
    #[inline(always)]
    pub fn send_copy_out(self, ifindex: u32) {
        call!(bpf_clone_redirect(self.0, ifindex, 0));
    }
}

#[inline(always)]
fn succeeded(result: i64) -> Result<(), DropReason> {
    if result == 0 { Ok(()) } else { Err(DropReason::Internal) }
}

/// The verdict, at either hook, that sends the frame out of an interface.
#[inline(always)]
pub fn send_out(ifindex: u32) -> i8 {
    call!(bpf_redirect(ifindex, 0)) as i8
}

/// The TC verdict that has an interface receive the frame.
#[inline(always)]
pub fn send_in(ifindex: u32) -> i8 {
    call!(bpf_redirect(ifindex, BPF_F_INGRESS.into())) as i8
}

/// The monotonic clock in units of about a millisecond. It wraps, and is slower than [`now_ms`].
#[inline(always)]
pub fn exact_ms() -> u16 {
    (call!(bpf_ktime_get_ns()) >> 20) as u16
}

/// The monotonic clock as of the last tick, in milliseconds. It wraps.
#[inline(always)]
pub fn now_ms() -> u32 {
    // A million is 64 × 15,625. ARM's JIT cannot divide 64 bits, so this is long division.
    const REST: u32 = 15_625;
    let scaled = call!(bpf_ktime_get_coarse_ns()) >> 6;
    let high = ((scaled >> 32) as u32 % REST) << 16 | scaled as u32 >> 16;
    let low = (high % REST) << 16 | scaled as u32 & 0xFFFF;
    ((high / REST) << 16) + low / REST
}

#[repr(C)]
struct Lock {
    lock: bpf_spin_lock,
    /// Gives each lock a cache line.
    _rest: [u32; 15],
}

const LOCK_COUNT: usize = 64;

#[btf_map]
static LOCKS: btf_maps::Array<Lock, LOCK_COUNT> = btf_maps::Array::new();

/// Runs `work` while no other CPU runs any for the same `subject`. It may call no helper and look
/// nothing up. ARM's JIT has no atomic instructions, but every kernel has this lock.
#[inline(always)]
pub fn exclusively<T>(subject: u32, work: impl FnOnce() -> T) -> Result<T, DropReason> {
    let entry = LOCKS.get_ptr_mut(subject % LOCK_COUNT as u32).ok_or(DropReason::Internal)?;
    call!(bpf_spin_lock(&raw mut (*entry).lock));
    let outcome = work();
    call!(bpf_spin_unlock(&raw mut (*entry).lock));
    Ok(outcome)
}

/// Reads a value from a map again. The verifier then forgets how it was computed, and checks what
/// follows once instead of once for each way of getting here.
#[inline(always)]
pub fn reload<T: Copy>(value: &T) -> T {
    // SAFETY: it is a reference.
    unsafe { core::ptr::read_volatile(value) }
}

/// Writes a value to a map at once, as the other half of [`reload`].
#[inline(always)]
pub fn save<T: Copy>(place: &mut T, value: T) {
    // SAFETY: it is a reference.
    unsafe { core::ptr::write_volatile(place, value) }
}

/// Copies a word at a time. An assignment would call `memcpy`, and no 32-bit JIT takes a call.
#[inline(always)]
pub fn copy<T: FromBytes + IntoBytes>(to: &mut T, from: &T) {
    const { assert!(align_of::<T>() >= 4) };
    let (to, from) = ((&raw mut *to).cast::<u32>(), (&raw const *from).cast::<u32>());
    for word in 0..size_of::<T>() / 4 {
        // SAFETY: both are aligned and this long, `T` has no padding, and any bytes are a `T`.
        unsafe { to.add(word).write_volatile(from.add(word).read_volatile()) };
    }
}

/// Lets `fill` write a record into a ring buffer. Returns false if there is no room.
#[inline(always)]
pub fn publish<T: FromBytes + 'static>(ring: &RingBuf, fill: impl FnOnce(&mut T)) -> bool {
    let Some(mut record) = ring.reserve::<T>(0) else { return false };
    // SAFETY: the kernel zeroed the buffer when it made it, and any bytes are a valid `T`.
    fill(unsafe { record.assume_init_mut() });
    record.submit(0);
    true
}

/// A map whose values are used in place.
pub trait Table<K, V> {
    fn entry(&self, key: &K) -> Option<&'static mut V>;
}

macro_rules! table {
    ($map:ty, $key:ty, [$($generic:ident),*], |$name:ident| $argument:expr) => {
        impl<$($generic),*> Table<$key, V> for $map {
            #[inline(always)]
            fn entry(&self, $name: &$key) -> Option<&'static mut V> {
                // SAFETY: the kernel keeps a value's memory until the program ends. Other CPUs
                // share it, but the values are plain integers for which a stale read is harmless,
                // and what must not lose an update is changed `exclusively`.
                self.get_ptr_mut($argument).map(|value| unsafe { &mut *value })
            }
        }
    };
}

table!(Array<V>, u32, [V], |index| *index);
table!(PerCpuArray<V>, u32, [V], |index| *index);
table!(HashMap<K, V>, K, [K, V], |key| key);
table!(LruHashMap<K, V>, K, [K, V], |key| key);
