//! The network on which the use of several gateways is tested and measured.

use std::io::{ErrorKind, Read, Write};
use std::net::Shutdown;
use std::time::{Duration, Instant};
use std::{iter, thread};

use crate::{Connection, Host, Lab, Link, Node, Transfer, Uplink, Value, millis, wait_until};

/// The node `s`, with a channel of its own to each of the gateways `g1` and `g2`.
pub struct TwoGateways {
    pub s: Node,
    pub gateways: [Node; 2],
    pub links: [Link; 2],
    pub uplinks: [Uplink; 2],
    pub server: Host,
}

impl TwoGateways {
    /// Nothing is started yet. `mode` is `s`'s `multipath.mode`.
    pub fn new(lab: &Lab, mode: &str) -> Self {
        let [s, g1, g2] = lab.nodes(["s", "g1", "g2"]);
        let gateways = [g1, g2];
        s.configure("multipath.mode", mode);
        Self {
            links: gateways.each_ref().map(|gateway| lab.channel().link(&s, gateway)),
            uplinks: gateways.each_ref().map(|gateway| lab.outside().uplink(gateway)),
            server: lab.outside().server.clone(),
            s,
            gateways,
        }
    }

    /// The row of `s`'s `gateways` for each gateway, or null.
    pub fn rows(&self) -> [Value; 2] {
        let rows = self.s.rows("gateways");
        self.gateways.each_ref().map(|gateway| {
            let own = rows.iter().find(|row| row["address"] == gateway.to_string());
            own.cloned().unwrap_or_default()
        })
    }

    /// A figure from each of [`Self::rows`], or zero.
    pub fn figures(&self, field: &str) -> [f64; 2] {
        self.rows().map(|row| row[field].as_f64().unwrap_or_default())
    }

    /// Waits until `s` gives the first gateway this share of its traffic, within 0.03.
    #[track_caller]
    pub fn wait_for_share(&self, share: f64) {
        wait_until(&format!("g1 has a share of {share}"), || {
            let [first, second] = self.figures("weight");
            (first - share).abs() < 0.03 && (first + second - 1.0).abs() < 0.01
        });
    }

    /// Waits until each gateway may carry packets for the other.
    #[track_caller]
    pub fn wait_for_tunnel(&self) {
        wait_until("the gateways reach each other", || {
            self.rows().iter().all(|row| row["spray_via"][0].is_string())
        });
    }

    /// Which gateway's public address a connection has.
    #[track_caller]
    pub fn gateway_of(&self, connection: &Connection) -> usize {
        let owns = |uplink: &Uplink| {
            [uplink.public.address, uplink.public.ipv6].contains(&connection.source)
        };
        self.uplinks.iter().position(owns).expect("the server sees a gateway's address")
    }

    /// Keeps `flows` connections full for `span`, and returns what arrived in Mbit/s. One that is
    /// reset, as when a router changes its gateway, is opened again.
    pub fn joint_rate(&self, flows: usize, span: Duration, way: Way) -> f64 {
        let connections: Vec<_> = (0..flows).map(|_| self.s.connect(&self.server)).collect();
        let end = Instant::now() + span;
        let keep_full = |first: Connection| {
            let again = || (Instant::now() < end).then(|| self.s.connect(&self.server));
            let all = iter::once(first).chain(iter::from_fn(again));
            all.map(|connection| fill(&connection, way, end)).sum::<usize>()
        };
        let bytes = thread::scope(|scope| {
            let start = |connection| scope.spawn(move || keep_full(connection));
            let running: Vec<_> = connections.into_iter().map(start).collect();
            running.into_iter().map(|flow| flow.join().expect("a flow ends well")).sum()
        });
        Transfer { bytes, elapsed: span }.mbit()
    }
}

/// Which end of a connection sends.
#[derive(Clone, Copy, PartialEq)]
pub enum Way {
    Upload,
    Download,
}

/// Returns the bytes that arrive until `end`, or until either side fails.
fn fill(connection: &Connection, way: Way, end: Instant) -> usize {
    let Connection { client, server, .. } = connection;
    let (mut from, mut to) = if way == Way::Upload { (client, server) } else { (server, client) };
    to.set_read_timeout(Some(millis(50))).expect("set a time-out");
    thread::scope(|scope| {
        let sender = scope.spawn(move || while from.write_all(&[0; 16 << 10]).is_ok() {});
        let (mut total, mut buffer) = (0, vec![0; 64 << 10]);
        while Instant::now() < end && !sender.is_finished() {
            match to.read(&mut buffer) {
                Ok(len @ 1..) => total += len,
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                _ => break,
            }
        }
        from.shutdown(Shutdown::Both).ok();
        total
    })
}
