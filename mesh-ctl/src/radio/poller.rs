//! The threads that ask the radios.
//!
//! A driver may wait for its firmware inside a netlink call, for seconds at worst. On the daemon's
//! own thread that would hold up hellos and echoes, and on a shared one the other radios.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::Result;
use mesh_client::RadioMode;
use mesh_proto::{Mac, PortId};
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep, sleep_until};

use super::monitor::Monitor;
use super::netlink::{Netlink, means_no_radio};
use super::state::Poll;
use super::station::Station;
use super::surveyor::Surveyor;

/// The time between polls of the stations whose links carry traffic.
const FAST: Duration = Duration::from_millis(100);
/// The time between full polls, which is also the window of the busy share.
const FULL: Duration = Duration::from_secs(1);
/// The most polls that wait for the daemon.
const QUEUE: usize = 8;

/// The daemon's mesh interfaces, wireless or not.
pub type Orders = BTreeMap<PortId, Order>;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Order {
    /// The name of the monitor interface to run the radiotap program on.
    pub monitor: Option<String>,
    /// The neighbours whose links carry traffic.
    pub active: Vec<Mac>,
}

type Connect = Arc<dyn Fn() -> Result<Netlink> + Send + Sync>;
type Polls = mpsc::Sender<(PortId, Poll)>;

/// A thread for each mesh interface, which ends at once if that is no radio.
pub struct Pollers {
    connect: Connect,
    orders: BTreeMap<PortId, watch::Sender<Order>>,
    polls: Polls,
}

#[derive(Default)]
struct Radio {
    mode: RadioMode,
    monitor: Option<Monitor>,
    surveyor: Surveyor,
}

impl Pollers {
    pub fn new() -> (Self, mpsc::Receiver<(PortId, Poll)>) {
        Self::over(Arc::new(Netlink::open))
    }

    fn over(connect: Connect) -> (Self, mpsc::Receiver<(PortId, Poll)>) {
        let (polls, to_daemon) = mpsc::channel(QUEUE);
        (Self { connect, orders: BTreeMap::new(), polls }, to_daemon)
    }

    /// Polls these interfaces from now on, and no others.
    pub fn follow(&mut self, orders: Orders) {
        self.orders.retain(|port, _| orders.contains_key(port));
        for (port, order) in orders {
            if let Some(sender) = self.orders.get(&port) {
                sender.send_if_modified(|old| std::mem::replace(old, order) != *old);
                continue;
            }
            let (sender, orders) = watch::channel(order);
            self.orders.insert(port, sender);
            let (connect, polls) = (self.connect.clone(), self.polls.clone());
            let work = move || {
                let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
                let run = async { run(connect()?, port, orders, polls).await };
                runtime
                    .map_err(anyhow::Error::from)
                    .and_then(|it| it.block_on(run))
                    .unwrap_or_else(give_up);
            };
            thread::Builder::new()
                .name("radios".into())
                .spawn(work)
                .map(drop)
                .unwrap_or_else(give_up);
        }
    }
}

fn give_up(error: impl Display) {
    tracing::warn!("a radio is not read, so its links are judged like wired ones: {error:#}");
}

async fn run(
    mut netlink: Netlink,
    port: PortId,
    mut orders: watch::Receiver<Order>,
    polls: Polls,
) -> Result<()> {
    while let Err(error) = netlink.setup(port).await {
        if means_no_radio(&error) || orders.has_changed().is_err() {
            return Ok(());
        }
        tracing::debug!("cannot tell if {} is a radio: {error:#}", port.0);
        sleep(FULL).await;
        netlink.forget_family().await;
    }
    let (mut radio, mut next_full) = (Radio::default(), Instant::now());
    loop {
        let (order, start) = (orders.borrow_and_update().clone(), Instant::now());
        let poll = if start >= next_full {
            next_full = start + FULL;
            Some(radio.poll_all(&mut netlink, port, &order).await)
        } else if order.active.is_empty() {
            None
        } else {
            Some(radio.poll_active(&mut netlink, port, &order).await)
        };
        match poll {
            Some(Ok(poll)) => drop(polls.send((port, poll)).await),
            Some(Err(error)) => tracing::debug!("radio {} did not answer: {error:#}", port.0),
            None => {}
        }
        let next = if order.active.is_empty() { next_full } else { next_full.min(start + FAST) };
        tokio::select! {
            () = sleep_until(next) => {}
            changed = orders.changed() => if changed.is_err() { break },
        }
    }
    if let Some(monitor) = radio.monitor {
        monitor.close(&mut netlink).await;
    }
    Ok(())
}

impl Radio {
    async fn poll_all(
        &mut self,
        netlink: &mut Netlink,
        port: PortId,
        order: &Order,
    ) -> Result<Poll> {
        let mut setup = netlink.setup(port).await?;
        self.mode = setup.mode;
        setup.monitor = self.tend_monitor(netlink, setup.phy, order.monitor.as_deref()).await;
        // Both fail while the interface is down.
        let stations = netlink.stations(port).await.unwrap_or_default();
        let survey = self.surveyor.survey(netlink, port, &setup).await;
        if let Some(monitor) = &mut self.monitor {
            monitor.counters.follow(setup.mac, stations.iter().map(|(mac, _)| mac.0))?;
        }
        Ok(Poll { full: Some((setup, survey)), stations: self.with_frames(stations) })
    }

    async fn poll_active(
        &self,
        netlink: &mut Netlink,
        port: PortId,
        order: &Order,
    ) -> Result<Poll> {
        let mut stations = Vec::new();
        if self.mode == RadioMode::Station {
            // Whoever the neighbour is, the only station is the access point.
            stations = netlink.stations(port).await?;
        } else {
            for &mac in &order.active {
                stations.extend(netlink.station(port, mac).await);
            }
        }
        Ok(Poll { full: None, stations: self.with_frames(stations) })
    }

    /// Opens, replaces or closes the monitor as needed, and says how it stands.
    async fn tend_monitor(
        &mut self,
        netlink: &mut Netlink,
        phy: u32,
        wanted: Option<&str>,
    ) -> Option<Result<String, String>> {
        if let Some(monitor) = self.monitor.take() {
            match wanted.is_some_and(|name| monitor.is_named(name)) {
                true => self.monitor = Some(monitor),
                false => monitor.close(netlink).await,
            }
        }
        let name = wanted?;
        if self.monitor.is_none() {
            match Monitor::open(netlink, phy, name).await {
                Ok(monitor) => self.monitor = Some(monitor),
                Err(error) => return Some(Err(format!("{error:#}"))),
            }
        }
        Some(Ok(name.into()))
    }

    fn with_frames(&self, mut stations: Vec<(Mac, Station)>) -> Vec<(Mac, Station)> {
        for (mac, station) in &mut stations {
            station.frames = self.monitor.as_ref().and_then(|monitor| monitor.counters.get(mac.0));
        }
        stations
    }
}

#[cfg(test)]
mod tests;
