//! The contents of the gateway's nftables table.

use std::net::IpAddr;

use ipnet::IpNet;
use mesh_common::tunnel::{PORT, VXLAN_HEADER};
use serde_json::{Value, json};

use super::nft::*;
use super::{marks, sample};
use crate::config::TUNNEL;
use crate::host::MESH0;

/// Counts the datagrams for the tunnel's port that were not even VXLAN.
pub const REFUSED: &str = "not-tunnel";
/// Counts the packets of connections that have the mark [`marks::STALE`].
pub const STALE: &str = "stale";

/// What the table depends on.
#[derive(Clone, Debug, PartialEq)]
pub struct Ruleset {
    pub(super) uplink: String,
    /// This node's addresses in the mesh.
    pub(super) own: Vec<IpNet>,
    /// The uplink's addresses.
    pub(super) public: Vec<IpNet>,
    /// Those of other interfaces, which nothing may be translated to.
    pub(super) private: Vec<IpNet>,
    /// This node's addresses and networks, and the mesh's.
    pub(super) inside: Vec<IpNet>,
    /// Sources that the outside routes back to this gateway, which keep their addresses.
    pub(super) routed: Vec<IpNet>,
    /// The uplink's subnets that take addresses of the mesh.
    pub(super) shadowed: Vec<IpNet>,
    /// The sources of [`sample`]s.
    pub(super) stand_ins: Vec<IpAddr>,
    pub(super) nat: bool,
}

impl Ruleset {
    /// One transaction that replaces the table. Translations live in the kernel's connection
    /// table, so open flows do not notice.
    pub fn replacement(&self) -> Vec<Value> {
        let mut commands = ["add", "delete", "add"].map(|verb| json!({ verb: table() })).to_vec();
        commands.extend(guard_tunnel());
        commands.extend(self.clamp());
        commands.extend(sample::chains(&self.uplink, &self.stand_ins));
        let seen = json!([from_mesh(), clear_bit(meta("mark"), marks::UNSEEN)]);
        // If another program removes the tunnel's filter, nothing may get past the device.
        let unfiltered = json!([is(meta("iifname"), TUNNEL), { "drop": null }]);
        commands.extend(chain("arrive", "filter", "prerouting", -310, [seen, unfiltered]));
        // Only these track connections, which a routed mesh does without.
        if self.nat {
            commands.extend(self.masquerade());
            commands.extend(self.only_by_uplink());
            commands.extend(self.only_translated());
            commands.extend(self.keep_in_mesh());
        }
        commands
    }

    fn by_uplink(&self, way: &str) -> Value {
        is(meta(way), &*self.uplink)
    }

    /// Rules that end a chain for all but what leaves by the uplink and has to be translated.
    fn exemptions(&self) -> impl Iterator<Item = Value> {
        let elsewhere = is_not(meta("oifname"), &*self.uplink);
        [elsewhere].into_iter().chain(self.routed.iter().map(from)).map(skip)
    }

    fn sources(&self) -> impl Iterator<Item = Value> {
        self.inside.iter().map(from).chain([from_mesh()])
    }

    fn masquerade(&self) -> Vec<Value> {
        let note = set_bit(ct("mark"), marks::TRANSLATED);
        let translate = self.sources().map(|source| json!([source, note, { "masquerade": null }]));
        chain("translate", "nat", "postrouting", 100, self.exemptions().chain(translate))
    }

    /// Many servers never get "packet too big". The kernel only ever lowers the segment size.
    fn clamp(&self) -> Vec<Value> {
        let size = json!({ "tcp option": { "name": "maxseg", "field": "size" } });
        let clamp = json!({ "mangle": { "key": size, "value": { "rt": { "key": "mtu" } } } });
        let opens = has(field("tcp", "flags"), "syn");
        let rules = ["oifname", "iifname"].map(|way| json!([opens, self.by_uplink(way), clamp]));
        chain("clamp", "filter", "forward", -150, rules)
    }

