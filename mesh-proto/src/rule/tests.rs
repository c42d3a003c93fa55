use std::time::Duration;

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;

use super::parse::MAX_LENGTH;
use super::program::{Compare, Program, Step};
use super::*;
use crate::{Dbm, Ett, NodeId};

fn rule(text: &str) -> Rule {
    Rule::parse(text, &[("max_delay".to_owned(), 30.0)].into()).unwrap_or_else(|e| panic!("{e}"))
}

fn error(text: &str) -> RuleError {
    Rule::parse(text, &[("max_delay".to_owned(), 30.0)].into()).unwrap_err()
}

/// A link's delay in ms, and the battery of the node that it leads to.
type Hop = (u64, u8);

/// The tallies of a route from a source on mains.
fn tallies(rule: &Rule, hops: &[Hop]) -> Tallies {
    let node = |battery: u8| NodeFacts {
        battery_percent: battery.into(),
        bytes_per_second: 1e6,
        capacity_bytes_per_second: 4e6,
    };
    let mut route = rule.start(&node(100));
    for &(delay, battery) in hops {
        let delay = Duration::from_millis(delay);
        let link = LinkFacts {
            ett: Ett(1000),
            etx: 1.5,
            delay,
            stability: 0.5,
            signal: Dbm::UNKNOWN,
            shunned: false,
        };
        rule.extend(&mut route, &link, &node(battery));
    }
    route
}

fn nodes(numbers: &[u8]) -> Vec<NodeId> {
    numbers.iter().map(|n| NodeId([198, 18, 0, *n].into())).collect()
}

#[test]
fn the_published_rules_are_read_as_written() {
    for text in [
        "MIN HOP-COUNT",
        "MIN DELAY && BANDWIDTH-USED < 2",
        "BATTERY-LEVEL > 50 && DELAY < 30 && HOP-COUNT < 10",
        "2 MIN HOP-COUNT && OVERLAP < 40",
    ] {
        assert_eq!(rule(text).to_string(), text);
    }
}

#[test]
fn spelling_units_and_variables_do_not_change_a_rule() {
    let plain = rule("ANY MIN HOP-COUNT && DELAY < 30 && LOAD >= 5");
    assert_eq!(rule("any min hop_count&&Delay<30ms&&load>=5 %"), plain);
    assert_eq!(rule(" ANY (MIN HOP_COUNT) && !(DELAY >= MAX_DELAY || LOAD < 5.0)\n"), plain);
}

#[test]
fn a_mistake_is_marked_and_gets_a_suggestion() {
    let shown =
        "bad rule at column 5: `DELY` is not a metric; did you mean DELAY?\n  MIN DELY\n      ^^^^";
    assert_eq!(error("MIN DELY").to_string(), shown);
    let cases = [
        ("", 1, "expected a term"),
        ("MIN HOPS", 5, "HOP-COUNT?"),
        ("battery > 50", 1, "BATTERY-LEVEL?"),
        ("MIN DELAY and ETX < 3", 11, "write `&&`"),
        ("ETX == 3", 5, "compare with"),
        ("DELAY", 6, "MIN or MAX before DELAY"),
        ("(DELAY < 3", 11, "`)`"),
        ("DELAY < 3s", 10, "is in ms"),
        ("DELAY < 1,5", 10, "with a point"),
        ("DELAY < maxdelay", 9, "`max_delay`?"),
        ("0 MIN ETT", 1, "1 to 8 routes"),
        ("!MIN ETT", 2, "swap MIN and MAX"),
        ("MIN OVERLAP", 5, "only a limit"),
        ("ETT < 99999999999999999999", 7, "too large"),
    ];
    for (text, column, words) in cases {
        let error = error(text);
        assert!(error.column == column && error.cause.contains(words), "{error}");
    }
}

#[test]
fn limits_hold_for_text() {
    let nested = |depth| format!("{}ETX < 2{}", "(".repeat(depth), ")".repeat(depth));
    let terms = |count| vec!["ETX < 2"; count].join("||");
    assert_eq!(rule(&nested(8)), rule("ETX < 2"));
    assert!(error(&nested(9)).cause.contains("8 deep"));
    assert_eq!(rule(&terms(24)).constraints().count(), 24);
    assert!(error(&terms(25)).cause.contains("24 terms"));
    assert!(error(&"é".repeat(MAX_LENGTH)).cause.contains("1024 bytes"));
}

