//! Searches under random rules, against a search of every path.
//!
//! The oracle shares no code with the rule engine: it knows the true values of the links and
//! nodes that it made up, and evaluates the rule as the tree from which it wrote the text.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::time::Duration;

use mesh_proto::event::Counter;
use mesh_proto::rule::{MAX_COPIES, Metric, Rule, Variables};
use mesh_proto::wire::Message;
use mesh_sim::{Fate, Flow, Link, Network, Sim};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg as Random;

const GRAPHS: u64 = 150;
/// Of those with loss and traffic, which take longer to run.
const ROUGH_GRAPHS: u64 = 30;
const RULES_PER_GRAPH: usize = 10;
/// A full packet with the mesh's header and Ethernet's.
const FRAME_BYTES: f64 = 1540.0;

#[derive(Clone, Copy)]
struct Edge {
    mbit: u32,
    delay_ms: u64,
    signal_dbm: f64,
    /// One in so many hellos is lost.
    loses_one_in: Option<u16>,
}

/// Nodes are numbers, and a path is a list of them.
struct Graph {
    batteries: Vec<f64>,
    /// The bytes that each node sends and receives in a second.
    carried: Vec<f64>,
    /// By its ends, the lower first.
    links: BTreeMap<(usize, usize), Edge>,
    /// It has loss and traffic, which nodes can only estimate.
    rough: bool,
}

/// A metric's name, and the step between its true values. Limits lie between two steps, further
/// from the lower one, since a measured delay includes the time to send the echo. Those with no
/// step differ between paths only in a rough graph.
const METRICS: [(&str, f64); 9] = [
    ("HOP-COUNT", 1.0),
    ("ETX", 1.0),
    ("ETT", 12.0),
    ("DELAY", 1.0),
    ("BATTERY-LEVEL", 1.0),
    ("SIGNAL", 2.0),
    ("STABILITY", 0.0),
    ("LOAD", 0.0),
    ("BANDWIDTH-USED", 0.0),
];

impl Graph {
    fn random(random: &mut Random, rough: bool) -> Self {
        let (nodes, density) = (random.random_range(4..=12), random.random_range(0.05..0.35));
        let mut links = BTreeMap::new();
        for high in 1..nodes {
            let parent = random.random_range(0..high);
            for low in 0..high {
                if low == parent || random.random_bool(density) {
                    let edge = Edge {
                        mbit: *[100, 200, 250, 500, 1000].choose(random).unwrap(),
                        delay_ms: random.random_range(0..4),
                        signal_dbm: f64::from(random.random_range(-37..=-25) * 2),
                        loses_one_in: [None, Some(4), Some(2)]
                            .choose(random)
                            .unwrap()
                            .filter(|_| rough),
                    };
                    links.insert((low, high), edge);
                }
            }
        }
        let batteries = (0..nodes).map(|_| random.random_range(1..=100).into()).collect();
        Self { batteries, carried: vec![0.0; nodes], links, rough }
    }

    fn start(&self, seed: u64) -> Sim {
        let mut network = Network::default();
        for (&(a, b), edge) in &self.links {
            let link = Link::new(&a.to_string(), &b.to_string()).mbit(edge.mbit);
            network = network.link(link.both_ways(|way| {
                way.delay = Duration::from_millis(edge.delay_ms);
                way.signal_dbm = Some(edge.signal_dbm);
            }));
        }
        let mut sim = network.start(seed);
        for (number, battery) in self.batteries.iter().enumerate() {
            sim.with_node(&number.to_string(), |node, _| node.set_battery(*battery));
        }
        if self.rough {
            self.lose_hellos(&mut sim);
            sim.run(12.0);
            sim.start_flow(Flow { bytes: 1500, ..Flow::new("0", sim.id("3").0).per_second(30.0) });
        }
        sim.run(8.0);
        sim
    }

    fn lose_hellos(&self, sim: &mut Sim) {
        let links = self.links.clone();
        sim.intercept(move |seen| {
            let sequence = match seen.messages().first() {
                Some(Message::Hello(hello)) => hello.sequence,
                Some(Message::Beacon(beacon)) => beacon.sequence,
                _ => return Fate::Pass,
            };
            let [a, b] = [seen.from, seen.to].map(|name| name.parse::<usize>().unwrap());
            let lost = links[&(a.min(b), a.max(b))].loses_one_in.is_some_and(|n| sequence % n == 0);
            if lost { Fate::Drop } else { Fate::Pass }
        });
    }

