//! The kernel routes that follow from the directory. They outlive the daemon.

use std::collections::BTreeMap;
use std::pin::pin;

use anyhow::{Context, Result};
use futures_util::TryStreamExt;
use netlink_packet_route::route::RouteMessage;

use super::route::{self, PROTOCOL, Slot, Way};
use crate::host::{Netlink, os_error};

#[derive(Default)]
pub struct Installed(BTreeMap<Slot, Way>);

impl Installed {
    /// What the kernel has now. `mesh` is the index of `mesh0`.
    pub async fn read(netlink: &Netlink, mesh: u32) -> Result<Self> {
        let mut filter = RouteMessage::default();
        filter.header.protocol = PROTOCOL;
        let (mut routes, mut messages) = (BTreeMap::new(), pin!(route::list(netlink, filter)));
        while let Some(message) = messages.try_next().await.context("cannot list our routes")? {
            if let Some(slot) = Slot::of(&message).filter(|_| message.header.protocol == PROTOCOL) {
                routes.insert(slot, Way::of(message, mesh));
            }
        }
        Ok(Self(routes))
    }

    /// Takes all such routes out of the kernel.
    pub async fn remove_all(netlink: &Netlink) -> Result<()> {
        Self::read(netlink, 0).await?.make(netlink, 0, BTreeMap::new()).await
    }

    pub fn slots(&self) -> impl Iterator<Item = Slot> {
        self.0.keys().copied()
    }

    /// Notes that a route has left the kernel. Returns whether that is news.
    pub fn forget(&mut self, slot: Slot) -> bool {
        self.0.remove(&slot).is_some()
    }

    /// Makes the routes exactly `wanted`. It goes on after a refusal, and returns the first.
    pub async fn make(
        &mut self,
        netlink: &Netlink,
        mesh: u32,
        wanted: BTreeMap<Slot, Way>,
    ) -> Result<()> {
        let stale: Vec<_> = self.slots().filter(|slot| !wanted.contains_key(slot)).collect();
        let mut outcome = Ok(());
        // Adding comes first, so that a prefix which changes slots is never without a route.
        for (slot, way) in wanted {
            if self.0.get(&slot) != Some(&way) {
                let added = self.add(netlink, mesh, slot, way).await;
                outcome = outcome.and(added.with_context(|| failure("add", slot)));
            }
        }
        for slot in stale {
            let removed = self.remove(netlink, slot).await;
            outcome = outcome.and(removed.with_context(|| failure("remove", slot)));
        }
        outcome
    }

    async fn add(&mut self, netlink: &Netlink, mesh: u32, slot: Slot, way: Way) -> Result<()> {
        let request = netlink.handle.route().add(way.message(slot, mesh)?);
        request.replace().execute().await.map_err(os_error)?;
        self.0.insert(slot, way);
        Ok(())
    }

    async fn remove(&mut self, netlink: &Netlink, slot: Slot) -> Result<()> {
        match netlink.handle.route().del(slot.message()?).execute().await.map_err(os_error) {
            Err(error) if error.raw_os_error() != Some(libc::ESRCH) => return Err(error.into()),
            _ => self.0.remove(&slot),
        };
        Ok(())
    }
}

fn failure(verb: &str, slot: Slot) -> String {
    format!("cannot {verb} the route to {} in table {}", slot.to, slot.table)
}