#[test]
fn limits_hold_on_the_wire() {
    let received = |quantity, condition| {
        let sent = Program { quantity, objectives: Vec::new(), condition };
        postcard::from_bytes::<Rule>(&postcard::to_stdvec(&sent).unwrap()).is_ok()
    };
    let term = Step::Overlap(Compare::Less, 1);
    let wide = |terms: usize| [vec![term; terms], vec![Step::And; terms - 1]].concat();
    let deep = |depth| [vec![term], [term, Step::Or, term, Step::And].repeat(depth)].concat();
    assert!(received(Quantity::All, wide(24)) && !received(Quantity::All, wide(25)));
    assert!(received(Quantity::All, deep(8)) && !received(Quantity::All, deep(9)));
    assert!(received(Quantity::Count(8), wide(1)) && !received(Quantity::Count(9), wide(1)));
    assert!(!received(Quantity::All, vec![term, Step::And]));
    assert!(!received(Quantity::All, vec![term, term]));
    assert!(!received(Quantity::All, vec![Step::Overlap(Compare::Less, i64::MIN)]));
}

#[test]
fn each_metric_folds_in_its_own_way() {
    let rule = rule(
        "MIN DELAY && MIN ETX && MIN LOAD && MAX STABILITY && MAX SIGNAL && BANDWIDTH-USED < 2 \
         && MIN BATTERY-LEVEL > 5",
    );
    let report = rule.report(&tallies(&rule, &[(3, 10), (4, 70)]));
    let expected = [
        ("bandwidth_used", Some(1.0)),
        ("battery_level", Some(60.0)),
        ("delay_ms", Some(7.0)),
        ("etx", Some(3.0)),
        ("load", Some(25.0)),
        ("min_battery_level", Some(10.0)),
        ("signal_dbm", None),
        ("stability", Some(0.5)),
    ];
    assert_eq!(report, expected.map(|(field, value)| (field.to_owned(), value)).into());
}

#[test]
fn a_relay_drops_what_cannot_fit_and_what_is_dominated() {
    let rule = rule("MIN HOP-COUNT && DELAY < 30");
    let mut frontier = Frontier::default();
    let mut admit = |hops: &[Hop]| frontier.admit(&rule, &tallies(&rule, hops), &nodes(&[1, 2]), 9);
    assert!(!admit(&[(30, 100)]));
    assert!(admit(&[(25, 100)]));
    assert!(admit(&[(1, 100), (1, 100)]), "longer, but it leaves more of the delay");
    assert!(!admit(&[(2, 100), (1, 100)]));
}

#[test]
fn a_relay_never_exceeds_its_allowance() {
    let (rule, mut frontier) = (rule("MIN DELAY"), Frontier::default());
    let mut admit =
        |delay| frontier.admit(&rule, &tallies(&rule, &[(delay, 9)]), &nodes(&[1]), 255);
    assert_eq!((1..100).rev().filter(|delay| admit(*delay)).count(), usize::from(MAX_COPIES));
}

impl Candidate for (Vec<NodeId>, Tallies) {
    fn nodes(&self) -> &[NodeId] {
        &self.0
    }

    fn tallies(&self) -> &Tallies {
        &self.1
    }
}

#[test]
fn a_best_route_that_overlaps_all_others_gives_way_to_a_pair() {
    let paths: [&[u8]; 3] = [&[1, 2, 3, 4], &[1, 2, 5, 6, 4], &[1, 7, 8, 9, 3, 4]];
    let chosen = |text| {
        let rule = rule(text);
        let routes = paths.map(|path| (nodes(path), tallies(&rule, &vec![(1, 1); path.len() - 1])));
        rule.select(&routes).iter().map(|route| route.0.len() - 1).collect::<Vec<_>>()
    };
    assert_eq!(chosen("2 MIN HOP-COUNT && OVERLAP < 40"), [3, 4]);
    assert_eq!(chosen("2 MIN HOP-COUNT && OVERLAP < 30"), [4, 5]);
    assert_eq!(chosen("ALL MAX HOP-COUNT"), [5, 4, 3]);
    assert_eq!(chosen("MIN HOP-COUNT && OVERLAP > 90"), [3]);
}

