//! The tasks that keep the tunnel's device and peers.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use mesh_common::tunnel::PORT;
use mesh_proto::{Families, TunnelPeer};
use tokio::task::spawn_local;
use tokio::time::sleep;

use super::TICK;
use crate::config::TUNNEL;
use crate::daemon::{Daemon, Handle};
use crate::gateway::tunnel::{create, knock};
use crate::host::Netlink;

/// The time between checks of the device, and between tries to make it.
const AUDIT: Duration = Duration::from_secs(2);
const KNOCK_GAP: Duration = Duration::from_millis(450);
/// An earlier daemon's peers stay this long, since their advertisements take a moment to come.
const INHERITED: Duration = Duration::from_secs(15);

pub fn start(handle: &Handle, netlink: &Netlink) {
    spawn_local(keep_device(handle.clone(), netlink.clone()));
    spawn_local(keep_peers(handle.clone()));
}

/// Only `packet` mode needs the device, so its absence is a problem only then.
async fn keep_device(handle: Handle, netlink: Netlink) {
    loop {
        let outcome = ensure_device(&handle, &netlink).await;
        handle.with(|daemon| {
            let wanted = daemon.node.is_tunnel_wanted();
            daemon.problems.note("tunnel", &if wanted { outcome } else { Ok(()) });
        });
        sleep(AUDIT).await;
    }
}

async fn ensure_device(handle: &Handle, netlink: &Netlink) -> Result<()> {
    let known = handle.with(|daemon| daemon.links.iter().find(|link| link.name == TUNNEL).cloned());
    let device = match known {
        Some(device) => device,
        None => create(netlink).await?,
    };
    // The filter comes first: without it, the device would take packets from anybody.
    handle.with(|daemon| daemon.datapath.set_tunnel(device.index))?;
    if !device.up {
        let raised = netlink.raise(&device).await;
        raised.with_context(|| format!("`packet` mode needs UDP port {PORT}"))?;
    }
    Ok(())
}

async fn keep_peers(handle: Handle) {
    let started = Instant::now();
    let mut knock_due = started;
    let (mut written, mut sockets) = (None, Families::default());
    loop {
        let now = Instant::now();
        handle.with(|daemon| {
            let wanted = (daemon.node.tunnel_peers(), now - started >= INHERITED);
            let outcome = exchange(daemon, &wanted, written.as_ref() != Some(&wanted));
            daemon.problems.note("tunnel peers", &outcome);
            if now >= knock_due && daemon.node.is_tunnel_wanted() && daemon.has_tunnel() {
                knock_due = now + KNOCK_GAP;
                for peer in &wanted.0 {
                    if let Err(error) = knock(&mut sockets, peer) {
                        tracing::debug!("cannot knock at {}: {error}", peer.address);
                    }
                }
            }
            written = outcome.is_ok().then_some(wanted);
        });
        sleep(TICK).await;
    }
}

fn exchange(daemon: &mut Daemon, peers: &(Vec<TunnelPeer>, bool), changed: bool) -> Result<()> {
    if changed {
        daemon.datapath.tunnel().set_peers(&peers.0, peers.1)?;
    }
    let heard = daemon.datapath.tunnel().heard();
    daemon.node.handle_tunnel_senders(daemon.now(), &heard);
    Ok(())
}

impl Daemon {
    /// A gateway without the device must not knock, or packets would be sprayed through it.
    pub(super) fn has_tunnel(&self) -> bool {
        self.links.iter().any(|link| link.name == TUNNEL && link.up)
    }
}
