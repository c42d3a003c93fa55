//! What programs read: JSON fields, the control socket's answers, and metrics.
//!
//! Each test notes what a released node says, upgrades it, and waits until it says all that again.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use mesh_lab::{
    Lab, Node, Outcome, PATIENCE, Value, json, released, wait_until, wait_within, workspace,
};

use super::command_line::released_commands;
use super::table;

type Facts = BTreeSet<String>;

/// Runs `observe` on a source and its gateway, which have something in every table.
fn holds_after_an_upgrade(observe: impl Fn(&Node, &Node) -> Facts) {
    let lab = Lab::new();
    let [s, g] = lab.nodes(["s", "g"]);
    let link = lab.link(&s, &g);
    lab.outside().uplink(&g);
    s.append("policies", json!({ "name": "p", "match": { "port": 7 }, "rule": "MIN DELAY" }));
    [&s, &g].into_iter().for_each(Node::use_released);
    lab.start();
    let server = &lab.outside().server;
    s.wait_reaches(server);
    let streams = [s.stream(server), s.stream(&g).port(7)].map(|it| it.per_second(100).start());
    streams.iter().for_each(|stream| stream.wait_for_run(20));
    let look = || {
        wait_until("s has a ranking and a gateway", || {
            g.try_ctl(&format!("route get {s}"));
            !s.rows("ranking").is_empty() && !s.rows("gateways").is_empty()
        });
        link.report_signal(-60.0);
        observe(&s, &g)
    };

    let then = look();
    [&s, &g].into_iter().for_each(Node::upgrade);
    s.wait_for_links();
    let mut lost = then.clone();
    wait_within(PATIENCE, || {
        lost = &lost - &look();
        lost.is_empty().then_some(())
    });
    assert!(lost.is_empty() && then.len() > 50, "of {}, these are lost: {lost:#?}", then.len());
}

/// Adds the path of each field of `value`, and its type unless it is null.
fn add_shape(facts: &mut Facts, path: &str, value: &Value) {
    facts.insert(path.to_owned());
    let kind = match value {
        Value::Null => return,
        Value::Bool(_) => "boolean",
        Value::Number(_) => "number",
        Value::String(_) => "string",
        Value::Array(items) => {
            items.iter().for_each(|item| add_shape(facts, &format!("{path}[]"), item));
            "list"
        }
        Value::Object(fields) => {
            fields.iter().for_each(|(name, it)| add_shape(facts, &format!("{path}.{name}"), it));
            "object"
        }
    };
    facts.insert(format!("{path}: {kind}"));
}

/// Each released command that takes `--json`, with the arguments that it needs.
fn json_commands(s: &Node, g: &Node) -> Vec<String> {
    let commands = released_commands().into_iter().filter(|(_, help)| help.contains("  --json"));
    let scenario = released::file("scenarios/relay-failure.yaml");
    let complete = |(command, _): (String, String)| match command.as_str() {
        "check" => format!("check {}", s.file("config.yaml").display()),
        "events" => "events --recent".into(),
        "get" => "get car".into(),
        "route get" => format!("route get {g} --rule 'MIN DELAY && MAX BATTERY-LEVEL'"),
        "set" => "set car.k 3".into(),
        "simulate" => format!("simulate {} --duration 8 --warm-up 4", scenario.display()),
        "trace" => format!("trace {g}"),
        _ => command,
    };
    commands.map(complete).collect()
}

#[test]
fn every_json_field_is_there_and_the_released_commands_can_read_it() {
    holds_after_an_upgrade(|s, g| {
        let mut facts = Facts::new();
        for line in json_commands(s, g) {
            let mut released = s.command(released::binary());
            released.args(s.ctl_command(&format!("{line} --json")).get_args());
            let outcomes = [s.try_ctl(&format!("{line} --json")), Outcome::of(&mut released, "")];
            for (client, outcome) in ["", "the released "].iter().zip(outcomes) {
                for value in serde_json::Deserializer::from_str(&outcome.stdout).into_iter() {
                    add_shape(&mut facts, &format!("{client}`{line}`"), &value.unwrap());
                }
            }
        }
        facts
    });
}

fn ask(node: &Node, mut request: Value) -> Value {
    request["version"] = 1.into();
    let mut socket = UnixStream::connect(node.socket()).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    writeln!(socket, "{request}").unwrap();
    serde_json::from_str(&BufReader::new(socket).lines().next().unwrap().unwrap()).unwrap()
}

#[test]
fn every_socket_request_gets_its_answer() {
    let commands = std::cell::OnceCell::new();
    holds_after_an_upgrade(|s, g| {
        let refusal = ask(s, json!({ "command": "teleport" }));
        // The released daemon, which is asked first, lists the commands that it knows.
        let commands: &Vec<_> = commands.get_or_init(|| {
            let quoted = refusal["error"]["message"].as_str().unwrap().split('`');
            quoted.skip(3).step_by(2).map(str::to_owned).collect()
        });
        let mut facts = Facts::from([refusal["error"]["code"].to_string()]);
        for command in commands {
            // Each takes the fields that it knows.
            let request = json!({
                "command": command, "limit": 5, "address": g.address, "rule": "MIN HOP-COUNT",
                "path": [s.address, g.address], "name": "added", "first": true,
                "policy": { "name": "added", "match": { "port": 9 }, "rule": "MIN ETT" },
                "interface": "air0", "neighbor": g.address,
                "signal_dbm": -60, "busy": 0.1, "bitrate_mbit": 54, "key": "car.k", "value": "3",
            });
            let reply = ask(s, request);
            assert!(reply.get("result").is_some(), "{command}: {reply}");
            add_shape(&mut facts, command, &reply);
        }
        facts
    });
}

/// A page's types, and its series without the labels' values that depend on the lab.
fn series(page: &str) -> impl Iterator<Item = String> {
    let of_the_lab = |label: &str| ["mac=", "version="].iter().any(|name| label.starts_with(name));
    page.lines().filter(|line| !line.starts_with("# HELP")).map(move |line| {
        let Some((series, _)) = line.split_once('}') else { return line.to_owned() };
        let parts = series.split(['{', ',']);
        let parts =
            parts.filter_map(|it| it.split('"').next().filter(|_| of_the_lab(it)).or(Some(it)));
        parts.collect::<Vec<_>>().join(" ")
    })
}

#[test]
fn every_series_is_still_served() {
    holds_after_an_upgrade(|s, g| {
        [s, g].iter().flat_map(|node| series(&node.metrics()).collect::<Vec<_>>()).collect()
    });
}

/// A lab has no radios, and so not every metric. A unit test holds the manual to the code.
#[test]
fn every_metric_keeps_its_name_type_and_labels() {
    const PAGE: &str = "docs/metrics.md";
    let [then, now] =
        [released::file(PAGE), workspace().join(PAGE)].map(|page| table(&page, "| Metric |"));
    for (name, cells) in then {
        assert_eq!(now.get(&name).map(|cells| &cells[..2]), Some(&cells[..2]), "{name}");
    }
}