/// A condition as text, and its truth for `hops` as worked out here.
fn condition(hops: Vec<Hop>) -> impl Strategy<Value = (String, bool)> + use<> {
    let delays = || hops.iter().map(|hop| hop.0 as f64);
    let batteries = || hops.iter().map(|hop| f64::from(hop.1)).chain([100.0]);
    let values = vec![
        ("HOP-COUNT", hops.len() as f64),
        ("DELAY", delays().sum()),
        ("MAX DELAY", delays().fold(0.0, f64::max)),
        ("MIN BATTERY-LEVEL", batteries().fold(100.0, f64::min)),
        ("BATTERY-LEVEL", batteries().sum::<f64>() / batteries().count() as f64),
    ];
    let term = (select(values), 0..4usize, -2..=2).prop_map(|((name, value), sign, offset)| {
        let limit = value.round() + f64::from(offset);
        let truths = [value < limit, value <= limit, value > limit, value >= limit];
        (format!("{name} {} {limit}", ["<", "<=", ">", ">="][sign]), truths[sign])
    });
    term.prop_recursive(2, 9, 3, |inner| {
        (inner.clone(), inner.clone(), inner, 0..4).prop_map(|(a, b, c, form)| match form {
            0 => (format!("({} || {} && {})", a.0, b.0, c.0), a.1 || b.1 && c.1),
            1 => (format!("(!{} && {} || {})", a.0, b.0, c.0), !a.1 && b.1 || c.1),
            2 => (format!("!({} && {})", a.0, b.0), !(a.1 && b.1)),
            _ => (format!("!({} || {})", a.0, b.0), !(a.1 || b.1)),
        })
    })
}

fn route_and_condition() -> impl Strategy<Value = (Vec<Hop>, (String, bool))> {
    prop::collection::vec((0..50u64, 0..=100u8), 1..=32)
        .prop_flat_map(|hops| (Just(hops.clone()), condition(hops)))
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_compiled_rule_means_what_its_text_says((hops, (text, truth)) in route_and_condition()) {
        let rule = rule(&text);
        prop_assert_eq!(rule.fits(&tallies(&rule, &hops)), truth);
    }

    #[test]
    fn no_start_of_a_route_that_fits_is_pruned((hops, (text, truth)) in route_and_condition()) {
        let rule = rule(&if truth { text } else { format!("!{text}") });
        for links in 1..hops.len() {
            let start = tallies(&rule, &hops[..links]);
            prop_assert!(rule.is_sound(&start, links) && rule.can_fit(&start));
        }
    }

    #[test]
    fn a_rule_survives_printing_and_the_wire((hops, (text, truth)) in route_and_condition()) {
        let sent = rule(&format!("3 MAX SIGNAL && {text}"));
        let received: Rule = postcard::from_bytes(&postcard::to_stdvec(&sent).unwrap()).unwrap();
        prop_assert_eq!(&received, &sent);
        let reread = rule(&sent.to_string());
        prop_assert_eq!(reread.to_string(), sent.to_string());
        prop_assert_eq!(reread.fits(&tallies(&reread, &hops)), truth);
    }

    #[test]
    fn any_text_is_read_or_has_its_mistake_marked(
        words in prop::collection::vec(prop_oneof![
            8 => select(&["MIN ", "MAX ", "ETT", "OVERLAP", "<", ">=", "4", "-.5", "&&", "||", "!",
                "(", ")", " ", "ALL ", "ETX<2"][..]).prop_map(String::from),
            1 => any::<char>().prop_map(String::from),
        ], 0..12)
    ) {
        let text = words.concat();
        match Rule::parse(&text, &Variables::new()) {
            Ok(read) => prop_assert_eq!(rule(&read.to_string()).to_string(), read.to_string()),
            Err(error) => {
                prop_assert!(error.column <= text.chars().count() + 1);
                prop_assert!(!error.to_string().contains(|c: char| c.is_control() && c != '\n'));
            }
        }
    }
}
