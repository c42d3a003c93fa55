//! The release's config keys, as its binary and its manual give them.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::Command;

use mesh_lab::{Lab, Outcome, Value, binary, json, released};

use super::table;
use crate::operator::loner;

/// Sets each key that has no default, and each key inside a list's entries.
fn full_config() -> Value {
    let matches = json!({
        "protocol": "udp", "port": "5060-5070", "dscp": "EF", "mark": 7,
        "source": "198.18.64.0/24", "destination": "198.18.65.1",
    });
    let rule = "MIN DELAY && BATTERY-LEVEL > reserve";
    json!({
        "addresses": ["198.18.0.1", "fd18::1"],
        "mesh_prefixes": ["198.18.0.0/16", "fd18::/32"],
        "interfaces": ["eth[1-3]", { "name": "wlan*", "bitrate": "300Mbit", "monitor": "mon0" }],
        "key_file": "/nonexistent/key",
        "announce": ["198.18.64.0/24", "fd18:0:64::/64"],
        "gateway.uplink": "wan0",
        "gateway.probe": ["198.19.255.2"],
        "gateway.capacity": "20Mbit",
        "gateway.source_prefixes": ["fd19:1::/48"],
        "gateway.wired_address": "198.19.1.2",
        "battery_file": "/nonexistent/battery",
        "policies": [{ "name": "voice", "match": matches, "rule": rule, "fallback": "reject" }],
        "rule_variables": { "reserve": 20 },
        "control_group": "root",
    })
}

/// Each key of the released manual, with whether it is live and values that it is said to take:
/// its default, and all of its choices or both ends of its range.
fn documented_keys() -> Vec<(String, bool, Vec<String>)> {
    let keys = table(&released::file("docs/configuration.md"), "| Key | Values |").into_iter();
    keys.map(|(key, cells)| {
        let choices = cells[0].replace(" to ", ", ").replace(" or ", ", ");
        let choices = choices.split(", ").filter(|_| choices.contains(", "));
        let values = choices.chain([&*cells[1]]).filter(|it| !["", "address:port"].contains(it));
        (key, cells[2] == "yes", values.map(str::to_owned).collect())
    })
    .collect()
}

/// Every key's value, as `check` reads a file.
#[track_caller]
fn values(binary: &Path, file: &Path) -> Value {
    let report = Outcome::of(Command::new(binary).args(["check", "--json"]).arg(file), "");
    serde_json::from_str::<Value>(&report.success()).unwrap()["values"].take()
}

/// Whether `now` is `then`, but for fields that were added.
fn keeps(now: &Value, then: &Value) -> bool {
    match (now, then) {
        (Value::Object(_), Value::Object(then)) => then.iter().all(|(k, it)| keeps(&now[k], it)),
        (Value::Array(now), Value::Array(then)) => {
            now.len() == then.len() && now.iter().zip(then).all(|(now, then)| keeps(now, then))
        }
        _ => now == then,
    }
}

#[test]
fn every_key_is_read_as_the_release_reads_it() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut tried = BTreeSet::new();
    let mut compare = |config: &Value, key: &str| {
        fs::write(&file, config.to_string()).unwrap();
        let [then, now] = [released::binary(), binary()].map(|it| values(it, file.path()));
        assert!(keeps(&now[key], &then[key]), "{key} was {}, and is {}", then[key], now[key]);
        tried.insert(key.to_owned());
        then
    };
    for (key, _, values) in documented_keys() {
        for value in values {
            let mut config = full_config();
            config[&key] = value.into();
            compare(&config, &key);
        }
    }
    let (config, mut all) = (full_config(), Value::Null);
    for key in config.as_object().unwrap().keys() {
        all = compare(&config, key);
    }
    assert_eq!(tried, all.as_object().unwrap().keys().cloned().collect());
}

#[test]
fn every_live_key_can_still_be_set() {
    let lab = Lab::new();
    let node = loner(&lab);
    lab.outside().uplink(&node);
    node.start();
    let mut config = full_config();
    config["key_file"] = node.config()["key_file"].clone();
    for (key, _, values) in documented_keys().into_iter().filter(|(_, live, _)| *live) {
        let given = config[&key].as_str().map_or_else(|| config[&key].to_string(), str::to_owned);
        let value = values.last().unwrap_or(&given);
        if key == "policies" {
            node.ctl(&format!("set rule_variables '{}'", config["rule_variables"]));
        }
        assert_eq!(node.json(&format!("set {key} '{value}'"))["changed"], json!([key]));
        assert_eq!(node.json(&format!("get {key}"))[0]["origin"], "set");
    }
}

#[test]
fn the_shipped_configs_and_scenarios_still_open() {
    let files = |dir| fs::read_dir(released::file(dir)).unwrap().map(|it| it.unwrap().path());
    for config in files("deploy/examples") {
        // They name a key file of the machine's, which is not ours to read.
        let text = fs::read_to_string(config).unwrap().replace("/etc/mesh-ctl/", "/nonexistent/");
        let copy = tempfile::NamedTempFile::new().unwrap();
        fs::write(&copy, text).unwrap();
        let [then, now] = [released::binary(), binary()].map(|it| values(it, copy.path()));
        for key in ["addresses", "interfaces", "announce", "policies", "gateway.uplink"] {
            assert!(keeps(&now[key], &then[key]), "{key} was {}, and is {}", then[key], now[key]);
        }
    }
    for scenario in files("scenarios") {
        let mut simulate = Command::new(binary());
        simulate.args(["simulate", "--duration", "2", "--warm-up", "1"]).arg(scenario);
        Outcome::of(&mut simulate, "").success();
    }
}
