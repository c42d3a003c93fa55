//! What must hold of the parsers for any input. The fuzz targets and the seeded tests share it.

use std::time::Duration;

use mesh_common::radiotap::{self, PeerCounters};
use mesh_proto::io::Key;
use mesh_proto::rule::{Frontier, LinkFacts, MAX_COPIES, NodeFacts, Rule, Tallies};
use mesh_proto::wire::{self, Envelope, Message, RuleCheck, RuleQuery};
use mesh_proto::{Dbm, Ett, Mac};

const LINK: LinkFacts = LinkFacts {
    ett: Ett(u64::MAX),
    etx: 1.5,
    delay: Duration::from_millis(3),
    stability: 0.9,
    signal: Dbm::UNKNOWN,
    shunned: false,
};
const NODE: NodeFacts =
    NodeFacts { battery_percent: 40.0, bytes_per_second: 1e6, capacity_bytes_per_second: 0.0 };

/// Takes `bytes` as a stranger's frame, and as the messages of a member. Returns whether they
/// held any.
pub fn control(bytes: &[u8]) -> bool {
    let (keys, from, to) = ([Key([7; 32])], Mac([2; 6]), Mac::BROADCAST);
    assert!(wire::open(&keys, from, to, bytes).is_err(), "a frame passed without the key");
    let bytes = &bytes[..bytes.len().min(u16::MAX.into())];
    let envelope = Envelope { from, to, session: 1, counter: 1 };
    let sealed = wire::seal(&keys[0], envelope, bytes);
    assert_eq!(wire::open(&keys, from, to, &sealed), Ok((envelope, bytes)));

    let messages = Message::decode_all(bytes).unwrap_or_default();
    for message in &messages {
        assert_eq!(Message::decode_all(&message.encode()), Ok(vec![message.clone()]));
        if let Message::RuleQuery(RuleQuery { survey, .. })
        | Message::RuleCheck(RuleCheck { survey }) = message
        {
            apply(&survey.rule, survey.tallies.clone());
        }
    }
    !messages.is_empty()
}

/// Takes `bytes` as a rule's text. Returns whether it was one.
pub fn rule(bytes: &[u8]) -> bool {
    let (text, variables) = (String::from_utf8_lossy(bytes), [("v".to_owned(), 2.5)].into());
    match Rule::parse(&text, &variables) {
        Ok(rule) => {
            // Printing adds spaces and parentheses, which can take a rule past the limits.
            match Rule::parse(&rule.to_string(), &variables) {
                Ok(reread) => assert_eq!(reread.to_string(), rule.to_string()),
                Err(error) => assert!(error.cause.contains("at most"), "{error}"),
            }
            apply(&rule, rule.start(&NODE));
            true
        }
        Err(error) => {
            assert!((1..=text.chars().count() + 1).contains(&error.column));
            assert!(!error.to_string().contains(|c: char| c.is_control() && c != '\n'));
            false
        }
    }
}

/// Takes a route on to the greatest length, as relays would. None may prune it if it fits later.
fn apply(rule: &Rule, mut route: Tallies) {
    let (mut pruned, mut frontier) = (false, Frontier::default());
    for links in route.links() + 1..=mesh_common::header::MAX_HOPS {
        rule.extend(&mut route, &LINK, &NODE);
        assert!(rule.is_sound(&route, links));
        assert!(!(pruned && rule.fits(&route)), "{rule} pruned a route that fits");
        pruned |= !rule.can_fit(&route);
        frontier.admit(rule, &route, &[], MAX_COPIES);
    }
    assert!(frontier.admitted() <= MAX_COPIES.into());
    assert!(rule.fits(&route) || !rule.breaches(&route).is_empty());
    assert!(rule.report(&route).values().flatten().all(|value| value.is_finite()));
}

/// Takes `bytes` as a monitor interface's frame. Returns whether it was one.
pub fn radiotap(bytes: &[u8]) -> bool {
    let Some(frame) = radiotap::parse(bytes) else { return false };
    let mac_header = &bytes[u16::from_le_bytes([bytes[2], bytes[3]]).into()..];
    assert_eq!([frame.receiver, frame.transmitter].as_flattened(), &mac_header[4..16]);
    assert_eq!(radiotap::parse(&[bytes, &[0xFF; 8]].concat()[..]), Some(frame));
    let mut counters = PeerCounters::default();
    counters.count(frame.passage);
    assert_eq!(counters.rx_frames + counters.tx_frames, 1);
    true
}
