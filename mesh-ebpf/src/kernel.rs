//! Safe forms of the kernel's contexts, helpers and maps. All `unsafe` code is here.
//!
//! The verifier proves every access in bounds before a program runs, and refuses one that keeps a
//! pointer into a frame across a helper that may move it. The comments below give what it cannot.

use core::intrinsics::{AtomicOrdering, atomic_xadd};
use core::mem::MaybeUninit;

use aya_ebpf::bindings::bpf_adj_room_mode::BPF_ADJ_ROOM_MAC;
use aya_ebpf::bindings::{
    __sk_buff, BPF_F_ADJ_ROOM_FIXED_GSO, BPF_F_INGRESS, BPF_F_TUNINFO_IPV6, xdp_md,
};
use aya_ebpf::helpers as bpf;
use aya_ebpf::maps::{Array, HashMap, LruHashMap, PerCpuArray, RingBuf};
use aya_ebpf::programs::{TcContext, XdpContext};
use mesh_common::DropReason;
use mesh_common::maps::Address;
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// What a TC program does with a frame: a `TC_ACT_*` value, or a drop.
pub type Verdict = Result<i32, DropReason>;

/// A frame at either hook.
pub trait Frame: Copy {
    /// The start and end of the part that can be read in place.
    fn bounds(self) -> (usize, usize);
    /// The size with the Ethernet header.
    fn len(self) -> u32;
    /// The interface that it came in on.
    fn ifindex(self) -> u32;
    /// The number of frames that it stands for, which is 1 unless it is a GSO packet.
    fn segments(self) -> u32;
    /// Copies bytes out. `into` must not be empty.
    fn read(self, offset: usize, into: &mut [u8]) -> bool;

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
        (end - start) as u32
    }

    #[inline(always)]
    fn ifindex(self) -> u32 {
        field!(self.ingress_ifindex)
    }

    #[inline(always)]
    fn segments(self) -> u32 {
        1
    }

    #[inline(always)]
    fn read(self, offset: usize, into: &mut [u8]) -> bool {
        let (to, len) = (into.as_mut_ptr().cast(), into.len() as u32);
        call!(bpf_xdp_load_bytes(self.0, offset as u32, to, len)) == 0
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
    fn segments(self) -> u32 {
        field!(self.gso_segs).max(1)
    }

    #[inline(always)]
    fn read(self, offset: usize, into: &mut [u8]) -> bool {
        let (to, len) = (into.as_mut_ptr().cast(), into.len() as u32);
        call!(bpf_skb_load_bytes(self.0.cast(), offset as u32, to, len)) == 0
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

    /// The payload of each segment of a GSO packet, else zero.
    #[inline(always)]
    pub fn segment_size(self) -> u32 {
        field!(self.gso_size)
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

    /// Sets what queues go by: they cannot see past the header.
    #[inline(always)]
    pub fn set_queueing(self, hash: u32, priority: u32) {
        // SAFETY: the context is valid while the program runs.
        unsafe { (*self.0).priority = priority };
        call!(bpf_set_hash(self.0, hash));
    }

    /// A copy of the bytes at `offset`.
    #[inline(always)]
    pub fn load<T: FromBytes>(self, offset: usize) -> Option<T> {
        let mut value = MaybeUninit::<T>::uninit();
        let (to, len) = (value.as_mut_ptr().cast(), size_of::<T>() as u32);
        let loaded = call!(bpf_skb_load_bytes(self.0.cast(), offset as u32, to, len)) == 0;
        // SAFETY: the helper has filled it, and any bytes are a valid `T`.
        loaded.then(|| unsafe { value.assume_init() })
    }

    #[inline(always)]
    pub fn store<T>(self, offset: usize, value: &T) -> Result<(), DropReason>
    where
        T: IntoBytes + Immutable + ?Sized,
    {
        let (from, len) = (value.as_bytes().as_ptr().cast(), size_of_val(value) as u32);
        succeeded(call!(bpf_skb_store_bytes(self.0, offset as u32, from, len, 0)))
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

    /// Removes `len` bytes after the Ethernet header, which must already name IPv4 or IPv6.
    #[inline(always)]
    pub fn shrink_head(self, len: u32) -> Result<(), DropReason> {
        // The kernel shrinks only what it takes for IP, and it reads the EtherType again only when
        // it pops a VLAN tag out of the frame. The first tag is kept beside the frame: hence two.
        let vlan = 0x8100_u16.to_be();
        succeeded(call!(bpf_skb_vlan_push(self.0, vlan, 0)))?;
        succeeded(call!(bpf_skb_vlan_push(self.0, vlan, 0)))?;
        succeeded(call!(bpf_skb_vlan_pop(self.0)))?;
        succeeded(call!(bpf_skb_vlan_pop(self.0)))?;
        let flags = BPF_F_ADJ_ROOM_FIXED_GSO.into();
        succeeded(call!(bpf_skb_adjust_room(self.0, -(len as i32), BPF_ADJ_ROOM_MAC, flags)))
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
fn same(a: &[u32; 4], b: &[u32; 4]) -> bool {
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
        let ((wanted, family), mut key) = (TunnelKey::new(end, network), TunnelKey::default());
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
pub fn send_out(ifindex: u32) -> i32 {
    call!(bpf_redirect(ifindex, 0)) as i32
}

/// The TC verdict that has an interface receive the frame.
#[inline(always)]
pub fn send_in(ifindex: u32) -> i32 {
    call!(bpf_redirect(ifindex, BPF_F_INGRESS.into())) as i32
}

/// The monotonic clock as of the last tick, in milliseconds. It wraps.
#[inline(always)]
pub fn now_ms() -> u32 {
    (call!(bpf_ktime_get_coarse_ns()) / 1_000_000) as u32
}

/// Adds to a word that other CPUs add to as well, and returns its old value.
#[inline(always)]
pub fn fetch_add<T: Copy>(word: &mut T, amount: T) -> T {
    // SAFETY: the reference is valid and aligned, and the compiler refuses a `T` that is no integer.
    unsafe { atomic_xadd::<T, T, { AtomicOrdering::SeqCst }>(word, amount) }
}

/// Reads a value from a map again. The verifier then forgets how it was computed, and checks what
/// follows once instead of once for each way of getting here.
#[inline(always)]
pub fn reload<T: Copy>(value: &T) -> T {
    // SAFETY: it is a reference.
    unsafe { core::ptr::read_volatile(value) }
}

/// Calls `step` with 0, 1 and so on below `count`, until it returns false. Unlike a plain loop,
/// this is not verified once for each round, which would slow down every start of the daemon.
#[inline(always)]
pub fn repeat<F: FnMut(usize) -> bool>(count: u32, mut step: F) {
    extern "C" fn round<F: FnMut(usize) -> bool>(index: u32, step: &mut F) -> i64 {
        (!step(index as usize)).into()
    }
    call!(bpf_loop(count, round::<F> as *mut _, (&raw mut step).cast(), 0));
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
                // and what must not lose an update goes through `fetch_add`.
                self.get_ptr_mut($argument).map(|value| unsafe { &mut *value })
            }
        }
    };
}

table!(Array<V>, u32, [V], |index| *index);
table!(PerCpuArray<V>, u32, [V], |index| *index);
table!(HashMap<K, V>, K, [K, V], |key| key);
table!(LruHashMap<K, V>, K, [K, V], |key| key);
