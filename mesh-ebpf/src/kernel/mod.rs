//! Safe forms of the kernel's contexts, helpers and maps. All `unsafe` code is here.
//!
//! The verifier proves every access in bounds before a program runs, and refuses one that keeps a
//! pointer into a frame across a helper that may move it. The comments below give what it cannot.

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
        unsafe { aya_ebpf::helpers::$helper($($argument),*) }
    };
}

mod frame;
mod memory;
mod skb;
mod tunnel;

use aya_ebpf::bindings::{BPF_F_INGRESS, TC_ACT_OK, TC_ACT_STOLEN, TC_ACT_UNSPEC};
use mesh_common::DropReason;

pub use self::frame::{Frame, Skb, Xdp};
pub use self::memory::{Table, copy, copy_start, exclusively, lend, publish, reload, same, save};

/// What a TC program does with a frame: a `TC_ACT_*` value, or a drop. Were the two of different
/// sizes, the compiler would move bytes that it never set, which the verifier refuses.
pub type Verdict = Result<i8, DropReason>;

/// The frame goes on to the next filter.
pub const NEXT_FILTER: Verdict = Ok(TC_ACT_UNSPEC as i8);
/// The frame goes up to the sockets.
pub const PASS: Verdict = Ok(TC_ACT_OK as i8);
/// The frame has served its purpose.
pub const CONSUMED: Verdict = Ok(TC_ACT_STOLEN as i8);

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

/// The count of the clock's ticks. The kernel reads it without a call, where it can.
#[inline(always)]
pub fn ticks() -> u32 {
    call!(bpf_jiffies64()) as u32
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
