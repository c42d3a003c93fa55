//! Searches under random rules, against a search of every path.
//!
//! The oracle shares no code with the rule engine: it knows the true values of the links and
//! nodes that it made up, and evaluates the rule as the tree from which it wrote the text.

use std::collections::BTreeMap;
use std::time::Duration;

use mesh_proto::event::Counter;
use mesh_proto::rule::{MAX_COPIES, Rule, Variables};
use mesh_sim::{Link, Network, Sim};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg as Random;

const GRAPHS: u64 = 150;
const RULES_PER_GRAPH: usize = 10;

/// Nodes are numbers, and a path is a list of them.
struct Graph {
    batteries: Vec<f64>,
    /// By its ends, the lower first: a link's rate in Mbit/s and its delay in ms.
    links: BTreeMap<(usize, usize), (u32, u64)>,
}

/// A metric's name, and the step between its true values. Limits lie between two steps, further
/// from the lower one, since a measured delay includes the time to send the echo.
const METRICS: [(&str, f64); 5] =
    [("HOP-COUNT", 1.0), ("ETX", 1.0), ("ETT", 12.0), ("DELAY", 5.0), ("BATTERY-LEVEL", 1.0)];

impl Graph {
    fn random(random: &mut Random) -> Self {
        let (nodes, density) = (random.random_range(4..=12), random.random_range(0.05..0.35));
        let mut links = BTreeMap::new();
        for high in 1..nodes {
            let parent = random.random_range(0..high);
            for low in 0..high {
                if low == parent || random.random_bool(density) {
                    let mbit = *[100, 200, 250, 500, 1000].choose(random).unwrap();
                    links.insert((low, high), (mbit, 5 * random.random_range(0..4)));
                }
            }
        }
        Self { batteries: (0..nodes).map(|_| random.random_range(1..=100).into()).collect(), links }
    }

    fn start(&self, seed: u64) -> Sim {
        let mut network = Network::default();
        for (&(a, b), &(mbit, delay)) in &self.links {
            let link = Link::new(&a.to_string(), &b.to_string()).mbit(mbit);
            network = network.link(link.both_ways(|way| way.delay = Duration::from_millis(delay)));
        }
        let mut sim = network.start(seed);
        for (number, battery) in self.batteries.iter().enumerate() {
            sim.with_node(&number.to_string(), |node, _| node.set_battery(*battery));
        }
        sim.run(8.0);
        sim
    }

    fn link(&self, a: usize, b: usize) -> Option<&(u32, u64)> {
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
        let samples: Vec<f64> = match metric {
            "BATTERY-LEVEL" => path.iter().map(|node| self.batteries[*node]).collect(),
            "ETT" => links.map(|link| 12_000.0 / f64::from(link.0)).collect(),
            "DELAY" => links.map(|link| link.1 as f64).collect(),
            _ => links.map(|_| 1.0).collect(),
        };
        match (over, metric) {
            ("MIN", _) => samples.into_iter().fold(f64::MAX, f64::min),
            ("MAX", _) => samples.into_iter().fold(f64::MIN, f64::max),
            (_, "BATTERY-LEVEL") => samples.iter().sum::<f64>() / samples.len() as f64,
            _ => samples.iter().sum(),
        }
    }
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
        let (metric, step) = *METRICS.choose(random).unwrap();
        let over = *["", "", "", "MIN", "MAX"].choose(random).unwrap();
        let steps = (graph.value(paths.choose(random).unwrap(), over, metric) / step).floor();
        let value = ((steps + [-0.1, 0.9].choose(random).unwrap()) * step * 10.0).round() / 10.0;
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

    fn holds(&self, graph: &Graph, path: &[usize]) -> bool {
        match self {
            Self::Limit { over, metric, sign, value } => {
                let order = graph.value(path, over, metric).total_cmp(value);
                sign.contains(if order.is_eq() {
                    '='
                } else if order.is_lt() {
                    '<'
                } else {
                    '>'
                })
            }
            Self::Not(inner) => !inner.holds(graph, path),
            Self::Both(pair) => pair.iter().all(|tree| tree.holds(graph, path)),
            Self::Either(pair) => pair.iter().any(|tree| tree.holds(graph, path)),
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

fn try_a_rule(random: &mut Random, graph: &Graph, sim: &mut Sim, results: &mut Results) {
    let ends = rand::seq::index::sample(random, graph.batteries.len(), 2).into_vec();
    let paths = graph.paths(&ends[..1], ends[1]);
    let terms = random.random_range(1..=4);
    let tree = Tree::random(random, terms, graph, &paths);
    let (aim, sign) = *[("MIN", 1.0), ("MAX", -1.0)].choose(random).unwrap();
    let (metric, step) = *METRICS.choose(random).unwrap();
    let quantity = *["", "", "", "ANY", "ALL", "3", "2 OVERLAP < 40 &&"].choose(random).unwrap();
    let text = format!("{quantity} {aim} {metric} && {}", tree.text());

    let (rule, to) = (Rule::parse(&text, &Variables::new()).unwrap(), ends[1].to_string());
    let routes = sim.search_by_rule(&ends[0].to_string(), sim.id(&to).0, &rule);
    let numbers = |path| sim.spell(path).split('-').map(|name| name.parse().unwrap()).collect();
    let routes: Vec<Vec<usize>> = routes.iter().map(|route| numbers(&route.path)).collect();
    let fitting: Vec<_> = paths.iter().filter(|path| tree.holds(graph, path)).collect();
    assert!(routes.iter().all(|route| fitting.contains(&route)), "{text}: {routes:?}");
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
    if let Some(first) = routes.first().filter(|_| quantity.is_empty()) {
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

#[test]
fn every_route_fits_its_rule_and_one_is_found_where_one_exists() {
    let graphs = std::env::var("RULE_GRAPHS").map_or(GRAPHS, |count| count.parse().unwrap());
    let mut results = Results::default();
    for seed in 0..graphs {
        let mut random = Random::seed_from_u64(seed);
        let graph = Graph::random(&mut random);
        let mut sim = graph.start(seed);
        (0..RULES_PER_GRAPH).for_each(|_| try_a_rule(&mut random, &graph, &mut sim, &mut results));
    }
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
