//! Holds the wire format to what has been released.
//!
//! `version-1.hex` has one frame of each message, as the first release sends it. It is never edited:
//! nodes that send just those bytes are in the field.

use mesh_common::{Dbm, LinkLabel};

use super::tests::{ENVELOPE, KEY};
use super::*;
use crate::path::LinkName;
use crate::path::tests::{node, path};
use crate::rule::{NodeFacts, Rule, Variables};
use crate::{Bitrate, Ett};

const STAMP: Stamp = Stamp { boot: [1, 2, 3, 4], sequence: 500 };
const TAG: [u8; 4] = [198, 18, 0, 9];

fn link_messages() -> Vec<Message> {
    let heard = Heard {
        mac: [2, 0, 0, 0, 0, 2],
        label: LinkLabel(2050),
        delivery: 200,
        bitrate: Some(Bitrate::mbit(54)),
        signal: Dbm(90),
        flags: Heard::DRAINED,
    };
    let choice = Choice { destination: TAG, cost: Ett(7000), weak: 1, drained: 2, advert: Some(3) };
    let (heard, choices) = (vec![heard], vec![choice]);
    vec![
        Challenge { nonce: [5; 16] }.into(),
        Response { nonce: [6; 16] }.into(),
        Hello { node: node(1), sequence: 300, interval_ms: 1000, mtu: 1600, heard, choices }.into(),
        Receipt { packets: 70_000 }.into(),
        Beacon { sequence: 301 }.into(),
    ]
}

fn route_messages() -> Vec<Message> {
    let prefixes = vec![node(1).0.into(), "fd18:1::/48".parse().unwrap()];
    let report =
        || Report { stamp: STAMP, path: path(&[1, 2]), prefixes: prefixes.clone(), age_ms: 8 };
    let uplink = Some(Uplink {
        capacity: Bitrate::mbit(100),
        load: Bitrate::mbit(7),
        standby: false,
        ipv4: true,
        ipv6: false,
        source_prefixes: prefixes[1..].to_vec(),
        wired: vec![node(200).0],
        hears: vec![9],
    });
    let service = Service { serial: 4, lifetime_s: 50, uplink: uplink.clone() };
    let (target, link) = (node(9).0, LinkName { node: node(3), label: LinkLabel(1025) });
    let notice = |trouble| Notice { link, trouble, back: vec![LinkLabel(7)], taken: vec![] }.into();
    let mut messages = vec![
        Query { report: report(), target, min_signal: Dbm(92), insist: true }.into(),
        Reply { report: report(), target }.into(),
        Advert { report: report(), service: service.clone() }.into(),
        Inquiry { destination: TAG, occasion: Occasion::Deter }.into(),
        Offer { report: report(), occasion: Occasion::Rescue, service: Some(service) }.into(),
        NoRoute { destination: TAG }.into(),
        Visit { report: report(), sprays: true }.into(),
        Status { path: path(&[2, 1]), stamp: STAMP, uplink }.into(),
        Claim { stamp: STAMP, addresses: vec![target], hops_left: 32 }.into(),
    ];
    use Trouble::*;
    messages.extend([Broken, DeadEnd, Drained, Weak(Dbm(80)), Mtu(1300), Over].map(notice));
    messages
}

fn rule_messages() -> Vec<Message> {
    let text = "2 MIN HOP-COUNT && MAX STABILITY && (ETX < 9 || MAX DELAY <= 30) && SIGNAL > -80 \
                && MIN BATTERY-LEVEL >= 50 && LOAD < 70 && BANDWIDTH-USED < 2 && OVERLAP < 40";
    let rule = Rule::parse(text, &Variables::new()).unwrap();
    let facts =
        NodeFacts { battery_percent: 90.0, bytes_per_second: 1e6, capacity_bytes_per_second: 4e6 };
    let (tallies, start) = (rule.start(&facts), path(&[1]));
    let survey =
        Survey { stamp: STAMP, rule, min_signal: Dbm(92), path: start, tallies: tallies.clone() };
    vec![
        RuleQuery { survey: survey.clone(), target: node(9).0, allowance: 6, insist: false }.into(),
        RuleReply { stamp: STAMP, path: path(&[2, 1]), tallies, prefix_len: 24 }.into(),
        RuleCheck { survey: Survey { path: path(&[1, 2]), ..survey } }.into(),
    ]
}

fn released() -> impl Iterator<Item = (Message, Vec<u8>)> {
    let messages = [link_messages(), route_messages(), rule_messages()].concat();
    let frames: Vec<_> = include_str!("version-1.hex").lines().flat_map(hex::decode).collect();
    assert_eq!(messages.len(), frames.len());
    messages.into_iter().zip(frames)
}

fn body(frame: &[u8]) -> &[u8] {
    open(&[KEY], ENVELOPE.from, ENVELOPE.to, frame).expect("a released frame opens").1
}

#[test]
fn every_released_message_is_understood() {
    for (message, frame) in released() {
        assert_eq!(Message::decode_all(body(&frame)), Ok(vec![message]));
    }
}

#[test]
fn every_message_still_begins_with_its_released_fields() {
    for (message, frame) in released() {
        let (now, then) = (message.encode(), body(&frame));
        assert!(now[0] == then[0] && now[3..].starts_with(&then[3..]), "{message:?}");
    }
}
