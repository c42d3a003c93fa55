//! The authenticated envelope round a frame's messages.

use zerocopy::network_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::Mac;
use crate::io::Key;

/// The first byte of every control frame.
pub const VERSION: u8 = 1;
const TAG_LEN: usize = 16;
/// What a frame takes besides its messages.
pub(crate) const FRAME_OVERHEAD: usize = size_of::<Head>() + TAG_LEN;

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Head {
    version: u8,
    /// The size of the messages. Ethernet pads short frames, so the frame's own size will not do.
    length: U16,
    session: U64,
    counter: U32,
}

/// Where a frame goes, and what makes it unique.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Envelope {
    pub from: Mac,
    pub to: Mac,
    /// Chosen at random when the sender starts.
    pub session: u64,
    /// Rises with each frame of the session.
    pub counter: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FrameError {
    Malformed,
    Version,
    BadKey,
}

/// Keyed BLAKE3 over both Ethernet addresses and the frame, so that it cannot be readdressed.
fn tag(key: &Key, from: Mac, to: Mac, signed: &[u8]) -> [u8; TAG_LEN] {
    let hash =
        blake3::Hasher::new_keyed(&key.0).update(&from.0).update(&to.0).update(signed).finalize();
    std::array::from_fn(|index| hash.as_bytes()[index])
}

/// Wraps encoded messages into a frame.
pub fn seal(key: &Key, envelope: Envelope, messages: &[u8]) -> Vec<u8> {
    let head = Head {
        version: VERSION,
        length: (messages.len() as u16).into(),
        session: envelope.session.into(),
        counter: envelope.counter.into(),
    };
    let mut frame = Vec::with_capacity(size_of::<Head>() + messages.len() + TAG_LEN);
    frame.extend_from_slice(head.as_bytes());
    frame.extend_from_slice(messages);
    frame.extend_from_slice(&tag(key, envelope.from, envelope.to, &frame));
    frame
}

/// Checks a frame against each of `keys`, and returns its encoded messages.
pub fn open<'a>(
    keys: &[Key],
    from: Mac,
    to: Mac,
    frame: &'a [u8],
) -> Result<(Envelope, &'a [u8]), FrameError> {
    let (head, _) = Head::ref_from_prefix(frame).map_err(|_| FrameError::Malformed)?;
    if head.version != VERSION {
        return Err(FrameError::Version);
    }
    let end = size_of::<Head>() + usize::from(head.length.get());
    let (signed, rest) = frame.split_at_checked(end).ok_or(FrameError::Malformed)?;
    let given = rest.first_chunk::<TAG_LEN>().ok_or(FrameError::Malformed)?;
    let fits = |key| constant_time_eq::constant_time_eq_16(&tag(key, from, to, signed), given);
    if !keys.iter().any(fits) {
        return Err(FrameError::BadKey);
    }
    let envelope = Envelope { from, to, session: head.session.get(), counter: head.counter.get() };
    Ok((envelope, &signed[size_of::<Head>()..]))
}
