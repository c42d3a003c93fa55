//! Each row runs through the real program, and through the same parser on the host.

use aya::programs::{TestRun, TestRunOptions};
use mesh_common::radiotap::parse;

use super::*;

const OWN: [u8; 6] = [2, 0, 0, 0, 0, 1];
const PEER: [u8; 6] = [2, 0, 0, 0, 0, 2];
const STRANGER: [u8; 6] = [2, 0, 0, 0, 0, 3];
const EVERYONE: [u8; 6] = [0xFF; 6];

const DATA: u8 = 0x88;
const BEACON: u8 = 0x80;
const BLOCK_ACK: u8 = 0x94;

const TSFT: u32 = 1 << 0;
const FLAGS: u32 = 1 << 1;
const RATE: u32 = 1 << 2;
const CHANNEL: u32 = 1 << 3;
const SIGNAL: u32 = 1 << 5;
const TX_FLAGS: u32 = 1 << 15;
const RETRIES: u32 = 1 << 17;
/// Another presence word follows, for one antenna.
const MORE: u32 = 1 << 31 | 1 << 29;

const NOTHING: [i64; 6] = [0; 6];

fn radiotap(present: &[u32], fields: &[u8]) -> Vec<u8> {
    let words: Vec<u8> = present.iter().flat_map(|word| word.to_le_bytes()).collect();
    let len = (4 + words.len() + fields.len()) as u16;
    [&[0, 0], &len.to_le_bytes(), &words[..], fields].concat()
}

fn frame(radiotap: Vec<u8>, kind: u8, receiver: [u8; 6], transmitter: [u8; 6]) -> Vec<u8> {
    [&radiotap[..], &[kind, 0, 0, 0], &receiver, &transmitter].concat()
}

fn received(present: &[u32], fields: &[u8]) -> Vec<u8> {
    frame(radiotap(present, fields), DATA, OWN, PEER)
}

fn signal(dbm: i8) -> Vec<u8> {
    radiotap(&[SIGNAL], &[dbm as u8])
}

/// The header that Linux gives a transmit status: a rate, padding, the flags and the retries.
fn status(flags: u8, retries: u8) -> Vec<u8> {
    radiotap(&[RATE | TX_FLAGS | RETRIES], &[12, 0, flags, 0, retries])
}

fn heard(dbm: i64) -> [i64; 6] {
    [1, 1, dbm, 0, 0, 0]
}

fn sent(retries: i64, failures: i64) -> [i64; 6] {
    [0, 0, 0, 1, retries, failures]
}

/// A description, a frame, and what it adds to the fields of [`PEER`]'s counters.
#[rustfmt::skip]
fn table() -> Vec<(&'static str, Vec<u8>, [i64; 6])> {
    let minus_61 = -61i8 as u8;
    let usual = [&[9; 8][..], &[0, 12, 0x6C, 9, 0xA0, 0, minus_61]].concat();
    let antennas = [&[0xEE; 4][..], &usual, &[-70i8 as u8, -50i8 as u8, 0xEE]].concat();
    let full = TSFT | FLAGS | RATE | CHANNEL | SIGNAL;
    let every_field = [&[0; 28][..], &[0xEE; 2], &[1, 0, 0xEE, 7]].concat();
    let with = |mut frame: Vec<u8>, at: usize, byte: u8| { frame[at] = byte; frame };
    vec![
        ("data for us", frame(signal(-61), DATA, OWN, PEER), heard(-61)),
        ("a beacon", frame(signal(-80), BEACON, EVERYONE, PEER), heard(-80)),
        ("the usual fields", received(&[full], &usual), heard(-61)),
        ("padding after a lone flags byte", received(&[FLAGS | CHANNEL | SIGNAL], &[0, 0xEE, 1, 2, 3, 4, minus_61]), heard(-61)),
        ("the combined signal, not an antenna's", received(&[full | MORE, SIGNAL], &antennas), heard(-61)),
        ("no signal field", received(&[RATE], &[12]), [1, 0, 0, 0, 0, 0]),
        ("a signal of zero", frame(signal(0), DATA, OWN, PEER), [1, 0, 0, 0, 0, 0]),
        ("a percentage for a signal", frame(signal(70), DATA, OWN, PEER), [1, 0, 0, 0, 0, 0]),
        ("an acknowledged frame", frame(status(0, 2), DATA, PEER, OWN), sent(2, 0)),
        ("a frame given up on", frame(status(1, 6), DATA, PEER, OWN), sent(6, 1)),
        ("a frame that wanted no acknowledgement", frame(status(9, 0), DATA, PEER, OWN), sent(0, 0)),
        ("a status behind every other field", frame(radiotap(&[(1 << 18) - 1], &every_field), DATA, PEER, OWN), sent(7, 1)),
        ("our broadcast", frame(status(1, 0), DATA, EVERYONE, OWN), NOTHING),
        ("sent by another interface of the radio", frame(status(1, 0), DATA, PEER, STRANGER), NOTHING),
        ("overheard on its way to another", frame(signal(-61), DATA, STRANGER, PEER), NOTHING),
        ("from a stranger", frame(signal(-61), DATA, OWN, STRANGER), NOTHING),
        ("a control frame", frame(signal(-61), BLOCK_ACK, OWN, PEER), NOTHING),
        ("another 802.11 version", frame(signal(-61), DATA | 1, OWN, PEER), NOTHING),
        ("a bad checksum", received(&[FLAGS | SIGNAL], &[0x40, minus_61]), NOTHING),
        ("another radiotap version", with(received(&[SIGNAL], &[minus_61]), 0, 1), NOTHING),
        ("a header longer than the frame", with(received(&[SIGNAL], &[minus_61]), 3, 0xFF), NOTHING),
        ("a field beyond the header", received(&[TSFT | SIGNAL], &[0; 8]), NOTHING),
        ("presence words without end", received(&[MORE; 40], &[]), NOTHING),
    ]
}

