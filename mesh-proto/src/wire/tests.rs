use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::io::Key;
use crate::path::tests::{node, path};
use crate::{Dbm, Mac};

pub(super) const KEY: Key = Key([7; 32]);
const FROM: Mac = Mac([2, 0, 0, 0, 0, 1]);
pub(super) const ENVELOPE: Envelope =
    Envelope { from: FROM, to: Mac::BROADCAST, session: 9, counter: 3 };

fn query(nodes: &[u8]) -> Message {
    let report = Report {
        stamp: Stamp { boot: [1, 2, 3, 4], sequence: 5 },
        path: path(nodes),
        prefixes: vec![node(1).0.into()],
        age_ms: 0,
    };
    Query { report, target: node(9).0, min_signal: Dbm::new(-82.0), insist: false }.into()
}

fn frame() -> Vec<u8> {
    seal(&KEY, ENVELOPE, &query(&[1, 2]).encode())
}

#[test]
fn a_padded_frame_opens_under_any_accepted_key() {
    let padded = [frame(), vec![0; 9]].concat();
    let (envelope, body) = open(&[Key([1; 32]), KEY], FROM, Mac::BROADCAST, &padded).unwrap();
    assert_eq!(envelope, ENVELOPE);
    assert_eq!(Message::decode_all(body), Ok(vec![query(&[1, 2])]));
}

#[test]
fn a_readdressed_or_wrongly_keyed_frame_is_refused() {
    assert_eq!(open(&[KEY], Mac([2; 6]), Mac::BROADCAST, &frame()), Err(FrameError::BadKey));
    assert_eq!(open(&[KEY], FROM, FROM, &frame()), Err(FrameError::BadKey));
    assert_eq!(open(&[Key([1; 32])], FROM, Mac::BROADCAST, &frame()), Err(FrameError::BadKey));
}

#[test]
fn every_changed_bit_and_every_truncation_is_refused() {
    let frame = frame();
    for bit in 0..frame.len() * 8 {
        let mut changed = frame.clone();
        changed[bit / 8] ^= 1 << (bit % 8);
        assert!(open(&[KEY], FROM, Mac::BROADCAST, &changed).is_err(), "bit {bit}");
        assert!(open(&[KEY], FROM, Mac::BROADCAST, &frame[..bit / 8]).is_err(), "bit {bit}");
    }
}

#[test]
fn types_and_fields_of_a_later_version_are_skipped() {
    let bytes = [200, 0, 2, 1, 1, 4, 0, 3, 42, 0xAA, 0xBB];
    assert_eq!(Message::decode_all(&bytes), Ok(vec![Receipt { packets: 42 }.into()]));
}

#[test]
fn a_path_with_a_loop_is_malformed() {
    assert_eq!(Message::decode_all(&query(&[1, 2, 1]).encode()), Err(FrameError::Malformed));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 4000, ..Default::default() })]

    #[test]
    fn whatever_decodes_survives_a_round_trip(
        code in 0u8..40,
        body in prop::collection::vec(prop_oneof![0u8..3, any::<u8>()], 0..120),
    ) {
        let bytes = [&[code, 0, body.len() as u8][..], &body].concat();
        for message in Message::decode_all(&bytes).unwrap_or_default() {
            prop_assert_eq!(Message::decode_all(&message.encode()), Ok(vec![message]));
        }
    }
}
