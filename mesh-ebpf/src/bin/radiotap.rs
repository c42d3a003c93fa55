//! Counts each neighbour's frames, signal and failures on a monitor interface.
//!
//! It is the filter of a packet socket and accepts nothing, so no frame reaches user space. It is
//! an object of its own, so that a node without a monitor loads none of it.

#![no_std]
#![no_main]

use aya_ebpf::bindings::BPF_F_NO_PREALLOC;
use aya_ebpf::macros::{map, socket_filter};
use aya_ebpf::maps::{Array, PerCpuHashMap};
use aya_ebpf::programs::SkBuffContext;
use mesh_common::radiotap::{self, Bytes, MAX_PEERS, PeerCounters};

/// The address of the mesh interface whose frames count.
#[map]
static OWN_ADDRESS: Array<[u8; 6]> = Array::with_max_entries(1, 0);

/// Only the daemon adds entries, so passers-by cannot fill it.
#[map]
static PEERS: PerCpuHashMap<[u8; 6], PeerCounters> =
    PerCpuHashMap::with_max_entries(MAX_PEERS, BPF_F_NO_PREALLOC);

struct Captured(SkBuffContext);

impl Bytes for Captured {
    #[inline(always)]
    fn read<const N: usize>(&self, offset: usize) -> Option<[u8; N]> {
        self.0.load(offset).ok()
    }
}

#[socket_filter]
pub fn mesh_radiotap(context: SkBuffContext) -> i64 {
    count(&Captured(context));
    0
}

#[inline(always)]
fn count(captured: &Captured) -> Option<()> {
    let frame = radiotap::parse(captured)?;
    let counters = PEERS.get_ptr_mut(frame.peer(*OWN_ADDRESS.get(0)?)?)?;
    // SAFETY: the value is this CPU's own, and stays allocated while the program runs.
    unsafe { &mut *counters }.count(frame.passage);
    Some(())
}

/// The verifier refuses a program that can reach this.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}
