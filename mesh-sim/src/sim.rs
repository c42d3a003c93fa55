//! The event loop, and the ways to look into it.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use mesh_proto::event::{Counter, Event, EventKind};
use mesh_proto::io::{Command, Key, Plane, RequestId};
use mesh_proto::rule::Rule;
use mesh_proto::view::FoundRoute;
use mesh_proto::wire::{self, Message};
use mesh_proto::{Mac, Node, NodeId, Settings, Time};
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;
use strum::EnumCount;

use crate::agenda::{Agenda, Step};
use crate::air::Meter;
use crate::channel::{Arrival, Channel, Drift};
use crate::host::{Host, SLOW_READING};
use crate::score::Score;
use crate::traffic::Stream;
use crate::{Forwarding, Network};

/// A frame that is about to be received.
pub struct Seen<'a> {
    pub now: Time,
    pub from: &'a str,
    pub to: &'a str,
    pub broadcast: bool,
    pub plane: Plane,
    /// Without the Ethernet header. Of a user's packet, only the data header.
    pub payload: &'a [u8],
    keys: &'a [Key],
    macs: (Mac, Mac),
}

impl Seen<'_> {
    /// The control messages in the frame.
    pub fn messages(&self) -> Vec<Message> {
        let opened = wire::open(self.keys, self.macs.0, self.macs.1, self.payload);
        opened.and_then(|(_, body)| Message::decode_all(body)).unwrap_or_default()
    }
}

/// What an interceptor does to a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Pass,
    /// The sender's radio believes that it arrived.
    Drop,
    Delay(Duration),
}

type Interceptor = Box<dyn FnMut(&Seen) -> Fate>;

/// A running network. Methods take nodes by name, and panic on a name that it does not have.
pub struct Sim {
    pub(crate) agenda: Agenda,
    pub(crate) channel: Channel,
    pub(crate) hosts: Vec<Host>,
    pub(crate) streams: Vec<Stream>,
    pub(crate) score: Score,
    pub(crate) meter: Option<Meter>,
    pub(crate) settings: Settings,
    pub(crate) random: Pcg64Mcg,
    /// What daemons that have been replaced counted.
    pub(crate) earlier_counts: [u64; Counter::COUNT],
    indices: BTreeMap<String, usize>,
    interceptor: Option<Interceptor>,
    arrivals: Vec<Arrival>,
}

impl Sim {
    /// How often [`Sim::run_until`] tests its condition.
    const GLANCE: Duration = Duration::from_millis(2);

    pub(crate) fn new(network: Network, seed: u64) -> Self {
        let mut random = Pcg64Mcg::seed_from_u64(seed);
        let mut sim = Self {
            agenda: Agenda::default(),
            channel: Channel::new(&network, random.random()),
            hosts: Vec::new(),
            streams: Vec::new(),
            score: Score::default(),
            meter: None,
            settings: network.settings,
            random,
            earlier_counts: [0; Counter::COUNT],
            indices: network.indices,
            interceptor: None,
            arrivals: Vec::new(),
        };
        for member in network.members {
            let node = sim.new_node(&member);
            sim.hosts.push(Host::new(member, node));
        }
        for index in 0..sim.hosts.len() {
            sim.introduce(index);
            let phase = SLOW_READING.mul_f64(sim.random.random());
            sim.agenda.plan(Time(0) + phase, Step::ReadAllLinks(index));
        }
        if network.drift.is_some() {
            sim.agenda.plan(Time(0), Step::Drift);
        }
        sim
    }

    pub fn now(&self) -> Time {
        self.agenda.now
    }

    /// Runs for some seconds of virtual time.
    pub fn run(&mut self, seconds: f64) {
        self.run_to(self.now() + Duration::from_secs_f64(seconds));
    }

    /// Runs until a condition holds, for at most `seconds`, and says whether it does.
    pub fn run_until(&mut self, seconds: f64, mut holds: impl FnMut(&Self) -> bool) -> bool {
        let end = self.now() + Duration::from_secs_f64(seconds);
        while !holds(self) {
            if self.now() >= end {
                return false;
            }
            self.run_to(end.min(self.now() + Self::GLANCE));
        }
        true
    }

    pub fn run_to(&mut self, end: Time) {
        while let Some(step) = self.agenda.next_by(end) {
            self.channel.advance(self.agenda.now);
            match step {
                Step::Timeout(host) => self.wake(host),
                Step::Attempt(port) => self.channel.attempt(&mut self.agenda, port),
                Step::Finish(port) => self.finish(port),
                Step::Arrive(arrival) => self.receive(*arrival),
                Step::ReadAllLinks(host) => self.read_all_links(host),
                Step::ReadActiveLinks(host) => self.read_active_links(host),
                Step::Emit(stream) => self.emit(stream),
                Step::Survey => self.survey(),
                Step::Drift => {
                    self.agenda.plan(self.now() + Drift::STEP, Step::Drift);
                    self.channel.drift();
                    self.rejudge();
                }
            }
        }
    }

