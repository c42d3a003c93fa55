//! What a later release may send crosses daemons of this one intact.

use mesh_common::ETHERTYPE_CONTROL;
use mesh_lab::{Lab, Node, Tap, ethernet_frame, wait_for};
use mesh_proto::io::Key;
use mesh_proto::path::Path;
use mesh_proto::wire::{
    Appendix, Bulletin, Capabilities, Envelope, ItemKind, Items, Message, Parcel, Part, Query,
    Report, Stamp, open, seal,
};
use mesh_proto::{Dbm, Mac, NodeId};

const KEY: Key = Key([0xAB; 32]);
const ETHERNET: usize = 14;
const UNKNOWN_ITEM: ItemKind = ItemKind(250);
const UNKNOWN_BIT: Capabilities = Capabilities(1 << 30);

/// The control frames that have arrived on a tap.
fn frames(tap: &Tap) -> Vec<(Envelope, Vec<Parcel>)> {
    let read = |frame: Vec<u8>| {
        let [to, from] = [0, 6].map(|at| Mac(frame[at..at + 6].try_into().unwrap()));
        let (envelope, body) = open(&[KEY], from, to, &frame[ETHERNET..]).unwrap();
        (envelope, Parcel::decode_all(body).unwrap())
    };
    tap.drain(ETHERTYPE_CONTROL).into_iter().map(read).collect()
}

/// Speaks for a node whose daemon is frozen, in that daemon's session.
struct Speaker {
    tap: Tap,
    envelope: Envelope,
}

impl Speaker {
    fn take_over(node: &Node, neighbor: &Node) -> Self {
        let heard = neighbor.tap("wire0");
        let last = wait_for("a frame of the node's", || frames(&heard).pop()).0;
        node.freeze();
        let envelope = Envelope { to: Mac::BROADCAST, counter: last.counter + 1000, ..last };
        Self { tap: node.tap("wire0"), envelope }
    }

    fn flood(&mut self, parcel: &Parcel) {
        let bytes = parcel.encode();
        let (id, count) = (self.envelope.counter as u16, bytes.len().div_ceil(1000) as u8);
        for (chunk, index) in bytes.chunks(1000).zip(0..) {
            let part = Message::from(Part { id, index, count, bytes: chunk.to_vec() });
            self.envelope.counter += 1;
            let Envelope { to, from, .. } = self.envelope;
            let frame =
                seal(&KEY, self.envelope, &if count == 1 { chunk.into() } else { part.encode() });
            self.tap.send(&ethernet_frame(to.0, from.0, ETHERTYPE_CONTROL, &frame));
        }
    }
}

/// Waits for the message with an unknown item, and joins it if it comes in parts.
fn listen(tap: &Tap) -> Parcel {
    let mut joined = Vec::new();
    wait_for("the message arrives", || {
        let parcels = frames(tap).into_iter().flat_map(|(_, parcels)| parcels);
        let mut whole = parcels.filter_map(|parcel| {
            let Message::Part(part) = &parcel.message else { return Some(parcel) };
            joined.extend(&part.bytes);
            let bytes = (part.index + 1 == part.count).then(|| std::mem::take(&mut joined))?;
            Parcel::decode_all(&bytes).unwrap().pop()
        });
        whole.find(|it| it.appendix.items.iter().any(|(kind, _)| kind == UNKNOWN_ITEM))
    })
}

#[test]
fn unknown_items_and_floods_cross_two_relays_intact_even_when_larger_than_a_frame() {
    let lab = Lab::new();
    let nodes = lab.nodes(["later", "a", "b", "d"]);
    let [later, a, _, d] = &nodes;
    lab.wire_chain(&nodes)[1].mtu(1300);
    nodes.iter().for_each(|node| node.write_key(&"ab".repeat(32)));
    lab.configure("links.grace", "600s");
    lab.start();
    let mut speaker = Speaker::take_over(later, a);

    let origin = NodeId(later.address);
    for (size, sequence) in [(20, 1), (6000, 3)] {
        let content: Vec<u8> = (0..size).map(|at| (at % 251) as u8).collect();
        let items = Items::default().with_bytes(UNKNOWN_ITEM, &content);
        let stamp = |sequence| Stamp { boot: [1; 4], sequence };
        let prefixes = vec![later.address.into()];
        let report = Report { stamp: stamp(sequence), path: Path::at(origin), prefixes, age_ms: 0 };
        let query =
            Query { report, target: d.address, min_signal: Dbm::NO_THRESHOLD, insist: false };
        let bulletin = Bulletin { origin, stamp: stamp(sequence + 1), hops_left: 8 };
        for message in [Message::from(query), bulletin.into()] {
            let (shared, tap) = (Capabilities::ITEMS | UNKNOWN_BIT, d.tap("wire0"));
            let sent = Parcel { message, appendix: Appendix { shared, items: items.clone() } };
            speaker.flood(&sent);
            let Parcel { message, appendix } = listen(&tap);
            assert_eq!(std::mem::discriminant(&message), std::mem::discriminant(&sent.message));
            assert_eq!(appendix, Appendix { shared: Capabilities::ITEMS, items: items.clone() });
        }
    }
}
