//! The tasks at both ends of a sprayed flow: a gateway spreads replies, and whoever receives sprayed
//! packets puts them back in order.

use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use anyhow::Result;
use mesh_proto::ReplyShares;
use mesh_proto::settings::MultipathMode;
use mesh_proto::wire::Capabilities;
use tokio::io::unix::AsyncFd;
use tokio::task::{spawn_local, yield_now};
use tokio::time::{sleep, timeout_at};

use super::TICK;
use crate::daemon::{Daemon, Handle};

/// An earlier daemon's shares stay this long, in which a busy user repeats them.
const INHERITED: Duration = Duration::from_secs(3);
/// The time between looks at the shares while there are any. It delays their users' corrections.
const BUSY_TICK: Duration = Duration::from_millis(25);

pub fn start(handle: &Handle) -> Result<()> {
    let readiness = handle.with(|daemon| {
        daemon.node.add_capabilities(Capabilities::SPRAYS_REPLIES);
        daemon.datapath.tunnel().readiness()
    })?;
    spawn_local(reorder(handle.clone(), readiness));
    spawn_local(attend(handle.clone()));
    spawn_local(spread_replies(handle.clone()));
    Ok(())
}

async fn reorder(handle: Handle, readiness: AsyncFd<OwnedFd>) {
    let mut deadline: Option<Instant> = None;
    loop {
        let ready = match deadline {
            Some(deadline) => timeout_at(deadline.into(), readiness.readable()).await.ok(),
            None => Some(readiness.readable().await),
        };
        let drained;
        (drained, deadline) = handle.with(|daemon| {
            let tunnel = daemon.datapath.tunnel();
            (tunnel.reorder(), tunnel.deadline())
        });
        match ready {
            Some(Ok(mut ready)) if drained => ready.clear_ready(),
            _ => yield_now().await,
        }
    }
}

/// Keeps telling the kernel that the daemon is there to hold early packets, wherever any can come.
async fn attend(handle: Handle) {
    let mut changes = handle.changes();
    loop {
        let is_needed = handle.with(|daemon| {
            let config = daemon.config();
            let is_needed =
                config.gateway.is_some() || config.settings.multipath.mode == MultipathMode::Packet;
            let attended = if is_needed { daemon.datapath.attend_tunnel() } else { Ok(()) };
            let paced = daemon.datapath.set_spray_pause(daemon.node.spray_pause());
            daemon.problems.note("sprayed packets", &attended.and(paced));
            is_needed
        });
        tokio::select! {
            () = sleep(TICK), if is_needed => {}
            _ = changes.changed() => {}
        }
    }
}

async fn spread_replies(handle: Handle) {
    let (started, mut written) = (Instant::now(), Vec::new());
    let is_gateway = handle.with(|daemon| daemon.config().gateway.is_some());
    loop {
        let exclusive = !is_gateway || started.elapsed() >= INHERITED;
        handle.with(|daemon| {
            let outcome = write_shares(daemon, &mut written, exclusive);
            daemon.problems.note("sprayed replies", &outcome);
        });
        if !is_gateway {
            return;
        }
        sleep(if written.is_empty() { TICK } else { BUSY_TICK }).await;
    }
}

fn write_shares(
    daemon: &mut Daemon,
    written: &mut Vec<ReplyShares>,
    exclusive: bool,
) -> Result<()> {
    let wanted = if daemon.has_tunnel() { daemon.node.reply_shares() } else { Vec::new() };
    let before = std::mem::take(written);
    for user in daemon.datapath.reply_shares()?.into_iter().filter(|_| exclusive) {
        if wanted.iter().all(|shares| shares.user != user) {
            daemon.datapath.set_reply_shares(user, &[], None)?;
        }
    }
    for shares in wanted.iter().filter(|shares| !before.contains(shares)) {
        daemon.datapath.set_reply_shares(shares.user, &shares.via, shares.pause)?;
    }
    *written = wanted;
    Ok(())
}
