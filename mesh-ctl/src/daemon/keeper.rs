//! Follows the host's interfaces, and repairs what other programs break.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::Result;
use mesh_datapath::Pair;
use mesh_proto::event::EventKind;
use tokio::time::{Instant, MissedTickBehavior, interval, sleep, sleep_until};
use tracing::{debug, warn};

use super::Handle;
use crate::host::{self, Host, MESH0, Monitor};

/// How often the forwarding plane looks after itself.
const MAINTENANCE: Duration = Duration::from_secs(1);
/// The time between audits when the kernel gives no notice, as it does not for sysctls.
const AUDIT: Duration = Duration::from_secs(5);
/// How long an audit waits after a notice, so that it does not race a flush that is under way.
const SETTLE: Duration = Duration::from_millis(200);
/// The least time between two readings of the interfaces.
const PAUSE: Duration = Duration::from_millis(20);

pub struct Keeper {
    host: Host,
    monitor: Monitor,
    /// The pair that the forwarding plane is attached to.
    pair: Pair,
    /// The interfaces that were brought up once. One that the operator then sets down stays down.
    raised: BTreeSet<u32>,
}

impl Keeper {
    /// Sets the host up.
    pub async fn start(mut host: Host, handle: &Handle) -> Result<Self> {
        let monitor = Monitor::open()?;
        let mut done = Vec::new();
        let pair = host.ensure_pair(&mut done).await?;
        handle.with(|daemon| daemon.datapath.set_pair(pair))?;
        host.drop_stale(pair).await?;
        host.ensure_routing(pair, &mut done).await?;
        host.raise_loopback(&host.netlink.links().await?).await?;
        done.iter().for_each(|step| debug!("{step}"));
        let mut keeper = Self { host, monitor, pair, raised: BTreeSet::new() };
        keeper.follow_interfaces(handle).await?;
        Ok(keeper)
    }

    pub async fn run(mut self, handle: Handle) {
        let recheck = handle.with(|daemon| daemon.recheck.clone());
        let mut maintenance = interval(MAINTENANCE);
        maintenance.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut audit_due = Instant::now() + AUDIT;
        loop {
            tokio::select! {
                () = self.monitor.changed() => audit_due = audit_due.min(Instant::now() + SETTLE),
                () = recheck.notified() => self.follow_config(&handle).await,
                () = sleep_until(audit_due) => {
                    self.audit(&handle).await;
                    audit_due = Instant::now() + AUDIT;
                }
                _ = maintenance.tick() => {
                    maintain(&handle);
                    continue;
                }
            }
            let followed = self.follow_interfaces(&handle).await;
            handle.with(|daemon| daemon.problems.note("interfaces", &followed));
            sleep(PAUSE).await;
        }
    }

    async fn follow_interfaces(&mut self, handle: &Handle) -> Result<()> {
        let mut links = self.host.netlink.links().await?;
        let ours = handle.with(|daemon| {
            let ours = links.iter().filter(|link| host::port(link, daemon.config()).is_some());
            ours.cloned().collect::<Vec<_>>()
        });
        let is_new = |link: &&host::Link| !link.up && !self.raised.contains(&link.index);
        let down: Vec<_> = ours.iter().filter(is_new).collect();
        for link in &down {
            // A radio's mode cannot be set while it is up, and whatever joins a network raises it.
            if !crate::radio::is_radio(mesh_proto::PortId(link.index)).await {
                self.host.netlink.raise(link).await.unwrap_or_else(|error| warn!("{error:#}"));
            }
        }
        if !down.is_empty() {
            links = self.host.netlink.links().await?;
        }
        self.raised = ours.iter().map(|link| link.index).collect();
        handle.with(|daemon| daemon.set_links(links));
        Ok(())
    }

    async fn follow_config(&mut self, handle: &Handle) {
        if handle.with(|daemon| self.host.replan(daemon.config())) {
            let outcome = self.host.ensure_routing(self.pair, &mut Vec::new()).await;
            let outcome = outcome.and(self.host.drop_stale(self.pair).await);
            handle.with(|daemon| daemon.problems.note(MESH0, &outcome));
        }
    }

    async fn audit(&mut self, handle: &Handle) {
        let mut done = Vec::new();
        let outcome = self.repair(handle, &mut done).await;
        handle.with(|daemon| {
            if !done.is_empty() {
                daemon.report(EventKind::Repaired, MESH0, done.join(", "));
            }
            daemon.problems.note(MESH0, &outcome);
        });
    }

    async fn repair(&mut self, handle: &Handle, done: &mut Vec<String>) -> Result<()> {
        let pair = self.host.ensure_pair(done).await?;
        if pair != self.pair {
            handle.with(|daemon| daemon.datapath.set_pair(pair))?;
            self.pair = pair;
        }
        self.host.ensure_routing(pair, done).await
    }
}

fn maintain(handle: &Handle) {
    handle.with(|daemon| {
        for repair in daemon.datapath.maintain() {
            daemon.report(EventKind::Repaired, "forwarding plane", repair);
        }
        daemon.problems.watch_counters(daemon.now(), &daemon.node);
    });
}