    /// Notes which nodes a rough graph's flow crosses now, and returns its path.
    fn follow_traffic(&mut self, sim: &Sim) -> String {
        let path = if self.rough { sim.path("0", "3") } else { String::new() };
        let nodes: Vec<usize> = path.split('-').filter_map(|name| name.parse().ok()).collect();
        self.carried.fill(0.0);
        nodes.windows(2).flatten().for_each(|node| self.carried[*node] += 30.0 * FRAME_BYTES);
        path
    }

    fn metrics(&self) -> &'static [(&'static str, f64)] {
        &METRICS[..if self.rough { 9 } else { 6 }]
    }

    /// How far a node's estimate may be from the true `value`.
    fn slack(&self, metric: &str, value: f64) -> f64 {
        match metric {
            "ETX" | "ETT" if self.rough => 0.2 * value,
            "STABILITY" => 0.06,
            "LOAD" | "BANDWIDTH-USED" => 0.15 * value + 0.002,
            _ => 0.0,
        }
    }

    fn link(&self, a: usize, b: usize) -> Option<&Edge> {
        self.links.get(&(a.min(b), a.max(b)))
    }

    /// Every way to go on from `path` to `goal` without a loop.
    fn paths(&self, path: &[usize], goal: usize) -> Vec<Vec<usize>> {
        let last = path[path.len() - 1];
        if last == goal {
            return vec![path.to_vec()];
        }
        let open = |next: &usize| !path.contains(next) && self.link(last, *next).is_some();
        let onward = |next| self.paths(&[path, &[next]].concat(), goal);
        (0..self.batteries.len()).filter(open).flat_map(onward).collect()
    }

    /// `over` is "", "MIN" or "MAX".
    fn value(&self, path: &[usize], over: &str, metric: &str) -> f64 {
        let links = path.windows(2).map(|ends| self.link(ends[0], ends[1]).expect("a real link"));
        let delivery = |link: &Edge| link.loses_one_in.map_or(1.0, |n| 1.0 - 1.0 / f64::from(n));
        let etx = |link: &Edge| delivery(link).powi(-2);
        let capacity = |node: usize| {
            let own = (0..self.batteries.len()).filter_map(|other| self.link(node, other));
            f64::from(own.map(|link| link.mbit).max().unwrap()) * 1e6 / 8.0
        };
        let nodes = path.iter().copied();
        let samples: Vec<f64> = match metric {
            "BATTERY-LEVEL" => nodes.map(|node| self.batteries[node]).collect(),
            "LOAD" => nodes.map(|node| 100.0 * self.carried[node] / capacity(node)).collect(),
            "BANDWIDTH-USED" => nodes.map(|node| self.carried[node] / 1e6).collect(),
            "ETT" => links.map(|link| etx(link) * 12_000.0 / f64::from(link.mbit)).collect(),
            "ETX" => links.map(etx).collect(),
            "DELAY" => links.map(|link| link.delay_ms as f64).collect(),
            "SIGNAL" => links.map(|link| link.signal_dbm).collect(),
            "STABILITY" => links.map(delivery).collect(),
            _ => links.map(|_| 1.0).collect(),
        };
        match (over, metric) {
            ("MAX", _) => samples.into_iter().fold(f64::MIN, f64::max),
            ("MIN", _) | (_, "SIGNAL") => samples.into_iter().fold(f64::MAX, f64::min),
            (_, "HOP-COUNT" | "ETX" | "ETT" | "DELAY") => samples.iter().sum(),
            _ => samples.iter().sum::<f64>() / samples.len() as f64,
        }
    }
}

/// Whether a path fits, where estimates may fall on either side of a limit.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fits {
    No,
    Perhaps,
    Yes,
}

