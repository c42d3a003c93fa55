//! Each bounded table and rate, pushed past its bound by a member with the right key.

use std::cell::RefCell;
use std::net::{IpAddr, Ipv4Addr};
use std::rc::Rc;

use mesh_common::MAX_LINKS;
use mesh_proto::event::{Counter, EventKind};
use mesh_proto::io::{Class, Command, Key, Plane, Received, RouteKey, Want};
use mesh_proto::path::{Hop, Path};
use mesh_proto::rule::{LinkFacts, NodeFacts, Rule, Variables};
use mesh_proto::wire::{self, Capabilities, Envelope, Message, Occasion, Parcel, Report, Stamp};
use mesh_proto::{Dbm, Ett, LinkLabel, Mac, NodeId, Policy, PortId};
use mesh_sim::{Fate, FlowId, Network, Sim};

use crate::{lost_ms, story};

const KEY: Key = Key([1; 32]);
const PORT: PortId = PortId(0);

fn stranger(number: u32) -> NodeId {
    NodeId(Ipv4Addr::from_bits(0xC612_1000 + number).into())
}

fn stamp(sequence: u32) -> Stamp {
    Stamp { boot: [7; 4], sequence }
}

/// The chain x-s-a-d with traffic from s to d. The test speaks to s in the place of x's daemon.
struct Scene {
    sim: Sim,
    flow: FlowId,
    envelope: Envelope,
    capabilities: Capabilities,
    /// What s has sent to x or to all since the scene began.
    heard: Rc<RefCell<Vec<Message>>>,
}

impl Scene {
    fn new() -> Self {
        let mut sim = Network::of("x-s-a-d").start(1);
        sim.run(5.0);
        let flow = sim.flow("s", "d", crate::PACKETS_PER_SECOND as f64);
        let mac = |at, of| sim.node(at).links_to(sim.id(of))[0].1;
        let (from, to) = (mac("s", "x"), mac("x", "s"));
        let (last, heard) = (Rc::new(RefCell::new(None)), Rc::new(RefCell::new(Vec::new())));
        let (last_seen, all_heard) = (last.clone(), heard.clone());
        sim.intercept(move |seen| {
            if let Ok((envelope, body)) = wire::open(&[KEY], from, Mac::BROADCAST, seen.payload) {
                let first = Parcel::decode_all(body).unwrap().remove(0);
                if matches!(first.message, Message::Hello(_)) {
                    last_seen.replace(Some((envelope, first.appendix.shared)));
                }
            } else if seen.to == "x" {
                all_heard.borrow_mut().extend(seen.messages());
            }
            Fate::Pass
        });
        sim.run(5.0);
        sim.stop("x");
        heard.take();
        let (last, capabilities): (Envelope, _) = last.take().expect("x sent a hello");
        Self {
            sim,
            flow,
            heard,
            capabilities,
            envelope: Envelope { to, counter: last.counter + 1000, ..last },
        }
    }

    fn say(&mut self, message: impl Into<Parcel>) {
        self.envelope.counter += 1;
        let payload = &wire::seal(&KEY, self.envelope, &message.into().encode());
        let from = self.envelope.from;
        let frame = Received { port: PORT, from, broadcast: false, plane: Plane::Control, payload };
        self.sim.with_node("s", |node, now| node.handle_frame(now, frame));
    }

    /// What a node beyond x says of itself.
    fn report(&self, origin: NodeId, sequence: u32) -> Report {
        let hop = Hop {
            node: self.sim.id("x"),
            label: LinkLabel(2000),
            back: LinkLabel(2001),
            ett: Ett(100_000),
            etx: 100,
            mtu: 1600,
            signal: Dbm::UNKNOWN,
            channel: 0,
            drained: false,
        };
        let path = Path { origin, hops: vec![hop] };
        Report { stamp: stamp(sequence), path, prefixes: vec![origin.0.into()], age_ms: 0 }
    }

    fn query(&mut self, origin: NodeId, sequence: u32) {
        let (report, target) =
            (self.report(origin, sequence), stranger(50_000 + sequence % 1000).0);
        self.say(wire::Query { report, target, min_signal: Dbm::NO_THRESHOLD, insist: false });
    }

    fn offer(&mut self, origin: NodeId) {
        let report = self.report(origin, 1);
        self.say(wire::Offer { report, occasion: Occasion::Deter, service: None });
    }

