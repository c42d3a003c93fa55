use std::hint::black_box;
use std::time::Duration;

use mesh_proto::path::{Hop, Path};
use mesh_proto::rule::{Frontier, LinkFacts, MAX_COPIES, NodeFacts, Rule, Variables};
use mesh_proto::wire::{Message, RuleQuery, Stamp, Survey};
use mesh_proto::{Dbm, Ett, LinkLabel, NodeId};
use nix::time::ClockId;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::bench::Target::AtMost;
use crate::bench::{Bench, Figure, Measure};

pub const MEASURE: Measure = Measure {
    name: "rule",
    about: "A relay's time to decode a copy of a query, apply its rule and decide on forwarding",
    repeats: 5,
    take,
};

const TIME: Figure =
    Figure { name: "Relay's time on a query's rule", unit: "µs", target: Some(AtMost(10.0)) };
const FLOODS: usize = 2000;
const HOPS: u8 = 4;

fn take(bench: &mut Bench) {
    let metrics = "HOP-COUNT ETT ETX DELAY STABILITY BATTERY-LEVEL LOAD BANDWIDTH-USED".split(' ');
    let limits = metrics.map(|it| format!("({it} < 9999 || MIN {it} > 1) && MAX {it} >= 0"));
    let rules = [
        ("three limits", "BATTERY-LEVEL > 50 && DELAY < 30 && HOP-COUNT < 10".to_owned()),
        ("MIN HOP-COUNT", "MIN HOP-COUNT".to_owned()),
        ("24 terms, the most", limits.collect::<Vec<_>>().join(" && ")),
    ];
    for (subject, text) in rules {
        let rule = Rule::parse(&text, &Variables::new()).expect("a valid rule");
        bench.record(&TIME, subject, time_per_copy(&rule).as_secs_f64() * 1e6);
    }
}

fn time_per_copy(rule: &Rule) -> Duration {
    let mut random = SmallRng::seed_from_u64(1);
    let copies: Vec<_> = (0..MAX_COPIES).map(|_| copy(rule, &mut random).encode()).collect();
    let (link, node) = facts(&mut random);
    let started = cpu_time();
    for _ in 0..FLOODS {
        let mut frontier = Frontier::default();
        for bytes in &copies {
            let message = Message::decode_all(bytes).ok().and_then(|mut all| all.pop());
            let Some(Message::RuleQuery(query)) = message else { panic!("a query was sent") };
            let Survey { rule, path, mut tallies, .. } = query.survey;
            rule.extend(&mut tallies, &link, &node);
            let nodes: Vec<_> = path.nodes().collect();
            black_box(frontier.admit(&rule, &tallies, &nodes, query.allowance));
        }
    }
    (cpu_time() - started) / (FLOODS * copies.len()) as u32
}

fn cpu_time() -> Duration {
    ClockId::CLOCK_THREAD_CPUTIME_ID.now().expect("Linux has this clock").into()
}

/// A copy that has come over a random path.
fn copy(rule: &Rule, random: &mut SmallRng) -> Message {
    let id = |step: u8, number: u8| NodeId([198, 18, step, number].into());
    let (mut path, mut tallies) = (Path::at(id(0, 1)), rule.start(&facts(random).1));
    for step in 1..=HOPS {
        let (link, node) = facts(random);
        rule.extend(&mut tallies, &link, &node);
        path.hops.push(Hop {
            node: id(step, random.random()),
            label: LinkLabel(random.random()),
            back: LinkLabel(random.random()),
            ett: link.ett,
            etx: 100,
            mtu: 1600,
            signal: link.signal,
            channel: 0,
            drained: false,
        });
    }
    let (stamp, min_signal) = (Stamp { boot: [0; 4], sequence: 1 }, Dbm::NO_THRESHOLD);
    let survey = Survey { stamp, rule: rule.clone(), min_signal, path, tallies };
    RuleQuery { survey, target: id(9, 9).0, allowance: MAX_COPIES, insist: false }.into()
}

fn facts(random: &mut SmallRng) -> (LinkFacts, NodeFacts) {
    let link = LinkFacts {
        ett: Ett(random.random_range(100_000..900_000)),
        etx: random.random_range(1.0..2.0),
        delay: Duration::from_micros(random.random_range(500..5000)),
        stability: random.random(),
        signal: Dbm::UNKNOWN,
        shunned: false,
    };
    let node = NodeFacts {
        battery_percent: random.random_range(30.0..100.0),
        bytes_per_second: random.random_range(0.0..4e6),
        capacity_bytes_per_second: 6e6,
    };
    (link, node)
}
