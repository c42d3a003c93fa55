//! The thread that asks the radios.
//!
//! A driver may wait for its firmware inside a netlink call, for seconds at worst. On the daemon's
//! own thread that would hold up hellos and echoes.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::thread;
use std::time::Duration;

use anyhow::Result;
use mesh_client::RadioMode;
use mesh_proto::{Mac, PortId};
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep_until};

use super::monitor::Monitor;
use super::netlink::{Netlink, means_no_radio};
use super::state::Poll;
use super::station::Station;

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

struct Poller {
    netlink: Netlink,
    /// `None` for a port that is no radio, which it will then never become. A port is missing
    /// until nl80211 has said which it is.
    ports: BTreeMap<PortId, Option<Radio>>,
    polls: mpsc::Sender<(PortId, Poll)>,
}

#[derive(Default)]
struct Radio {
    mode: RadioMode,
    monitor: Option<Monitor>,
}

/// Starts the thread, which polls as ordered until the sender of its orders is dropped.
pub fn start() -> (watch::Sender<Orders>, mpsc::Receiver<(PortId, Poll)>) {
    let (orders, to_follow) = watch::channel(Orders::new());
    let (to_daemon, polls) = mpsc::channel(QUEUE);
    let work = || run(to_follow, to_daemon).unwrap_or_else(give_up);
    thread::Builder::new().name("radios".into()).spawn(work).map(drop).unwrap_or_else(give_up);
    (orders, polls)
}

fn give_up(error: impl Display) {
    tracing::warn!("radios are not read, so their links are judged like wired ones: {error:#}");
}

fn run(mut orders: watch::Receiver<Orders>, polls: mpsc::Sender<(PortId, Poll)>) -> Result<()> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let mut poller = Poller { netlink: Netlink::open()?, ports: BTreeMap::new(), polls };
        let mut next_full = Instant::now();
        loop {
            let (current, start) = (orders.borrow_and_update().clone(), Instant::now());
            let full = start >= next_full;
            if full {
                next_full = start + FULL;
            }
            poller.poll(&current, full).await;
            let busy = current.values().any(|order| !order.active.is_empty());
            let next = if busy { next_full.min(start + FAST) } else { next_full };
            let is_wired = |port| matches!(poller.ports.get(port), Some(None));
            tokio::select! {
                () = sleep_until(next), if !current.keys().all(is_wired) => {}
                changed = orders.changed() => if changed.is_err() { return Ok(()) },
            }
        }
    })
}

impl Poller {
    async fn poll(&mut self, orders: &Orders, full: bool) {
        let Self { netlink, ports, polls } = self;
        for (_, radio) in ports.extract_if(.., |port, _| !orders.contains_key(port)) {
            if let Some(monitor) = radio.and_then(|radio| radio.monitor) {
                monitor.close(netlink).await;
            }
        }
        for (&port, order) in orders {
            let new = !ports.contains_key(&port);
            if new {
                netlink.forget_family().await;
                match netlink.setup(port).await {
                    Ok(_) => drop(ports.insert(port, Some(Radio::default()))),
                    Err(error) if means_no_radio(&error) => drop(ports.insert(port, None)),
                    Err(error) => {
                        tracing::debug!("cannot tell if {} is a radio: {error:#}", port.0)
                    }
                }
            }
            let Some(Some(radio)) = ports.get_mut(&port) else { continue };
            let poll = match full || new {
                true => radio.poll_all(netlink, port, order).await,
                false if order.active.is_empty() => continue,
                false => radio.poll_active(netlink, port, order).await,
            };
            match poll {
                Ok(poll) => drop(polls.send((port, poll)).await),
                Err(error) => tracing::debug!("radio {} did not answer: {error:#}", port.0),
            }
        }
    }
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
        let survey = match setup.frequency_mhz {
            Some(mhz) => netlink.survey(port, mhz).await,
            None => None,
        };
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
