//! Why a gateway does not serve a family, with the remedy.

use mesh_proto::{Families, Family};

use crate::host::MESH0;

#[derive(Clone, Debug, PartialEq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Fault {
    Missing,
    NoCarrier,
    NoRoute,
    /// Users' packets are routed to this other interface.
    WrongWay(String),
    NoAnswer,
    Firewall,
    NoReplies,
}

impl Fault {
    fn explain(&self, uplink: &str, families: &str) -> String {
        let result = "so this node is no gateway for that";
        let check =
            "If it is meant to admit only some users, set `gateway.check_forwarding: false`";
        match self {
            Self::Missing => {
                format!(
                    "the uplink {uplink} does not exist, so this node is no gateway until it does"
                )
            }
            Self::NoCarrier => format!(
                "the uplink {uplink} is down or has no carrier, so this node is no gateway until it is back"
            ),
            Self::NoRoute => format!(
                "{uplink} has no {families} default route that users' packets can take, {result}; add one, as with pppd's `defaultroute`"
            ),
            Self::WrongWay(other) => format!(
                "users' {families} packets would leave by {other} and not by the uplink {uplink}, {result}; mend the routes or rules, or change `gateway.uplink`"
            ),
            Self::NoAnswer => format!(
                "{uplink} gets no answer to probes over {families}, {result}; check the uplink's address, and that `gateway.probe` answers pings"
            ),
            Self::Firewall => format!(
                "a firewall stops users' {families} packets, {result}; let it forward from {MESH0} to {uplink}, in fw4 by a zone and in Docker by its chain DOCKER-USER. {check}"
            ),
            Self::NoReplies => format!(
                "users' packets leave by {uplink} but no {families} replies come back to them, {result}; let the firewall forward established connections from {uplink} to {MESH0}. {check}"
            ),
        }
    }
}

/// One sentence for each different fault.
pub fn explain(faults: &Families<Option<Fault>>, uplink: &str) -> Option<String> {
    if let [Some(ipv4), Some(ipv6)] = &faults.0
        && ipv4 == ipv6
    {
        return Some(ipv4.explain(uplink, "IPv4 and IPv6"));
    }
    let each = |family: Family| Some(faults[family].as_ref()?.explain(uplink, &family.to_string()));
    Family::ALL
        .into_iter()
        .filter_map(each)
        .reduce(|first, second| format!("{first}. And {second}"))
}
