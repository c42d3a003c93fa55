//! Pieces of nft's JSON form, where a name is only text.

use ipnet::IpNet;
use mesh_proto::Family;
use serde_json::{Value, json};

pub const TABLE: &str = "mesh-ctl";

pub fn table() -> Value {
    json!({ "table": { "family": "inet", "name": TABLE } })
}

pub fn counter(name: &str) -> Value {
    json!({ "add": { "counter": { "family": "inet", "table": TABLE, "name": name } } })
}

/// A chain of some `kind` on a hook.
pub fn chain(
    name: &str,
    kind: &str,
    hook: &str,
    priority: i32,
    rules: impl IntoIterator<Item = Value>,
) -> Vec<Value> {
    let mut commands = subchain(name, rules);
    let head = &mut commands[0]["add"]["chain"];
    (head["type"], head["hook"]) = (json!(kind), json!(hook));
    (head["prio"], head["policy"]) = (json!(priority), json!("accept"));
    commands
}

/// A chain that is only jumped to.
pub fn subchain(name: &str, rules: impl IntoIterator<Item = Value>) -> Vec<Value> {
    let chain = json!({ "add": { "chain": { "family": "inet", "table": TABLE, "name": name } } });
    let rules = rules.into_iter().map(|statements| {
        json!({ "add": { "rule": {
            "family": "inet", "table": TABLE, "chain": name, "expr": statements,
        } } })
    });
    [chain].into_iter().chain(rules).collect()
}

pub fn is(left: Value, right: impl Into<Value>) -> Value {
    json!({ "match": { "op": "==", "left": left, "right": right.into() } })
}

pub fn is_not(left: Value, right: impl Into<Value>) -> Value {
    json!({ "match": { "op": "!=", "left": left, "right": right.into() } })
}

pub fn has(left: Value, flag: &str) -> Value {
    json!({ "match": { "op": "in", "left": left, "right": flag } })
}

pub fn has_bit(key: Value, bit: u32) -> Value {
    is(json!({ "&": [key, bit] }), bit)
}

pub fn set_bit(key: Value, bit: u32) -> Value {
    json!({ "mangle": { "key": key, "value": { "|": [key, bit] } } })
}

pub fn clear_bit(key: Value, bit: u32) -> Value {
    json!({ "mangle": { "key": key, "value": { "&": [key, !bit] } } })
}

pub fn meta(key: &str) -> Value {
    json!({ "meta": { "key": key } })
}

pub fn ct(key: &str) -> Value {
    json!({ "ct": { "key": key } })
}

pub fn field(protocol: &str, field: &str) -> Value {
    json!({ "payload": { "protocol": protocol, "field": field } })
}

/// The four bytes at this offset from the start of the transport header.
pub fn word_at(offset: usize) -> Value {
    json!({ "payload": { "base": "th", "offset": 8 * offset, "len": 32 } })
}

pub fn from(prefix: &IpNet) -> Value {
    within("saddr", prefix)
}

pub fn to(prefix: &IpNet) -> Value {
    within("daddr", prefix)
}

fn within(address: &str, prefix: &IpNet) -> Value {
    let protocol = match Family::of(prefix.addr()) {
        Family::Ipv4 => "ip",
        Family::Ipv6 => "ip6",
    };
    let network = json!({ "prefix": { "addr": prefix.network(), "len": prefix.prefix_len() } });
    is(field(protocol, address), network)
}
