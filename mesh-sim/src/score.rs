//! Keeps account of how good each watched route is, from moment to moment.

use std::collections::BTreeMap;
use std::iter::Sum;
use std::ops::{Add, Sub};
use std::time::Duration;

use mesh_proto::Time;
use mesh_proto::event::{Event, EventKind};

use crate::Sim;
use crate::agenda::Step;
use crate::optimum::Followed;

/// A route counts as optimal up to this multiple of the least cost.
const TOLERANCE: f64 = 1.05;
/// Catches what no write of the source's own shows: motion, and labels that relays dropped.
const SURVEY_INTERVAL: Duration = Duration::from_millis(250);

/// Where a watched route should lead.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Goal {
    /// The source's first choice of gateway is compared with the nearest one.
    Outside,
    Host(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Grade {
    /// The source is off, or is itself the goal.
    Exempt,
    /// No path exists.
    CutOff,
    /// A path exists, and the source has no route that works.
    Unrouted,
    Inferior,
    Optimal,
}

/// Time spent at each grade.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Spent([Duration; 5]);

impl Add for Spent {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self(std::array::from_fn(|grade| self.0[grade] + other.0[grade]))
    }
}

impl Sub for Spent {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(std::array::from_fn(|grade| self.0[grade] - other.0[grade]))
    }
}

impl Sum for Spent {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), Add::add)
    }
}

impl Spent {
    /// The share of the time that counts in which the grade was `least` or better.
    pub fn share(&self, least: Grade) -> f64 {
        let from = |grade: Grade| self.0[grade as usize..].iter().sum::<Duration>().as_secs_f64();
        from(least) / from(Grade::CutOff).max(f64::MIN_POSITIVE)
    }
}

pub(crate) struct Watch {
    pub host: usize,
    pub goal: Goal,
    pub grade: Grade,
    /// When it took this grade.
    since: Time,
    spent: Spent,
    /// The route when it was last judged, and whether it worked.
    route: Followed,
    worked: bool,
}

impl Watch {
    pub fn spent(&self, now: Time) -> Spent {
        let mut spent = self.spent;
        spent.0[self.grade as usize] += now - self.since;
        spent
    }
}

#[derive(Default)]
pub(crate) struct Score {
    /// In the order of their hosts.
    pub watches: Vec<Watch>,
    least: BTreeMap<Goal, Vec<Option<f64>>>,
    /// The host that is being run has written to its routes.
    pub routes_changed: bool,
    /// Some host has added or dropped a label since the last survey.
    pub labels_changed: bool,
    /// When each finished spell on an inferior route ended, and how long it lasted.
    spells: Vec<(Time, Duration)>,
    /// Routes that lost a link while they were written, or before.
    pub broken_paths: u64,
    pub link_breaks: u64,
    /// Breaks declared on a link that worked.
    pub false_breaks: u64,
}

impl Score {
    /// The whole length of every spell on an inferior route that reached past `start`. One that
    /// has not ended counts with its length so far.
    pub fn spells(&self, start: Time, now: Time) -> Vec<Duration> {
        let ended = self.spells.iter().filter(|(end, _)| *end > start).map(|(_, length)| *length);
        let open = self.watches.iter().filter(|watch| watch.grade == Grade::Inferior);
        ended.chain(open.map(|watch| now - watch.since)).collect()
    }
}

impl Sim {
    /// Starts to judge the routes from these hosts to their goals.
    pub(crate) fn watch(&mut self, mut pairs: Vec<(usize, Goal)>) {
        pairs.sort();
        pairs.dedup();
        let (since, spent) = (self.now(), Spent::default());
        let watch = |(host, goal)| Watch {
            host,
            goal,
            grade: Grade::Exempt,
            since,
            spent,
            route: Followed::default(),
            worked: false,
        };
        self.score.watches = pairs.into_iter().map(watch).collect();
        self.score.least = self.score.watches.iter().map(|w| (w.goal, Vec::new())).collect();
        self.rejudge();
        self.agenda.plan(since + SURVEY_INTERVAL, Step::Survey);
    }