    fn claim(&mut self, origin: NodeId, sequence: u32) {
        self.say(wire::Claim { stamp: stamp(sequence), addresses: vec![origin.0], hops_left: 2 });
    }

    fn hello(&self, node: NodeId, choices: Vec<wire::Choice>) -> wire::Hello {
        wire::Hello { node, sequence: 0, interval_ms: 1000, mtu: 1600, heard: Vec::new(), choices }
    }

    fn count_heard(&mut self, kind: fn(&Message) -> bool) -> usize {
        self.sim.run(0.2);
        self.heard.take().iter().filter(|message| kind(message)).count()
    }

    fn refusals(&self) -> u64 {
        self.sim.node("s").count(Counter::TableRefusals)
    }

    /// Checks that s has named the full table, and that its traffic went on.
    #[track_caller]
    fn survived_full(mut self, table: &str) {
        let mut events = self.sim.events("s").iter().map(|(_, event)| event);
        let named = events.any(|it| it.kind == EventKind::TableFull && it.subject == table);
        assert!(named && self.refusals() > 0, "{}", story(&self.sim));
        self.sim.run(12.0);
        assert!(lost_ms(&mut self.sim, self.flow) <= 20, "{}", story(&self.sim));
        assert!(self.sim.ping("d", "s"));
    }
}

#[test]
fn the_gateway_table_is_bounded() {
    let mut scene = Scene::new();
    for number in 0..260 {
        let uplink = Some(mesh_sim::uplink(mesh_proto::Bitrate::mbit(10)));
        let service = wire::Service { serial: 0, lifetime_s: 5, uplink };
        scene.say(wire::Advert { report: scene.report(stranger(number), 1), service });
    }
    assert_eq!(scene.sim.count_events("s", EventKind::GatewayUp), 256);
    scene.survived_full("gateways");
}

#[test]
fn the_route_table_is_bounded() {
    let mut scene = Scene::new();
    (0..16_384).for_each(|number| scene.offer(stranger(number)));
    // The smaller ranking table filled first, and full tables are named 10 s apart.
    scene.sim.run(10.0);
    scene.offer(stranger(16_384));
    assert!(scene.sim.node("s").route_to(stranger(16_384)).is_none());
    scene.survived_full("routes");
}

#[test]
fn the_flood_table_is_bounded_and_one_origin_s_floods_are_passed_on_only_at_its_rate() {
    let mut scene = Scene::new();
    (0..8200).for_each(|sequence| scene.query(stranger(0), sequence));
    scene.sim.run(0.5);
    let forwarded = scene.sim.node("s").count(Counter::FloodsForwarded);
    assert!((1..=128).contains(&forwarded), "{forwarded}");
    assert!(scene.sim.node("s").count(Counter::FloodsLimited) > 8000);
    scene.survived_full("floods");
}

#[test]
fn an_origin_over_its_rate_holds_up_no_other_and_is_served_again_later() {
    let mut scene = Scene::new();
    (0..200).for_each(|sequence| scene.query(stranger(0), sequence));
    let limited = |scene: &Scene| scene.sim.node("s").count(Counter::FloodsLimited);
    let before = limited(&scene);
    assert!(before >= 200 - 128);
    scene.query(stranger(1), 300);
    scene.sim.run(3.0);
    scene.query(stranger(0), 301);
    assert_eq!(limited(&scene), before);
}

#[test]
fn claims_are_bounded_in_rate_and_in_number() {
    let mut scene = Scene::new();
    (0..200).for_each(|sequence| scene.claim(stranger(0), sequence));
    let relayed = scene.count_heard(|message| matches!(message, Message::Claim(_)));
    assert!((1..=128).contains(&relayed), "{relayed}");
    assert_eq!(scene.refusals(), 0, "claims over the rate take no room");
    (1..2100).for_each(|number| scene.claim(stranger(number), 1000 + number));
    scene.survived_full("claims");
}

