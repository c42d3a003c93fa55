//! Frames as a monitor interface shows them: a radiotap header, then the 802.11 header.
//!
//! The same parser runs in the eBPF program and on the host.

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// The most neighbours that one monitor counts for.
pub const MAX_PEERS: u32 = 256;

/// The most presence words in a header. Linux writes one, and one more for each antenna.
const MAX_PRESENCE_WORDS: usize = 16;
const MORE_PRESENCE: u32 = 1 << 31;

const FLAGS: u32 = 1;
const SIGNAL_DBM: u32 = 5;
const TX_FLAGS: u32 = 15;
const DATA_RETRIES: u32 = 17;

const FLAG_BAD_CHECKSUM: u8 = 0x40;
const TX_FLAG_FAILED: u16 = 0x01;
const TX_FLAG_NO_ACK_WANTED: u16 = 0x08;

/// The bytes of a frame. The kernel reads them through a helper, and the host from a slice.
pub trait Bytes {
    /// The `N` bytes at `offset`, unless the frame ends before them.
    fn read<const N: usize>(&self, offset: usize) -> Option<[u8; N]>;
}

impl Bytes for [u8] {
    fn read<const N: usize>(&self, offset: usize) -> Option<[u8; N]> {
        self.get(offset..)?.first_chunk().copied()
    }
}

/// A management or data frame that the radio received or sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame {
    pub receiver: [u8; 6],
    pub transmitter: [u8; 6],
    pub passage: Passage,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Passage {
    Received { signal_dbm: Option<i8> },
    Sent { failed: bool, retries: u8 },
}

/// Parses a frame. It is `None` if it is malformed, arrived damaged, or is a control frame, since
/// those need not name their transmitter.
#[inline(always)]
pub fn parse(bytes: &(impl Bytes + ?Sized)) -> Option<Frame> {
    let header = Header::parse(bytes)?;
    if header.field(bytes, FLAGS)?.is_some_and(|[flags]| flags & FLAG_BAD_CHECKSUM != 0) {
        return None;
    }
    let passage = match header.field(bytes, TX_FLAGS)?.map(u16::from_le_bytes) {
        Some(flags) => Passage::Sent {
            failed: flags & (TX_FLAG_FAILED | TX_FLAG_NO_ACK_WANTED) == TX_FLAG_FAILED,
            retries: header.field(bytes, DATA_RETRIES)?.map_or(0, u8::from_le_bytes),
        },
        None => Passage::Received {
            signal_dbm: header.field(bytes, SIGNAL_DBM)?.map(i8::from_le_bytes),
        },
    };
    // The low bits are the version, which is 0, and the type: 0 for management and 2 for data.
    let [control] = bytes.read(header.len)?;
    if control & 0b0111 != 0 {
        return None;
    }
    let (receiver, transmitter) = (bytes.read(header.len + 4)?, bytes.read(header.len + 10)?);
    Some(Frame { receiver, transmitter, passage })
}

struct Header {
    len: usize,
    /// The first presence word. Its fields come first, and describe all antennas together.
    present: u32,
    fields_start: usize,
}

impl Header {
    #[inline(always)]
    fn parse(bytes: &(impl Bytes + ?Sized)) -> Option<Self> {
        let [0, _, low, high] = bytes.read(0)? else { return None };
        let len = usize::from(u16::from_le_bytes([low, high]));
        let present = u32::from_le_bytes(bytes.read(4)?);
        for word in 1..=MAX_PRESENCE_WORDS {
            if u32::from_le_bytes(bytes.read(4 * word)?) & MORE_PRESENCE == 0 {
                let fields_start = 4 * word + 4;
                return (fields_start <= len).then_some(Self { len, present, fields_start });
            }
        }
        None
    }

    /// A field's bytes: `Some(None)` if it is absent, and `None` if it lies outside the header.
    #[inline(always)]
    fn field<const N: usize>(
        &self,
        bytes: &(impl Bytes + ?Sized),
        field: u32,
    ) -> Option<Option<[u8; N]>> {
        if self.present >> field & 1 == 0 {
            return Some(None);
        }
        let mut offset = self.fields_start;
        for earlier in (0..field).filter(|earlier| self.present >> earlier & 1 == 1) {
            offset = align(offset, earlier) + layout(earlier).1;
        }
        offset = align(offset, field);
        if offset + N > self.len {
            return None;
        }
        bytes.read(offset).map(Some)
    }
}

/// The alignment and size of a field, up to [`DATA_RETRIES`].
#[inline(always)]
fn layout(field: u32) -> (usize, usize) {
    match field {
        0 => (8, 8),
        3 => (2, 4),
        4 | 7..=9 | 14 | 15 => (2, 2),
        _ => (1, 1),
    }
}

#[inline(always)]
fn align(offset: usize, field: u32) -> usize {
    let mask = layout(field).0 - 1;
    (offset + mask) & !mask
}

impl Frame {
    /// The other end of this frame, if the radio `own` is one end.
    #[inline(always)]
    pub fn peer(&self, own: [u8; 6]) -> Option<[u8; 6]> {
        let to_group = self.receiver[0] & 1 == 1;
        match self.passage {
            Passage::Received { .. } => {
                (to_group || self.receiver == own).then_some(self.transmitter)
            }
            Passage::Sent { .. } => (!to_group && self.transmitter == own).then_some(self.receiver),
        }
    }
}

/// Whether a radio can have measured this signal. Drivers give zero when they did not, and some
/// give a percentage.
#[inline(always)]
pub const fn is_plausible_signal(dbm: i8) -> bool {
    matches!(dbm, -115..=-1)
}

/// What a monitor has seen of one neighbour.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct PeerCounters {
    pub rx_frames: u64,
    /// The received frames that had a plausible signal.
    pub signal_frames: u64,
    /// The sum of those signals, in dBm.
    pub signal_sum: i64,
    pub tx_frames: u64,
    pub tx_retries: u64,
    /// The frames in `tx_frames` that were never acknowledged.
    pub tx_failures: u64,
}

impl PeerCounters {
    #[inline(always)]
    pub fn count(&mut self, passage: Passage) {
        match passage {
            Passage::Received { signal_dbm } => {
                self.rx_frames += 1;
                if let Some(dbm) = signal_dbm.filter(|&dbm| is_plausible_signal(dbm)) {
                    self.signal_frames += 1;
                    self.signal_sum += i64::from(dbm);
                }
            }
            Passage::Sent { failed, retries } => {
                self.tx_frames += 1;
                self.tx_retries += u64::from(retries);
                self.tx_failures += u64::from(failed);
            }
        }
    }
}

impl core::iter::Sum for PeerCounters {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |sum, part| Self {
            rx_frames: sum.rx_frames + part.rx_frames,
            signal_frames: sum.signal_frames + part.signal_frames,
            signal_sum: sum.signal_sum + part.signal_sum,
            tx_frames: sum.tx_frames + part.tx_frames,
            tx_retries: sum.tx_retries + part.tx_retries,
            tx_failures: sum.tx_failures + part.tx_failures,
        })
    }
}
