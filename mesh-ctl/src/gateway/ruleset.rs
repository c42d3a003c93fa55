//! The contents of the gateway's nftables table, in nft's JSON form, where a name is only text.

use ipnet::IpNet;
use mesh_common::tunnel::{PORT, VXLAN_HEADER};
use mesh_proto::Family;
use serde_json::{Value, json};

use super::rules::MESH_MARK;
use crate::config::{Config, Gateway, TUNNEL};
use crate::host::MESH0;

pub const TABLE: &str = "mesh-ctl";
const COUNTER: &str = "not-tunnel";

/// What the table depends on.
#[derive(Clone, Debug, PartialEq)]
pub struct Ruleset {
    uplink: String,
    /// This node's addresses and networks, and the mesh's.
    inside: Vec<IpNet>,
    /// Sources that the outside routes back to this gateway, which keep their addresses.
    routed: Vec<IpNet>,
    nat: bool,
}

impl Ruleset {
    pub fn new(config: &Config, gateway: &Gateway) -> Self {
        let inside = [config.identity().prefixes, config.mesh_prefixes.clone()].concat();
        Self {
            uplink: gateway.uplink.clone(),
            inside: IpNet::aggregate(&inside),
            routed: gateway.source_prefixes.clone(),
            nat: gateway.nat,
        }
    }

    /// One transaction that replaces the table. Translations live in the kernel's connection
    /// table, so open flows do not notice.
    pub fn replacement(&self) -> Vec<Value> {
        let mut commands = removal();
        commands.push(json!({ "add": table() }));
        commands.extend(guard_tunnel());
        if self.nat {
            commands.extend(self.masquerade());
            commands.extend(self.keep_in_mesh());
        }
        commands
    }

    fn masquerade(&self) -> Vec<Value> {
        let leaving = is(meta("oifname"), json!(self.uplink));
        let from = |prefix: &IpNet| is(address("saddr", prefix), network(prefix));
        let from_mesh = is(meta("iifname"), json!(MESH0));
        let exempt = || self.routed.iter().map(|prefix| json!([from(prefix), { "return": null }]));
        let sources = || self.inside.iter().map(from).chain([from_mesh.clone()]);

        let translate = sources().map(|source| json!([leaving, source, { "masquerade": null }]));
        // A packet that belongs to no connection is not translated, and would show its source.
        let invalid = has(ct("state"), json!("invalid"));
        let no_leak = sources().map(|source| json!([leaving, invalid, source, { "drop": null }]));
        let mut commands = chain("translate", "nat", "postrouting", 100, exempt().chain(translate));
        commands.extend(chain("no-leak", "filter", "forward", 0, exempt().chain(no_leak)));
        commands
    }

    /// A connection that began through another gateway has that gateway's address, so it must
    /// stay in the mesh when this node's uplink works again.
    fn keep_in_mesh(&self) -> Vec<Value> {
        let set =
            |key: Value| json!({ "mangle": { "key": key, "value": { "|": [key, MESH_MARK] } } });
        let marked = is(json!({ "&": [ct("mark"), MESH_MARK] }), json!(MESH_MARK));
        let steer = || [json!([marked, is(ct("direction"), json!("original")), set(meta("mark"))])];
        let into_mesh = is(meta("oifname"), json!(MESH0));
        // The mark must not reach the mesh's own policies.
        let cleared = json!({ "&": [meta("mark"), !MESH_MARK] });
        let unmark = json!([into_mesh, { "mangle": { "key": meta("mark"), "value": cleared } }]);
        let within = self.inside.iter().map(
            |prefix| json!([is(address("daddr", prefix), network(prefix)), { "return": null }]),
        );
        let remember = json!([into_mesh, has(ct("state"), json!("new")), set(ct("mark"))]);
        let leaving = [unmark].into_iter().chain(within).chain([remember]);
        [
            chain("steer-clients", "filter", "prerouting", -140, steer()),
            chain("steer-own", "route", "output", -140, steer()),
            chain("remember", "filter", "postrouting", -140, leaving),
        ]
        .concat()
    }
}

/// The tunnel's filter sees only well-formed VXLAN, so the rest is counted here. And if another
/// program removes that filter, nothing may get past the device.
fn guard_tunnel() -> Vec<Value> {
    let port = is(json!({ "payload": { "protocol": "udp", "field": "dport" } }), json!(PORT));
    let word = |index: usize| {
        let value = u32::from_be_bytes(VXLAN_HEADER.as_chunks().0[index]);
        is(
            json!({ "payload": { "base": "th", "offset": 64 + 32 * index, "len": 32 } }),
            json!(value),
        )
    };
    let sort = [
        json!([port, word(0), word(1), { "return": null }]),
        json!([port, { "counter": COUNTER }, { "drop": null }]),
    ];
    let unfiltered = json!([is(meta("iifname"), json!(TUNNEL)), { "drop": null }]);
    [
        vec![
            json!({ "add": { "counter": { "family": "inet", "table": TABLE, "name": COUNTER } } }),
        ],
        chain("tunnel-port", "filter", "input", 0, sort),
        chain("tunnel-device", "filter", "prerouting", -300, [unfiltered]),
    ]
    .concat()
}

/// Commands that delete the table, whether or not it exists.
fn removal() -> Vec<Value> {
    vec![json!({ "add": table() }), json!({ "delete": table() })]
}

pub fn table() -> Value {
    json!({ "table": { "family": "inet", "name": TABLE } })
}

fn chain(
    name: &str,
    kind: &str,
    hook: &str,
    priority: i32,
    rules: impl IntoIterator<Item = Value>,
) -> Vec<Value> {
    let chain = json!({ "add": { "chain": {
        "family": "inet", "table": TABLE, "name": name,
        "type": kind, "hook": hook, "prio": priority, "policy": "accept",
    } } });
    let rules = rules.into_iter().map(|statements| {
        json!({ "add": { "rule": {
            "family": "inet", "table": TABLE, "chain": name, "expr": statements,
        } } })
    });
    [chain].into_iter().chain(rules).collect()
}

fn is(left: Value, right: Value) -> Value {
    json!({ "match": { "op": "==", "left": left, "right": right } })
}

fn has(left: Value, flag: Value) -> Value {
    json!({ "match": { "op": "in", "left": left, "right": flag } })
}

fn meta(key: &str) -> Value {
    json!({ "meta": { "key": key } })
}

fn ct(key: &str) -> Value {
    json!({ "ct": { "key": key } })
}

fn address(field: &str, like: &IpNet) -> Value {
    let protocol = match Family::of(like.addr()) {
        Family::Ipv4 => "ip",
        Family::Ipv6 => "ip6",
    };
    json!({ "payload": { "protocol": protocol, "field": field } })
}

fn network(prefix: &IpNet) -> Value {
    json!({ "prefix": { "addr": prefix.network(), "len": prefix.prefix_len() } })
}