    fn finish(&mut self, port: usize) {
        let mut arrivals = std::mem::take(&mut self.arrivals);
        self.channel.finish(&mut self.agenda, port, &mut arrivals);
        for arrival in arrivals.drain(..) {
            let delay = match self.fate(&arrival) {
                Fate::Pass => arrival.delay,
                Fate::Delay(more) => arrival.delay + more,
                Fate::Drop => continue,
            };
            match delay.is_zero() {
                true => self.receive(arrival),
                false => self.agenda.plan(self.now() + delay, Step::Arrive(Box::new(arrival))),
            }
        }
        self.arrivals = arrivals;
    }

    fn fate(&mut self, Arrival { from, to, frame, .. }: &Arrival) -> Fate {
        let Some(interceptor) = &mut self.interceptor else { return Fate::Pass };
        let name = |port: &usize| self.hosts[self.channel.ports[*port].host].member.name.as_str();
        interceptor(&Seen {
            now: self.agenda.now,
            from: name(from),
            to: name(to),
            broadcast: frame.to == Mac::BROADCAST,
            plane: frame.plane,
            payload: &frame.bytes,
            keys: &self.hosts[self.channel.ports[*from].host].member.keys,
            macs: (self.channel.ports[*from].port.mac, frame.to),
        })
    }

    /// Shows every frame that survives the channel to `decide`, in place of any earlier one.
    pub fn intercept(&mut self, decide: impl FnMut(&Seen) -> Fate + 'static) {
        self.interceptor = Some(Box::new(decide));
    }

    pub(crate) fn index(&self, name: &str) -> usize {
        *self.indices.get(name).unwrap_or_else(|| panic!("no node is named {name:?}"))
    }

    /// The nodes' names, in the order of their addresses.
    pub fn names(&self) -> Vec<String> {
        self.hosts.iter().map(|host| host.member.name.clone()).collect()
    }

    pub fn id(&self, name: &str) -> NodeId {
        self.hosts[self.index(name)].member.identity.id
    }

    /// A path of addresses as a chain of names, such as `"s-a-d"`.
    pub fn spell(&self, path: &[NodeId]) -> String {
        let name = |id: &NodeId| {
            let host = self.hosts.iter().find(|host| host.member.identity.id == *id);
            host.map_or_else(|| id.to_string(), |host| host.member.name.clone())
        };
        path.iter().map(name).collect::<Vec<_>>().join("-")
    }

    pub fn node(&self, name: &str) -> &Node {
        &self.hosts[self.index(name)].node
    }

    /// Calls a node as its daemon would, and carries out the commands that follow.
    pub fn with_node<T>(&mut self, name: &str, call: impl FnOnce(&mut Node, Time) -> T) -> T {
        let index = self.index(name);
        let result = call(&mut self.hosts[index].node, self.agenda.now);
        self.settle(index);
        result
    }

    pub fn forwarding(&self, name: &str) -> &Forwarding {
        &self.hosts[self.index(name)].forwarding
    }

    /// All that a node has reported, across restarts.
    pub fn events(&self, name: &str) -> &[(Time, Event)] {
        &self.hosts[self.index(name)].events
    }

    pub fn count_events(&self, name: &str, kind: EventKind) -> usize {
        self.events(name).iter().filter(|(_, event)| event.kind == kind).count()
    }

    /// Asks a node a question, and runs until its `Found` or `Traced` comes, for at most 30 s.
    pub fn ask(
        &mut self,
        name: &str,
        question: impl FnOnce(&mut Node, Time, RequestId),
    ) -> Option<Command> {
        let (index, request) = (self.index(name), RequestId(self.random.random()));
        self.hosts[index].answers.clear();
        self.with_node(name, |node, now| question(node, now, request));
        self.run_until(30.0, |sim| !sim.hosts[index].answers.is_empty());
        self.hosts[index].answers.pop()
    }

    /// What `route get` would print.
    pub fn search(&mut self, from: &str, to: &str) -> Vec<FoundRoute> {
        let address = self.id(to).0;
        found(self.ask(from, |node, now, request| node.search(now, request, address)))
    }

    /// What `route get --rule` would print.
    pub fn search_by_rule(&mut self, from: &str, to: IpAddr, rule: &Rule) -> Vec<FoundRoute> {
        found(self.ask(from, |node, now, request| node.search_by_rule(now, request, to, rule)))
    }
}

fn found(answer: Option<Command>) -> Vec<FoundRoute> {
    match answer {
        Some(Command::Found(_, routes)) => routes,
        _ => Vec::new(),
    }
}
