//! Decides from [samples](super::sample) whether users' packets of one family get out and back.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use mesh_proto::Family;

use super::health::{Health, Verdict};
use super::netfilter::Counter;
use super::sample::{Inlet, Stage};
use super::uplink::nowhere;

/// The time between samples that never leave the node, and so cost a metered uplink nothing.
const INTERVAL: Duration = Duration::from_millis(500);
/// How soon after a sample its counter is read.
const FIRST_LOOK: Duration = Duration::from_millis(10);

/// What samples depend on.
pub struct Setting<'a> {
    /// `None` without our nftables table, which alone can see them.
    pub inlet: Option<&'a Inlet>,
    pub stand_in: IpAddr,
    pub probe_host: Option<IpAddr>,
    /// A route lookup says that users' packets take the uplink. It cannot see what a firewall does.
    pub is_routed: bool,
}

pub struct Passage {
    pub out: Health,
    /// `None` where replies need not come back by this gateway, or there is nobody to ask.
    pub back: Option<Health>,
    counters: [Counter; Stage::ALL.len()],
    /// Since the last ping: whether it has left, and whether a connection could have.
    left: (bool, bool),
    sequence: u16,
    look: Option<Instant>,
}

impl Passage {
    /// `probe_interval` is given if replies are to be checked.
    pub fn new(family: Family, probe_interval: Option<Duration>, now: Instant) -> Self {
        Self {
            out: Health::new(INTERVAL, now),
            back: probe_interval.map(|interval| Health::new(interval * 3 / 2, now)),
            counters: Stage::ALL.map(|stage| Counter::new(stage.counter(family))),
            left: (true, false),
            sequence: 0,
            look: None,
        }
    }

    pub fn healths(&mut self) -> impl Iterator<Item = &mut Health> {
        [&mut self.out].into_iter().chain(&mut self.back)
    }

    pub fn verdicts(&self) -> impl Iterator<Item = Verdict> {
        [&self.out].into_iter().chain(&self.back).map(Health::verdict)
    }

    /// When [`Self::poll`] has something to do.
    pub fn due(&self) -> Instant {
        let others = self.back.iter().map(Health::next_probe).chain(self.look);
        others.fold(self.out.next_probe(), Instant::min)
    }

    pub fn poll(&mut self, now: Instant, setting: &Setting) {
        let &Setting { inlet, stand_in, probe_host, is_routed } = setting;
        let risen = self.counters.each_mut().map(Counter::has_risen);
        let [anywhere, to_host, ping_out, ping_back] = risen.map(|it| it == Some(true));
        // A firewall may refuse the documentation addresses, and nothing else.
        if anywhere || is_routed && (to_host || inlet.is_none()) {
            self.out.answered(now);
            self.left.1 = true;
        }
        self.left.0 |= ping_out;
        self.look = None;
        // While another program has removed the table, nothing would stop a sample.
        let inlet = inlet.filter(|_| risen[0].is_some());
        if now >= self.out.next_probe() {
            for to in [nowhere(Family::of(stand_in))].into_iter().chain(probe_host) {
                inlet.inspect(|inlet| inlet.connect(stand_in, to));
            }
            self.out.probed(now);
            self.look = Some(now + FIRST_LOOK);
        }
        let Some((back, host)) = self.back.as_mut().zip(probe_host) else { return };
        let is_due = now >= back.next_probe();
        // A firewall that passes connections and no pings leaves no way to ask.
        if ping_back || is_due && self.left == (false, true) {
            back.answered(now);
        }
        if is_due {
            self.sequence = self.sequence.wrapping_add(1);
            inlet.inspect(|inlet| inlet.ping(stand_in, host, self.sequence));
            back.probed(now);
            (self.left, self.look) = ((false, false), Some(now + FIRST_LOOK));
        }
    }
}
