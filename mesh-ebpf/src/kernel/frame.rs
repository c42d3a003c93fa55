//! Reading a frame, at either hook.

use aya_ebpf::bindings::{__sk_buff, xdp_md};
use aya_ebpf::programs::XdpContext;
use zerocopy::FromBytes;

use super::memory::with_room;
use super::reload;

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
        // SAFETY: there is room for a `T`, the helper fills it, and any bytes are a valid one.
        with_room::<T, _>(|room| unsafe {
            let to = room.as_mut_ptr().cast();
            self.read_to(offset, to, size_of::<T>()).then(|| room.assume_init_read())
        })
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
pub struct Skb(pub(super) *mut __sk_buff);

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
