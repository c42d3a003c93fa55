//! `mesh-ctl simulate`, as an operator runs it.

use std::fs;
use std::process::{Command, Output};

use mesh_lab::{Value, binary, workspace};

fn simulate(flags: &str) -> Output {
    let mut command = Command::new(binary());
    command.arg("simulate").arg(workspace().join("scenarios/relay-failure.yaml"));
    command.args(["--duration", "40"]).args(flags.split_whitespace()).output().unwrap()
}

fn figures(flags: &str) -> Value {
    serde_json::from_slice(&simulate(&format!("--json {flags}")).stdout).unwrap()
}

#[test]
fn seed_and_settings_decide_the_figures() {
    let plain = figures("--seed 3");
    assert_eq!((&plain["nodes"], &plain["reachable_share"]), (&5.into(), &1.0.into()));
    assert_eq!(plain, figures("--seed 3"));
    assert_ne!(plain, figures("--seed 4"));
    let hellos = |figures: &Value| figures["counters"]["hellos_sent"].as_f64().unwrap();
    assert!(hellos(&figures("--set links.hello_interval=250ms")) > 3.0 * hellos(&plain));
}

#[test]
fn failing_the_only_gateway_half_way_through_the_measurement_halves_the_reach() {
    assert_eq!(figures("--fail school@30")["reachable_share"], 0.5);
    assert_eq!(figures("--cut tower,school --cut mill,school")["reachable_share"], 0.0);
}

#[test]
fn it_prints_a_table_and_draws_plots() {
    let plots = tempfile::tempdir().unwrap();
    let output = simulate(&format!("--plot {}", plots.path().display()));
    assert!(String::from_utf8_lossy(&output.stdout).contains("Within 5% of the least cost"));
    for plot in ["routes.svg", "repairs.svg"] {
        assert!(fs::read_to_string(plots.path().join(plot)).unwrap().contains("Relay failure"));
    }
}

#[test]
fn a_mistake_is_named_with_its_remedy() {
    let cases = [
        ("--fail towr", 1, "tower"),
        ("--cut house,school", 1, "no link joins"),
        ("--set ranking.detr=off", 1, "ranking.deter"),
        ("--warm-up 40", 1, "warm-up"),
        ("--set car.k", 2, "KEY=VALUE"),
    ];
    for (flags, status, remedy) in cases {
        let output = simulate(flags);
        assert_eq!(output.status.code(), Some(status), "{flags}");
        assert!(String::from_utf8_lossy(&output.stderr).contains(remedy), "{flags}");
    }
}