enum Tree {
    Limit { over: &'static str, metric: &'static str, sign: &'static str, value: f64 },
    Not(Box<Tree>),
    Both(Box<[Tree; 2]>),
    Either(Box<[Tree; 2]>),
}

impl Tree {
    /// Each limit is near the value of some path, so that it tells paths apart.
    fn random(random: &mut Random, terms: usize, graph: &Graph, paths: &[Vec<usize>]) -> Self {
        if random.random_bool(0.15) {
            return Self::Not(Self::random(random, terms, graph, paths).into());
        }
        if terms > 1 {
            let left = random.random_range(1..terms);
            let pair = [left, terms - left].map(|terms| Self::random(random, terms, graph, paths));
            return if random.random_bool(0.7) { Self::Both } else { Self::Either }(pair.into());
        }
        let (metric, step) = *graph.metrics().choose(random).unwrap();
        let over = *["", "", "", "MIN", "MAX"].choose(random).unwrap();
        let near = graph.value(paths.choose(random).unwrap(), over, metric);
        let value = match graph.slack(metric, near) {
            0.0 => ((near / step).floor() + [-0.1, 0.9].choose(random).unwrap()) * step,
            slack => near + slack * [-2.0, 2.0].choose(random).unwrap(),
        };
        let value = (value * 1000.0).round() / 1000.0;
        Self::Limit { over, metric, sign: ["<", "<=", ">", ">="].choose(random).unwrap(), value }
    }

    fn text(&self) -> String {
        match self {
            Self::Limit { over, metric, sign, value } => format!("{over} {metric} {sign} {value}"),
            Self::Not(inner) => format!("!{}", inner.text()),
            Self::Both(pair) => format!("({} && {})", pair[0].text(), pair[1].text()),
            Self::Either(pair) => format!("({} || {})", pair[0].text(), pair[1].text()),
        }
    }

    fn fits(&self, graph: &Graph, path: &[usize]) -> Fits {
        match self {
            Self::Limit { over, metric, sign, value: limit } => {
                let value = graph.value(path, over, metric);
                let side = match value.total_cmp(limit) {
                    Ordering::Less => '<',
                    Ordering::Equal => '=',
                    Ordering::Greater => '>',
                };
                match sign.contains(side) {
                    _ if (value - limit).abs() < graph.slack(metric, value) => Fits::Perhaps,
                    true => Fits::Yes,
                    false => Fits::No,
                }
            }
            Self::Not(inner) => {
                [Fits::Yes, Fits::Perhaps, Fits::No][inner.fits(graph, path) as usize]
            }
            Self::Both(pair) => pair[0].fits(graph, path).min(pair[1].fits(graph, path)),
            Self::Either(pair) => pair[0].fits(graph, path).max(pair[1].fits(graph, path)),
        }
    }
}

/// The share of the shorter path's links that the other has too, in percent.
fn overlap(a: &[usize], b: &[usize]) -> f64 {
    let in_b = |x: &&[usize]| b.windows(2).any(|y| y.contains(&x[0]) && y.contains(&x[1]));
    100.0 * a.windows(2).filter(in_b).count() as f64 / (a.len().min(b.len()) - 1) as f64
}

/// Successes, and the cases in which success was possible.
#[derive(Default)]
struct Share(u32, u32);

impl Share {
    fn add(&mut self, success: bool) {
        (self.0, self.1) = (self.0 + u32::from(success), self.1 + 1);
    }

