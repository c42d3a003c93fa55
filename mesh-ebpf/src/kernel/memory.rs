//! Maps, locks, and copies that need no call.

use core::mem::MaybeUninit;

use aya_ebpf::bindings::bpf_spin_lock;
use aya_ebpf::btf_maps;
use aya_ebpf::macros::btf_map;
use aya_ebpf::maps::{Array, HashMap, LruHashMap, PerCpuArray, RingBuf};
use mesh_common::DropReason;
use zerocopy::{FromBytes, IntoBytes};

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
    // SAFETY: the types are the map's own.
    let entry = unsafe { look_up::<_, _, Lock>(&LOCKS, &widen(subject % LOCK_COUNT as u32)) };
    let entry: *mut Lock = entry.ok_or(DropReason::Internal)?;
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
    copy_start(to, from, size_of::<T>());
}

/// As [`copy`], of the first `len` bytes.
#[inline(always)]
pub fn copy_start<T: FromBytes + IntoBytes>(to: &mut T, from: &T, len: usize) {
    const { assert!(align_of::<T>() >= 4) };
    let (to, from) = ((&raw mut *to).cast::<u32>(), (&raw const *from).cast::<u32>());
    for word in 0..len.min(size_of::<T>()) / 4 {
        // SAFETY: both are aligned and this long, `T` has no padding, and any bytes are a `T`.
        unsafe { to.add(word).write_volatile(from.add(word).read_volatile()) };
    }
}

/// `==` would call `memcmp`.
#[inline(always)]
pub fn same(a: &[u32; 4], b: &[u32; 4]) -> bool {
    (a[0] ^ b[0]) | (a[1] ^ b[1]) | (a[2] ^ b[2]) | (a[3] ^ b[3]) == 0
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

/// Runs `then` on room for a `T` on the stack, which is first cleared in whole 64-bit words.
///
/// A narrower write leaves the rest of its word as it was. The verifier then takes whatever an
/// earlier step left there for still in use, and checks all between them once for each leftover.
#[inline(always)]
pub(super) fn with_room<T, R>(then: impl FnOnce(&mut MaybeUninit<T>) -> R) -> R {
    #[repr(C, align(8))]
    struct Room<T>(MaybeUninit<T>);
    let mut room = Room(MaybeUninit::uninit());
    for word in 0..size_of::<Room<T>>() / 8 {
        // SAFETY: it is aligned and this long.
        unsafe { (&raw mut room).cast::<u64>().add(word).write_volatile(0) };
    }
    then(&mut room.0)
}

/// Lends a helper a value that is in no map, by way of [`with_room`].
#[inline(always)]
pub fn lend<T, R>(value: T, then: impl FnOnce(&T) -> R) -> R {
    with_room(|room| then(room.write(value)))
}

/// A map whose values are used in place.
pub trait Table<K, V> {
    fn entry(&self, key: &K) -> Option<&'static mut V>;
}

/// # Safety
/// `map` has values of type `V`, and keys that `key` starts with.
#[inline(always)]
unsafe fn look_up<M, K, V>(map: &M, key: *const K) -> Option<&'static mut V> {
    let value = call!(bpf_map_lookup_elem((&raw const *map).cast_mut().cast(), key.cast()));
    // SAFETY: the kernel keeps a value's memory until the program ends. Other CPUs share it, but
    // the values are plain integers for which a stale read is harmless, and what must not lose an
    // update is changed `exclusively`.
    unsafe { value.cast::<V>().as_mut() }
}

macro_rules! table {
    ($map:ty, $key:ty, [$($generic:ident),*], |$name:ident| $argument:expr) => {
        impl<$($generic),*> Table<$key, V> for $map {
            #[inline(always)]
            fn entry(&self, $name: &$key) -> Option<&'static mut V> {
                // SAFETY: the types are the map's own.
                unsafe { look_up(self, $argument) }
            }
        }
    };
}

/// An index as the start of a whole word, for the reason that [`with_room`] gives.
#[inline(always)]
fn widen(index: u32) -> u64 {
    u64::from(index) << if cfg!(target_endian = "big") { 32 } else { 0 }
}

table!(Array<V>, u32, [V], |index| &widen(*index));
table!(PerCpuArray<V>, u32, [V], |index| &widen(*index));
table!(HashMap<K, V>, K, [K, V], |key| key);
table!(LruHashMap<K, V>, K, [K, V], |key| key);
