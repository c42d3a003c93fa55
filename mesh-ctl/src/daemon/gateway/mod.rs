//! The tasks that join [`crate::gateway`] to the node.

mod tunnel;

use std::time::Duration;

use anyhow::Result;
use mesh_datapath::{DropReason, GatewayStats};
use mesh_proto::event::EventKind;
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep};

use super::Handle;
use crate::config::{Config, TUNNEL};
use crate::gateway::{self, Audit, Ruleset, Table, Watch, meter};
use crate::host::{MESH0, Netlink};

/// How often counts are read and decisions are carried out.
const TICK: Duration = Duration::from_millis(250);
/// The time between counts on a node that has no choice of gateways.
const IDLE_TICK: Duration = Duration::from_secs(1);
/// The time between readings of the uplink's routes and of our rules.
const AUDIT: Duration = Duration::from_secs(2);
/// The least time between runs of nft, however often other programs change their own tables.
const PAUSE: Duration = Duration::from_millis(500);

/// Sets a gateway up, or removes what is left of one if this node is none.
pub async fn start(handle: &Handle, netlink: &Netlink, config: &Config) -> Result<()> {
    spawn_local(count_bytes(handle.clone(), netlink.clone()));
    let Some(section) = &config.gateway else {
        handle.with(|daemon| daemon.node.set_uplink(daemon.now(), None));
        return gateway::remove(netlink, config).await;
    };
    match Table::install(Ruleset::new(config, section)).await {
        Ok(table) => drop(spawn_local(keep_table(table, handle.clone()))),
        Err(error) if section.nat => return Err(error),
        Err(error) => tracing::info!("running without an nftables table: {}", error.root_cause()),
    }
    let mut watch = Watch::new(netlink, config, section).await?;
    watch.read_uplink(handle.with(|daemon| daemon.index_of(&section.uplink))).await;
    watch.steer(handle.with(|daemon| daemon.index_of(MESH0))).await?;
    spawn_local(follow_uplink(watch, section.uplink.clone(), handle.clone()));
    tunnel::start(handle, netlink)
}

async fn keep_table(mut table: Table, handle: Handle) {
    loop {
        let outcome = table.audit().await;
        handle.with(|daemon| {
            match outcome {
                Ok(Audit::Intact { refused }) => {
                    daemon.datapath.count_drops(DropReason::NotGateway, refused)
                }
                Ok(Audit::Repaired) => {
                    let reason = "another program had changed it; put back the nftables table";
                    daemon.report(EventKind::Repaired, "gateway", reason);
                }
                Err(_) => {}
            }
            daemon.problems.note("nftables", &outcome);
        });
        sleep(PAUSE).await;
    }
}

async fn follow_uplink(mut watch: Watch, uplink: String, handle: Handle) {
    let mut changes = handle.changes();
    let mut audit_due = Instant::now() + AUDIT;
    loop {
        let audit = tokio::select! {
            () = watch.probe() => true,
            _ = changes.changed() => true,
            () = sleep(TICK) => Instant::now() >= audit_due,
        };
        if audit {
            audit_due = Instant::now() + AUDIT;
            watch.read_uplink(handle.with(|daemon| daemon.index_of(&uplink))).await;
        }
        let rerouted = handle.with(|daemon| {
            daemon.problems.set("uplink", watch.problem());
            let (now, section) = (daemon.now(), daemon.store.config().gateway.as_ref());
            section.is_some_and(|section| watch.decide(now, &mut daemon.node, section))
        });
        if rerouted || audit {
            let steered = watch.steer(handle.with(|daemon| daemon.index_of(MESH0))).await;
            handle.with(|daemon| {
                if matches!(steered, Ok(true)) {
                    let reason = "another program had changed them; put back the routing rules";
                    daemon.report(EventKind::Repaired, "gateway", reason);
                }
                daemon.problems.note("routing rules", &steered);
            });
        }
    }
}

/// Reads the byte counts that the weights depend on.
async fn count_bytes(handle: Handle, netlink: Netlink) {
    loop {
        let (choices, uplink, tunnel) = handle.with(|daemon| {
            let total =
                |stats: &GatewayStats| (stats.node, stats.sent.bytes + stats.received.bytes);
            let totals: Vec<_> = daemon.datapath.gateway_stats().iter().map(total).collect();
            daemon.node.handle_gateway_bytes(daemon.now(), &totals);
            let uplink =
                daemon.config().gateway.as_ref().and_then(|it| daemon.index_of(&it.uplink));
            (totals.len(), uplink, daemon.index_of(TUNNEL))
        });
        if let Some(total) = meter::carried(&netlink, uplink, tunnel).await {
            handle.with(|daemon| daemon.node.handle_uplink_bytes(daemon.now(), total));
        }
        sleep(if choices > 1 || uplink.is_some() { TICK } else { IDLE_TICK }).await;
    }
}
