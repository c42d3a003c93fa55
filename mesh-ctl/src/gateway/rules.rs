//! Routing rules that send a gateway's own traffic, and its clients', to the other gateways.
//!
//! They stand just before the kernel's rule for the main table, so an operator's rules come first,
//! and no route of the operator's is touched.

use std::io::ErrorKind;
use std::net::IpAddr;

use anyhow::{Context, Result};
use futures_util::TryStreamExt;
use ipnet::IpNet;
use mesh_proto::{Detour, Family};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::route::{RouteAttribute, RouteHeader};
use netlink_packet_route::rule::{RuleAction, RuleAttribute, RuleMessage};
use rtnetlink::{Handle, IpVersion};

use crate::host::{self, MESH0, ROUTE_PROTOCOL, os_error};

/// The routing table whose only routes are the defaults into the mesh.
const MESH_TABLE: u32 = 5212;
const MAIN_TABLE: u32 = RouteHeader::RT_TABLE_MAIN as u32;
/// The bit, in connection and packet marks, of a connection that leaves by another gateway.
pub const MESH_MARK: u32 = 1 << 26;

/// One of our rules, in order of precedence.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Rule {
    /// What other nodes sent here never goes back into the mesh, where it could loop.
    FromMesh,
    /// These sources stay on the uplink. Its own addresses do, and so the probes and the tunnel.
    Stay(IpNet),
    /// Only default routes are overridden.
    SpecificRoutes,
    Leave(IpNet),
    Marked,
    Everything,
}

impl Rule {
    fn message(self, family: Family) -> RuleMessage {
        use RuleAttribute::*;
        let mut message = RuleMessage::default();
        message.header.family = address_family(family);
        message.header.action = RuleAction::ToTable;
        let mut from = |prefix: IpNet| {
            message.header.src_len = prefix.prefix_len();
            vec![Source(prefix.network())]
        };
        let (priority, table, selectors) = match self {
            Self::FromMesh => (32760, MAIN_TABLE, vec![Iifname(MESH0.into())]),
            Self::Stay(prefix) => (32761, MAIN_TABLE, from(prefix)),
            Self::SpecificRoutes => (32762, MAIN_TABLE, vec![SuppressPrefixLen(0)]),
            Self::Leave(prefix) => (32763, MESH_TABLE, from(prefix)),
            Self::Marked => (32764, MESH_TABLE, vec![FwMark(MESH_MARK), FwMask(MESH_MARK)]),
            Self::Everything => (32765, MESH_TABLE, vec![]),
        };
        message.attributes = vec![Priority(priority), Table(table), Protocol(ROUTE_PROTOCOL)];
        message.attributes.extend(selectors);
        message
    }

    fn describes(self, family: Family, listed: &RuleMessage) -> bool {
        let own = self.message(family);
        own.header.src_len == listed.header.src_len
            && own.attributes.iter().all(|wanted| listed.attributes.contains(wanted))
    }
}

/// How one address family should be routed.
#[derive(PartialEq)]
pub struct Steering {
    pub family: Family,
    /// The default route into the mesh.
    pub route: host::Route,
    pub mesh_index: u32,
    pub uplink_addresses: Vec<IpAddr>,
    /// Until it is known, no rule is removed.
    pub detour: Option<Detour>,
}

impl Steering {
    pub fn is_detour(&self) -> bool {
        self.detour.as_ref().is_some_and(|detour| detour.taken)
    }

    fn rules(&self) -> Vec<Rule> {
        let detour = self.detour.clone().unwrap_or_default();
        let addresses = self.uplink_addresses.iter().filter(|it| Family::of(**it) == self.family);
        let staying = addresses.map(|address| IpNet::from(*address)).chain(detour.own_sources);
        let mut rules = vec![Rule::FromMesh, Rule::SpecificRoutes, Rule::Marked];
        rules.extend(staying.map(Rule::Stay));
        rules.extend(detour.foreign_sources.into_iter().map(Rule::Leave));
        rules.extend(detour.taken.then_some(Rule::Everything));
        rules
    }

    /// Makes the kernel agree, and says whether anything had to be added.
    pub async fn apply(&self, netlink: &Handle) -> Result<bool> {
        let (family, wanted) = (self.family, self.rules());
        let present = ours(netlink, family).await?;
        let mut route = self.route.message(self.mesh_index)?;
        route.attributes.push(RouteAttribute::Table(MESH_TABLE));
        let mut added = is_new(netlink.route().add(route).execute().await)?;
        for rule in &wanted {
            if !present.iter().any(|listed| rule.describes(family, listed)) {
                let mut request = netlink.rule().add();
                *request.message_mut() = rule.message(family);
                added |= is_new(request.execute().await)?;
            }
        }
        for listed in present.into_iter().filter(|_| self.detour.is_some()) {
            if !wanted.iter().any(|rule| rule.describes(family, &listed)) {
                delete(netlink, listed).await?;
            }
        }
        Ok(added)
    }
}

fn is_new(added: Result<(), rtnetlink::Error>) -> Result<bool> {
    match added.map_err(os_error) {
        Ok(()) => Ok(true),
        Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(false),
        Err(error) => Err(error).context("cannot add the gateway's routing rules"),
    }
}

async fn delete(netlink: &Handle, rule: RuleMessage) -> Result<()> {
    let deleted = netlink.rule().del(rule).execute().await;
    deleted.map_err(os_error).context("cannot delete a routing rule")
}

/// A kernel that cannot list rules has none.
async fn all_ours(netlink: &Handle) -> Vec<RuleMessage> {
    let mut rules = Vec::new();
    for family in Family::ALL {
        rules.extend(ours(netlink, family).await.unwrap_or_default());
    }
    rules
}

pub async fn exist(netlink: &Handle) -> bool {
    !all_ours(netlink).await.is_empty()
}

/// Deletes our rules, and says whether there were any. The table's routes go with `mesh0`.
pub async fn remove(netlink: &Handle) -> Result<bool> {
    let rules = all_ours(netlink).await;
    for rule in &rules {
        delete(netlink, rule.clone()).await?;
    }
    Ok(!rules.is_empty())
}

async fn ours(netlink: &Handle, family: Family) -> Result<Vec<RuleMessage>> {
    let version = match family {
        Family::Ipv4 => IpVersion::V4,
        Family::Ipv6 => IpVersion::V6,
    };
    let listing = netlink.rule().get(version).execute().try_collect().await;
    let mut rules: Vec<RuleMessage> = listing.map_err(os_error).context(
        "a gateway needs a kernel with CONFIG_IP_MULTIPLE_TABLES and CONFIG_IPV6_MULTIPLE_TABLES",
    )?;
    rules.retain(|rule| rule.attributes.contains(&RuleAttribute::Protocol(ROUTE_PROTOCOL)));
    Ok(rules)
}

pub fn address_family(family: Family) -> AddressFamily {
    match family {
        Family::Ipv4 => AddressFamily::Inet,
        Family::Ipv6 => AddressFamily::Inet6,
    }
}