    fn report(&self, what: &str) -> f64 {
        let share = f64::from(self.0) / f64::from(self.1);
        println!("{what}: {} of {}, or {:.2}%", self.0, self.1, 100.0 * share);
        share
    }
}

#[derive(Default)]
struct Results {
    found: Share,
    best: Share,
    pairs: Share,
}

fn try_a_rule(random: &mut Random, graph: &mut Graph, sim: &mut Sim, results: &mut Results) {
    let loaded = graph.follow_traffic(sim);
    let ends = rand::seq::index::sample(random, graph.batteries.len(), 2).into_vec();
    let paths = graph.paths(&ends[..1], ends[1]);
    let terms = random.random_range(1..=4);
    let tree = Tree::random(random, terms, graph, &paths);
    let (aim, sign) = *[("MIN", 1.0), ("MAX", -1.0)].choose(random).unwrap();
    let (metric, step) = *graph.metrics().choose(random).unwrap();
    let quantity = *["", "", "", "ANY", "ALL", "3", "2 OVERLAP < 40 &&"].choose(random).unwrap();
    let text = format!("{quantity} {aim} {metric} && {}", tree.text());

    let (rule, to) = (Rule::parse(&text, &Variables::new()).unwrap(), ends[1].to_string());
    let routes = sim.search_by_rule(&ends[0].to_string(), sim.id(&to).0, &rule);
    let numbers = |path| sim.spell(path).split('-').map(|name| name.parse().unwrap()).collect();
    let routes: Vec<Vec<usize>> = routes.iter().map(|route| numbers(&route.path)).collect();
    if graph.follow_traffic(sim) != loaded {
        // The flow has moved, so the loads had no one true value.
        return sim.run(3.0);
    }
    let fitting: Vec<_> = paths.iter().filter(|path| tree.fits(graph, path) == Fits::Yes).collect();
    assert!(routes.iter().all(|route| tree.fits(graph, route) != Fits::No), "{text}: {routes:?}");
    assert!(routes.len() <= rule.wanted(), "{text}: {routes:?}");

    if !fitting.is_empty() {
        results.found.add(!routes.is_empty());
        if routes.is_empty() {
            println!(
                "Missed {} of {} paths, such as {:?}: {text}",
                fitting.len(),
                paths.len(),
                fitting[0]
            );
        }
    }
    if let Some(first) = routes.first().filter(|_| quantity.is_empty() && !graph.rough) {
        let cost = |path: &[usize]| sign * graph.value(path, "", metric);
        results.best.add(fitting.iter().all(|path| cost(first) < cost(path) + step / 100.0));
    }
    if quantity.contains("OVERLAP") {
        assert!(routes.len() < 2 || overlap(&routes[0], &routes[1]) < 40.0, "{text}: {routes:?}");
        if fitting.iter().any(|a| fitting.iter().any(|b| overlap(a, b) < 40.0)) {
            results.pairs.add(routes.len() == 2);
        }
    }
}

fn compare(graphs: u64, rough: bool) -> Results {
    let graphs = std::env::var("RULE_GRAPHS").map_or(graphs, |count| count.parse().unwrap());
    let mut results = Results::default();
    for seed in 0..graphs {
        let mut random = Random::seed_from_u64(seed);
        let mut graph = Graph::random(&mut random, rough);
        let mut sim = graph.start(seed);
        for _ in 0..RULES_PER_GRAPH {
            try_a_rule(&mut random, &mut graph, &mut sim, &mut results);
        }
    }
    results
}

#[test]
fn under_loss_and_traffic_every_route_fits_a_rule_on_any_metric() {
    let mut names: Vec<_> = Metric::ALL.iter().map(|metric| metric.definition().name).collect();
    names.retain(|name| METRICS.iter().all(|(known, _)| known != name));
    assert_eq!(names, [""; 0], "the oracle lacks these metrics");
    assert!(compare(ROUGH_GRAPHS, true).found.report("On any metric, a route was found") >= 0.97);
}

#[test]
fn every_route_fits_its_rule_and_one_is_found_where_one_exists() {
    let results = compare(GRAPHS, false);
    results.best.report("The route was the best by its objective");
    results.pairs.report("Two routes that overlap less than 40% were found");
    assert!(results.found.report("A route was found") >= 0.99);
}

#[test]
fn no_rule_makes_a_node_forward_more_than_its_allowance() {
    let row = |y: u32| (0..7).map(|x| format!("{x}.{y}")).collect::<Vec<_>>().join("-");
    let column = |x: u32| (0..7).map(|y| format!("{x}.{y}")).collect::<Vec<_>>().join("-");
    let chains: Vec<_> = (0..7).flat_map(|n| [row(n), column(n)]).collect();
    let mut sim = Network::of(&chains.join(" ")).start(1);
    sim.run(5.0);
    let mut copies_per_query = |text| {
        let counts = |sim: &Sim| {
            [Counter::RuleCopiesForwarded, Counter::RuleQueriesSent].map(|count| sim.total(count))
        };
        let (before, rule) = (counts(&sim), Rule::parse(text, &Variables::new()).unwrap());
        assert!(!sim.search_by_rule("0.0", sim.id("6.6").0, &rule).is_empty(), "{text}");
        let after = counts(&sim);
        (after[0] - before[0]) / (after[1] - before[1])
    };
    assert!(copies_per_query("MIN HOP-COUNT") < 2 * 49);
    for text in ["MAX HOP-COUNT", "ALL MAX BATTERY-LEVEL && ETX > 13"] {
        assert!(copies_per_query(text) <= 49 * u64::from(MAX_COPIES), "{text}");
    }
}
