//! Policies as the config and `policy add` give them.

use std::fmt;
use std::str::FromStr;

use ipnet::IpNet;
use mesh_proto::rule::Rule;
use mesh_proto::settings::text::{self, quoted};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::checks::{Flaw, require};
use super::{Config, values};

/// The most policies on one node.
pub const MAX_POLICIES: usize = 16;
const MAX_NAME: usize = 32;

/// Binds traffic to a rule, a gateway or both.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Policy {
    pub name: String,
    #[serde(default, rename = "match")]
    pub matches: Match,
    /// Empty if it only names a gateway.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub rule: String,
    /// The address or name of the gateway for its new flows.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub gateway: Option<String>,
    #[serde(default)]
    pub fallback: Fallback,
}

/// What becomes of a policy's traffic while no route fits its rule, or its gateway does not work.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Fallback {
    #[default]
    Best,
    Reject,
}

/// A packet matches if it meets every condition that is given.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Match {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub protocol: Option<Protocol>,
    /// The source port or the destination port, so that one policy serves both directions.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub port: Option<Ports>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dscp: Option<Dscp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mark: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<Network>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub destination: Option<Network>,
}

/// An IP protocol number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Protocol(pub u8);

const PROTOCOLS: &[(&str, u8)] = &[
    ("icmp", 1),
    ("tcp", 6),
    ("udp", 17),
    ("gre", 47),
    ("esp", 50),
    ("icmpv6", 58),
    ("sctp", 132),
];

impl Protocol {
    fn has_ports(self) -> bool {
        matches!(self.0, 6 | 17)
    }
}

impl FromStr for Protocol {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let names: Vec<_> = PROTOCOLS.iter().map(|(name, _)| *name).collect();
        text.parse().or_else(|_| Ok(PROTOCOLS[text::choice(text, &names)?].1)).map(Self)
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match PROTOCOLS.iter().find(|(_, number)| *number == self.0) {
            Some((name, _)) => name.fmt(f),
            None => self.0.fmt(f),
        }
    }
}

/// A port, or a range of them with both ends included.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ports {
    pub first: u16,
    pub last: u16,
}

impl Ports {
    pub(super) const ALL: Self = Self { first: 1, last: u16::MAX };
}

impl FromStr for Ports {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        match (first.trim().parse(), last.trim().parse()) {
            (Ok(first), Ok(last)) if 0 < first && first <= last => Ok(Self { first, last }),
            _ => Err(format!("{} is not a port like 5060 or a range like 5060-5070", quoted(text))),
        }
    }
}

impl fmt::Display for Ports {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.first == self.last {
            true => self.first.fmt(f),
            false => write!(f, "{}-{}", self.first, self.last),
        }
    }
}

/// A differentiated services code point.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dscp(pub u8);

impl FromStr for Dscp {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match (text.to_ascii_lowercase().as_bytes(), text::whole(text)) {
            (b"ef", _) => Ok(Self(46)),
            ([b'c', b's', class @ b'0'..=b'7'], _) => Ok(Self((class - b'0') * 8)),
            ([b'a', b'f', class @ b'1'..=b'4', drop @ b'1'..=b'3'], _) => {
                Ok(Self((class - b'0') * 8 + (drop - b'0') * 2))
            }
            (_, Ok(number @ 0..=63)) => Ok(Self(number as u8)),
            _ => Err(format!("{} is not 0 to 63, or a name like EF, AF41 or CS1", quoted(text))),
        }
    }
}

impl fmt::Display for Dscp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A network or one address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Network(pub IpNet);

impl FromStr for Network {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        values::prefix(text).map(Self)
    }
}

impl fmt::Display for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

macro_rules! serde_as_text {
    ($($type:ty),*) => {$(
        impl Serialize for $type {
            fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
                match self.to_string().parse() {
                    Ok(number) => to.serialize_u16(number),
                    Err(_) => to.collect_str(self),
                }
            }
        }

        impl<'de> Deserialize<'de> for $type {
            fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                String::deserialize(from)?.parse().map_err(serde::de::Error::custom)
            }
        }
    )*};
}

serde_as_text!(Protocol, Ports, Dscp, Network);

pub fn check(config: &Config) -> Result<(), Flaw> {
    if let Some(name) = config.rule_variables.keys().find(|name| !Rule::is_variable_name(name)) {
        let cause = format!("{}: use a letter, then letters, digits and `_`", quoted(name));
        return Err(Flaw::new("rule_variables", cause));
    }
    let policies = &config.policies;
    require(policies.len() <= MAX_POLICIES, "policies", format!("there are over {MAX_POLICIES}"))?;
    for (index, Policy { name, matches, rule, gateway, .. }) in policies.iter().enumerate() {
        let at = |key: &str| format!("policies.{index}.{key}");
        let allowed = |c: char| c.is_alphanumeric() || "-_. ".contains(c);
        let plain = (1..=MAX_NAME).contains(&name.chars().count()) && name.chars().all(allowed);
        let cause = format!("{}: use up to {MAX_NAME} letters, digits and `-_.`", quoted(name));
        require(plain, at("name"), cause)?;
        let unique = policies[..index].iter().all(|earlier| earlier.name != *name);
        require(unique, at("name"), format!("there is already a policy named `{name}`"))?;
        let ports = matches.port.is_none() || matches.protocol.is_none_or(Protocol::has_ports);
        require(ports, at("match.port"), "ports are matched for tcp and udp only")?;
        let families = matches.source.zip(matches.destination);
        let same = families.is_none_or(|(a, b)| a.0.addr().is_ipv4() == b.0.addr().is_ipv4());
        require(same, at("match.destination"), "no packet has one IPv4 and one IPv6 address")?;
        require(matches.mark != Some(0), at("match.mark"), "0 is the mark of unmarked packets")?;
        if let Some(gateway) = gateway {
            let is_plain =
                !gateway.is_empty() && !gateway.contains(|c: char| c.is_control() || c == '/');
            let cause = format!("{} is not a node's address or name", quoted(gateway));
            require(is_plain, at("gateway"), cause)?;
            if rule.is_empty() {
                continue;
            }
        }
        require(
            !rule.is_empty(),
            format!("policies.{index}"),
            "give a `rule`, a `gateway` or both",
        )?;
        Rule::parse(rule, &config.rule_variables)
            .map_err(|e| Flaw::new(at("rule"), e.to_string()))?;
    }
    Ok(())
}