    /// What the mesh sends to the outside takes no other interface, whatever the routes say. The
    /// operator's own redirections pass, and so do replies to this node's other networks.
    fn only_by_uplink(&self) -> Vec<Value> {
        let is_new = has(ct("state"), "new");
        let is_inbound = has_bit(ct("mark"), marks::INBOUND);
        let mut rules = vec![
            json!([is_new, self.by_uplink("iifname"), set_bit(ct("mark"), marks::INBOUND)]),
            skip(is_not(meta("iifname"), MESH0)),
            skip(self.by_uplink("oifname")),
        ];
        rules.extend(self.inside.iter().map(to).map(skip));
        rules.extend([
            json!([is_inbound, { "drop": null }]),
            skip(is(ct("direction"), "reply")),
            skip(has(ct("status"), "dnat")),
            json!([{ "drop": null }]),
        ]);
        chain("only-uplink", "filter", "forward", 0, rules)
    }

    /// Looks at packets after their translation. The kernel translates only connections that it
    /// sees begin on the uplink, and with no address there it borrows another interface's.
    fn only_translated(&self) -> Vec<Value> {
        let refusal = [
            json!([set_bit(ct("mark"), marks::STALE), { "counter": STALE }]),
            json!([{ "drop": null }]),
        ];
        let untranslated = json!({ "goto": { "target": "untranslated" } });
        let refuse = |what: Value| json!([what, untranslated]);
        let mut rules = Vec::from_iter(self.exemptions());
        rules.extend(self.public.iter().map(from).map(skip));
        rules.push(skip(is(ct("direction"), "reply")));
        rules.extend(self.own.iter().map(from).map(refuse));
        // The uplink may have got an address inside the mesh's networks while the daemon was away.
        rules.push(skip(is(meta("iif"), 0)));
        let is_ours = has_bit(ct("mark"), marks::TRANSLATED);
        rules.extend(self.private.iter().map(|it| json!([is_ours, from(it), untranslated])));
        rules.push(skip(has(ct("status"), "snat")));
        rules.extend(self.sources().map(refuse));
        let check = chain("no-leak", "filter", "postrouting", 110, rules);
        [vec![counter(STALE)], subchain("untranslated", refusal), check].concat()
    }

    /// A connection that began through another gateway, in either direction, has that gateway's
    /// address, and so must stay in the mesh. So must replies to an address that the uplink's
    /// subnet takes too.
    fn keep_in_mesh(&self) -> Vec<Value> {
        let steer = json!([has_bit(ct("mark"), marks::MESH), set_bit(meta("mark"), marks::MESH)]);
        let (is_new, remember) = (has(ct("state"), "new"), set_bit(ct("mark"), marks::MESH));

        let mut began = Vec::from_iter(self.shadowed.iter().map(|it| json!([from(it), remember])));
        began.extend(self.inside.iter().map(from).map(skip));
        began.extend(self.inside.iter().map(|prefix| json!([to(prefix), remember])));
        let arriving = [
            json!([from_mesh(), is_new, { "goto": { "target": "from-mesh" } }]),
            skip(from_mesh()),
            steer.clone(),
        ];

        // The mark must not reach the mesh's own policies.
        let unmark = json!([clear_bit(meta("mark"), marks::MESH)]);
        let mut leaving = vec![skip(is_not(meta("oifname"), MESH0)), unmark];
        leaving.extend(self.inside.iter().map(to).map(skip));
        leaving.push(json!([is_new, remember]));
        [
            subchain("from-mesh", began),
            chain("steer-clients", "filter", "prerouting", -140, arriving),
            chain("steer-own", "route", "output", -140, [steer]),
            chain("remember", "filter", "postrouting", -140, leaving),
        ]
        .concat()
    }
}

fn skip(what: Value) -> Value {
    json!([what, { "return": null }])
}

fn from_mesh() -> Value {
    is(meta("iifname"), MESH0)
}

/// The tunnel's filter sees only well-formed VXLAN, so the rest is counted here.
fn guard_tunnel() -> Vec<Value> {
    let port = is(field("udp", "dport"), PORT);
    let word = |index: usize| {
        is(word_at(8 + 4 * index), u32::from_be_bytes(VXLAN_HEADER.as_chunks().0[index]))
    };
    let sort = [
        json!([port, word(0), word(1), { "return": null }]),
        json!([port, { "counter": REFUSED }, { "drop": null }]),
    ];
    [vec![counter(REFUSED)], chain("tunnel-port", "filter", "input", 0, sort)].concat()
}