#[test]
fn the_table_of_searches_under_rules_is_bounded() {
    let mut scene = Scene::new();
    let rule = Rule::parse("MIN HOP-COUNT", &Variables::new()).unwrap();
    let node =
        NodeFacts { battery_percent: 100.0, bytes_per_second: 0.0, capacity_bytes_per_second: 1.0 };
    let link = LinkFacts {
        ett: Ett(100_000),
        etx: 1.0,
        delay: Default::default(),
        stability: 1.0,
        signal: Dbm::UNKNOWN,
        shunned: false,
    };
    let mut tallies = rule.start(&node);
    rule.extend(&mut tallies, &link, &node);
    for number in 0..260 {
        let Report { stamp, path, .. } = scene.report(stranger(number), 1);
        let (rule, tallies) = (rule.clone(), tallies.clone());
        let survey = wire::Survey { stamp, rule, min_signal: Dbm::NO_THRESHOLD, path, tallies };
        let target: IpAddr = stranger(50_000).0;
        scene.say(wire::RuleQuery { survey, target, allowance: 1, insist: false });
    }
    assert_eq!(scene.refusals(), 4);
    scene.survived_full("searches under rules");
}

#[test]
fn the_table_of_policy_routes_is_bounded() {
    let mut scene = Scene::new();
    let (class, rule) = (Class(1), Rule::parse("MIN HOP-COUNT", &Variables::new()).unwrap());
    let policy = Policy { class, name: "test".into(), rule, reject: false, preferred: None };
    scene.sim.with_node("s", |node, now| node.set_policies(now, vec![policy]));
    for node in (0..1030).map(stranger) {
        scene.offer(node);
        let want = Want::Route(RouteKey { node: node.tag(), class });
        scene.sim.with_node("s", |node, now| node.handle_miss(now, want));
    }
    scene.survived_full("policy routes");
}

#[test]
fn senders_that_prove_nothing_are_bounded_and_soon_forgotten() {
    let mut scene = Scene::new();
    for number in 0..2 * MAX_LINKS + 1 {
        let [high, low] = number.to_be_bytes();
        scene.envelope.from = Mac([6, 0, 0, 0, high, low]);
        scene.say(wire::Beacon { sequence: 0 });
    }
    let refused = scene.refusals();
    scene.sim.run(7.0);
    scene.say(wire::Beacon { sequence: 0 });
    assert_eq!(scene.refusals(), refused);
    scene.survived_full("neighbours");
}

#[test]
fn the_link_table_is_bounded() {
    let mut scene = Scene::new();
    for number in 0..MAX_LINKS {
        let [high, low] = number.to_be_bytes();
        let (from, to) = (Mac([6, 0, 0, 0, high, low]), scene.envelope.to);
        scene.envelope.from = from;
        let hello = scene.hello(stranger(number.into()), Vec::new());
        let payload = &wire::seal(&KEY, scene.envelope, &Message::from(hello.clone()).encode());
        let frame = Received { port: PORT, from, broadcast: false, plane: Plane::Control, payload };
        // The challenge goes to an address that is not on the air, so it is taken from the node.
        let nonce = scene.sim.with_node("s", |node, now| {
            node.handle_frame(now, frame);
            std::iter::from_fn(|| node.poll_command()).find_map(|command| {
                let Command::Transmit(sent) = command else { return None };
                let (_, body) = wire::open(&[KEY], to, from, &sent.payload).ok()?;
                match Message::decode_all(body).ok()?.first()? {
                    Message::Challenge(challenge) => Some(challenge.nonce),
                    _ => None,
                }
            })
        });
        scene.say(wire::Response { nonce: nonce.expect("s challenges a new sender") });
        scene.say(hello);
    }
    assert_eq!(scene.sim.node("s").neighbors().len(), usize::from(MAX_LINKS));
    scene.survived_full("links");
}

#[test]
fn missed_advertisements_are_asked_for_in_bounded_numbers() {
    let mut scene = Scene::new();
    let choice = |number| wire::Choice {
        destination: stranger(number).tag().0.to_be_bytes(),
        cost: Ett(1),
        weak: 0,
        drained: 0,
        advert: Some(0),
    };
    let mut asked = 0;
    // In turns, since the port's queue would hide a burst that is too large.
    for first in [0, 0, 80, 160, 240, 320] {
        let hello = scene.hello(scene.sim.id("x"), (first..first + 80).map(choice).collect());
        scene.say((hello, scene.capabilities));
        scene.sim.run(0.002);
        asked += scene.heard.take().iter().filter(|it| matches!(it, Message::Inquiry(_))).count();
    }
    assert_eq!(asked, 256);
}
