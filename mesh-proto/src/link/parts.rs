//! Splits a message that is larger than a frame, and joins it again at the link's other end.

use crate::wire::{FRAME_OVERHEAD, Part};

/// What a [`Part`] takes besides its bytes.
const PART_OVERHEAD: usize = 12;
/// No link is taken to carry less, so that a message has fewer than 256 parts.
const LEAST_MTU: usize = 320;
/// A message has a 16-bit length.
const LARGEST: usize = 3 + u16::MAX as usize;

pub(super) fn fits(message: &[u8], mtu: u16) -> bool {
    FRAME_OVERHEAD + message.len() <= usize::from(mtu).max(LEAST_MTU)
}

pub(super) fn split(message: &[u8], id: u16, mtu: u16) -> impl Iterator<Item = Part> {
    let chunks = message.chunks(usize::from(mtu).max(LEAST_MTU) - FRAME_OVERHEAD - PART_OVERHEAD);
    let count = chunks.len() as u8;
    chunks.zip(0..count).map(move |(bytes, index)| Part { id, index, count, bytes: bytes.to_vec() })
}

/// The message that one sender has begun. Frames that overtake others are refused as replays, so
/// parts come in order or not at all.
#[derive(Default)]
pub(super) struct Joint {
    /// The id and index of the part that comes next.
    next: (u16, u8),
    bytes: Vec<u8>,
}

impl Joint {
    /// Returns the message that `part` completes.
    pub fn add(&mut self, part: &Part) -> Option<Vec<u8>> {
        let follows = (part.id, part.index) == self.next && self.bytes.len() < LARGEST;
        if part.index == 0 || !follows {
            *self = Self::default();
            if part.index != 0 {
                return None;
            }
        }
        self.bytes.extend_from_slice(&part.bytes);
        self.next = (part.id, part.index.wrapping_add(1));
        (self.next.1 == part.count).then(|| std::mem::take(self).bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::Message;

    #[test]
    fn the_largest_message_crosses_the_smallest_link() {
        let (message, mut joint): (Vec<_>, _) =
            ((0..LARGEST).map(|n| n as u8).collect(), Joint::default());
        let parts: Vec<_> = split(&message, u16::MAX, 0).collect();
        assert!(parts.iter().all(|part| fits(&Message::from(part.clone()).encode(), 0)));
        assert_eq!(parts.iter().filter_map(|part| joint.add(part)).collect::<Vec<_>>(), [message]);
    }

    #[test]
    fn a_lost_part_loses_its_message_and_no_other() {
        for lost in 0..3 {
            let mut joint = Joint::default();
            let first = split(&[1; 4000], 7, 1500).filter(|part| part.index != lost);
            let joined =
                first.chain(split(&[2; 4000], 8, 1500)).filter_map(|part| joint.add(&part));
            assert_eq!(joined.collect::<Vec<_>>(), [[2; 4000]]);
        }
    }
}
