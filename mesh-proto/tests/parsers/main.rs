//! The checks of the fuzz targets, on seeded mutations of valid inputs.

mod checks;

use mesh_proto::path::Path;
use mesh_proto::rule::{NodeFacts, Rule, Variables};
use mesh_proto::wire::{Message, RuleQuery, Stamp, Survey};
use mesh_proto::{Dbm, NodeId};
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;

const CASES: usize = 20_000;
const RULE: &str =
    "2 MIN ETT && !(MAX DELAY > 30 || LOAD >= 5.5) && (OVERLAP < 40 || SIGNAL > -70)";

/// Changes a few bytes of `valid` in each case. Both of the parser's verdicts must be common.
fn mutate(valid: &[u8], check: fn(&[u8]) -> bool) {
    assert!(check(valid));
    let mut random = Pcg64::seed_from_u64(1);
    let mut mutant = || {
        let mut bytes = valid.to_vec();
        for _ in 0..random.random_range(1..=3) {
            let place = random.random_range(0..bytes.len());
            match random.random_range(0..6) {
                0 => drop(bytes.remove(place)),
                1 => bytes.insert(place, bytes[place]),
                2 => bytes[place] = valid[random.random_range(0..valid.len())],
                3 => bytes[place] ^= 1 << random.random_range(0..8),
                _ => bytes[place] = random.random(),
            }
        }
        bytes
    };
    let accepted = (0..CASES).filter(|_| check(&mutant())).count();
    assert!((CASES / 100..CASES * 99 / 100).contains(&accepted), "{accepted} were accepted");
}

#[test]
fn damaged_control_messages_are_refused_or_sound() {
    let (rule, source) = (Rule::parse(RULE, &Variables::new()).unwrap(), [198, 18, 0, 1].into());
    let node =
        NodeFacts { battery_percent: 9.0, bytes_per_second: 1.0, capacity_bytes_per_second: 5.0 };
    let survey = Survey {
        stamp: Stamp { boot: [1; 4], sequence: 2 },
        min_signal: Dbm::new(-82.0),
        path: Path::at(NodeId(source)),
        tallies: rule.start(&node),
        rule,
    };
    let query = RuleQuery { survey, target: source, allowance: 12, insist: false };
    mutate(&Message::from(query).encode(), checks::control);
}

#[test]
fn damaged_rules_are_refused_or_sound() {
    mutate(RULE.as_bytes(), checks::rule);
}

#[test]
fn damaged_radiotap_frames_are_refused_or_sound() {
    let flags_and_signal = [0, 0, 10, 0, 0b0010_0010, 0, 0, 0, 0, -60i8 as u8];
    mutate(&[&flags_and_signal[..], &[8, 0, 0, 0], &[2; 6], &[4; 6]].concat(), checks::radiotap);
}