    pub(crate) fn survey(&mut self) {
        self.agenda.plan(self.now() + SURVEY_INTERVAL, Step::Survey);
        if self.channel.field.as_ref().is_some_and(|field| field.moves()) {
            self.rejudge();
        } else if std::mem::take(&mut self.score.labels_changed) {
            (0..self.score.watches.len()).for_each(|watch| self.judge(watch));
        }
    }

    /// Finds the optimum anew after a change to the channel, and judges every route by it.
    pub(crate) fn rejudge(&mut self) {
        let search = |goal: &Goal| {
            let goals = (0..self.hosts.len()).filter(|host| self.is_goal(*host, *goal));
            (*goal, self.least_costs(goals))
        };
        self.score.least = self.score.least.keys().map(search).collect();
        (0..self.score.watches.len()).for_each(|watch| self.judge(watch));
    }

    fn is_goal(&self, index: usize, goal: Goal) -> bool {
        let host = &self.hosts[index];
        match goal {
            Goal::Outside => host.powered && host.member.uplink.is_some(),
            Goal::Host(goal) => host.powered && index == goal,
        }
    }

    pub(crate) fn judge_changes(&mut self, host: usize) {
        if std::mem::take(&mut self.score.routes_changed) {
            let first = self.score.watches.partition_point(|watch| watch.host < host);
            let end = self.score.watches.partition_point(|watch| watch.host <= host);
            (first..end).for_each(|watch| self.judge(watch));
        }
    }

    fn judge(&mut self, index: usize) {
        let Watch { host, goal, ref route, worked, .. } = self.score.watches[index];
        let node = match goal {
            Goal::Outside => self.hosts[host].forwarding.gateways().first().map(|best| best.node),
            Goal::Host(goal) => Some(self.hosts[goal].member.identity.id.tag()),
        };
        let taken = node.and_then(|node| self.follow(host, node)).unwrap_or_default();
        let arrives = taken.end.is_some_and(|end| self.is_goal(end, goal));
        let cost = self.true_cost(&taken.links).filter(|_| arrives);
        let broke = worked && self.true_cost(&route.links).is_none();
        let born_broken =
            cost.is_none() && !taken.labels.is_empty() && taken.labels != route.labels;
        let grade = match (cost, self.score.least[&goal][host]) {
            _ if !self.hosts[host].powered || self.is_goal(host, goal) => Grade::Exempt,
            (Some(cost), Some(least)) if cost > least * TOLERANCE => Grade::Inferior,
            (Some(_), _) => Grade::Optimal,
            (None, Some(_)) => Grade::Unrouted,
            (None, None) => Grade::CutOff,
        };
        let (now, watch) = (self.agenda.now, &mut self.score.watches[index]);
        self.score.broken_paths += u64::from(broke) + u64::from(born_broken);
        (watch.route, watch.worked) = (taken, cost.is_some());
        if grade != watch.grade {
            if watch.grade == Grade::Inferior {
                self.score.spells.push((now, now - watch.since));
            }
            (watch.spent, watch.grade, watch.since) = (watch.spent(now), grade, now);
        }
    }

    pub(crate) fn judge_event(&mut self, host: usize, event: &Event) {
        if event.kind != EventKind::LinkBroken {
            return;
        }
        let subject = event.subject.split_whitespace().next();
        let works = self.channel.ports_of[host].iter().any(|&port| {
            self.channel.ports[port].edges.iter().any(|edge| {
                let peer = &self.hosts[self.channel.ports[edge.to].host].member.identity;
                self.channel.true_ett_us(port, edge).is_some()
                    && subject == Some(&peer.id.to_string())
            })
        });
        self.score.link_breaks += 1;
        self.score.false_breaks += u64::from(works);
    }
}