fn listening() -> Radiotap {
    // The loopback of a namespace that has no traffic stands in for a monitor.
    nix::sched::unshare(nix::sched::CloneFlags::CLONE_NEWNET).expect("these tests need root");
    let mut radiotap = Radiotap::listen(1).unwrap();
    radiotap.follow(OWN, [PEER]).unwrap();
    radiotap
}

fn run(radiotap: &mut Radiotap, frame: &[u8]) {
    // A test run takes an Ethernet header off before a socket filter sees the frame.
    let data = [&[0; 14], frame].concat();
    let options = TestRunOptions { data_in: Some(&data), ..TestRunOptions::default() };
    let accepted = program(&mut radiotap._ebpf).unwrap().test_run(options).unwrap().return_value;
    assert_eq!(accepted, 0, "a frame went to user space");
}

fn fields(counters: PeerCounters) -> [i64; 6] {
    zerocopy::transmute!(counters)
}

#[test]
fn each_frame_adds_what_it_should_in_the_kernel_and_on_the_host() {
    let mut radiotap = listening();
    for (description, frame, expected) in table() {
        radiotap.follow(OWN, []).unwrap();
        radiotap.follow(OWN, [PEER]).unwrap();
        run(&mut radiotap, &frame);
        assert_eq!(fields(radiotap.get(PEER).unwrap()), expected, "{description}");

        let mut on_host = PeerCounters::default();
        if let Some(frame) = parse(&frame[..]).filter(|frame| frame.peer(OWN) == Some(PEER)) {
            on_host.count(frame.passage);
        }
        assert_eq!(fields(on_host), expected, "{description}, on the host");
    }
    assert_eq!(radiotap.get(STRANGER), None);
}

#[test]
fn a_frame_cut_short_anywhere_counts_for_nothing() {
    let mut radiotap = listening();
    for (_, frame, _) in table() {
        (0..frame.len()).for_each(|len| run(&mut radiotap, &frame[..len]));
    }
    assert_eq!(radiotap.get(PEER), Some(PeerCounters::default()));
}

#[test]
fn a_peer_keeps_its_counts_when_more_stations_come_than_fit() {
    let mut radiotap = listening();
    run(&mut radiotap, &frame(signal(-61), DATA, OWN, PEER));
    let crowd = (0..=MAX_PEERS).map(|n| [0, 0, 0, 0, (n >> 8) as u8, n as u8]);
    radiotap.follow(OWN, crowd.chain([PEER])).unwrap();
    assert_eq!(fields(radiotap.get(PEER).unwrap()), heard(-61));
}
