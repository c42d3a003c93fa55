//! Watches each link as closely as it needs, with echoes, and decides when it has broken.

use std::time::Duration;

use mesh_common::LinkLabel;
use rand::Rng;

use super::{Link, Links, Probe, pulse};
use crate::context::{Context, Timer};
use crate::event::{Counter, EventKind};
use crate::io::Port;
use crate::units::{millis, secs};
use crate::view::LinkState;
use crate::{NodeId, Time};

/// The time between echoes on an idle link in doubt: while they show something new, and otherwise.
const SLOW_ECHOES: (Duration, Duration) = (millis(200), secs(1));
/// On a busy channel, lost echoes would breed more. So those of a link that carries nothing are this
/// many times further apart, and those of a link with few packets by the second figure.
const BUSY_STRETCH: (u32, u32) = (20, 4);
/// How long a neighbour that is not heard at all stays in the table.
const FORGET_AFTER: Duration = secs(300);
/// The packets that earn a last receipt when a link falls idle, by which its sender settles up.
const WORTH_A_RECEIPT: u64 = 16;

impl Link {
    /// The silence that loss explains once in 100 times, or that of `least` hellos.
    fn unlikely_silence(&self, least: f64) -> Duration {
        let loss = 1.0 - self.delivery.ratio().unwrap_or(1.0);
        let hellos = 0.01f64.ln() / loss.clamp(0.01, 0.95).ln();
        self.peer.hello_interval.mul_f64((hellos + 0.3).max(least))
    }

    /// The silence after which there is nobody to route through, whatever echoes would show.
    pub(super) fn patience(&self) -> Duration {
        self.unlikely_silence(2.3)
    }

    /// The silence after which the neighbour's daemon is taken to be gone.
    fn grace(&self, ctx: &Context) -> Duration {
        ctx.settings.links.grace.max(self.unlikely_silence(2.0) * 3)
    }

    pub(super) fn beat(&self, ctx: &Context, port: &Port) -> Duration {
        let interval = ctx.settings.links.echo_interval;
        pulse::beat(interval, self.traffic.packet_gap(), self.bitrate(ctx, port))
    }

    /// The neighbour has shown that the link works.
    pub(super) fn take_word(&mut self, ctx: &Context) {
        self.pulse.word(ctx.now, ctx.settings.links.echo_interval, self.failures.is_alarming());
        self.failures.clear();
    }

    /// A train has crossed the link. Echoes that it held up were no false alarm.
    pub(super) fn take_sign(&mut self, now: Time) {
        if self.is_active() && !self.hold.down {
            self.pulse.sign(now, false);
            self.failures.clear();
        }
    }

    fn echo_gap(&self, ctx: &Context, port: &Port) -> Duration {
        let (beat, interval) = (self.beat(ctx, port), ctx.settings.links.echo_interval);
        match self.is_active() && !self.hold.down {
            true => {
                // A queue that has just filled drops echoes before any of them shows its delay.
                let jittery = self.echoes.is_jittery() || self.traffic.is_surging(ctx.now);
                let threshold = self.failure_threshold(ctx);
                let gap = self.pulse.echo_gap(ctx.now, beat, interval, threshold, jittery);
                let sparing = (beat / 2).min(interval * BUSY_STRETCH.1);
                if self.is_busy(ctx) { gap.max(sparing) } else { gap }
            }
            false => self.unless_busy(ctx, SLOW_ECHOES.0),
        }
    }

    fn unless_busy(&self, ctx: &Context, gap: Duration) -> Duration {
        if self.is_busy(ctx) { gap * BUSY_STRETCH.0 } else { gap }
    }

    fn next_echo(&self, ctx: &Context, port: &Port) -> Option<Time> {
        if !port.carrier || self.peer.label == LinkLabel::NONE {
            return None;
        } else if self.hold.down {
            let keen = self.hold.is_recovering() || self.last_echo < self.last_heard;
            let gap = if keen { SLOW_ECHOES.0 } else { SLOW_ECHOES.1 };
            let due = self.last_echo + self.unless_busy(ctx, gap);
            return (ctx.now.max(due) < self.last_heard + self.patience()).then_some(due);
        } else if let Some(until) = self.rate.in_the_way(ctx.now) {
            return Some(until);
        } else if self.pulse.is_in_doubt() || self.failures.run() > 0 {
            return Some(self.last_echo + self.echo_gap(ctx, port));
        } else if !self.is_active() {
            let overdue = self.last_heard + self.unlikely_silence(0.0);
            let due = overdue.max(self.last_echo + self.unless_busy(ctx, SLOW_ECHOES.1));
            // A neighbour that has yet to hear our label cannot return an echo.
            return (self.state != LinkState::Pending).then_some(due);
        }
        let interval = ctx.settings.links.echo_interval;
        // These are the ping-pongs that confirm a fade.
        let dipped = self.signal.projected() < ctx.settings.preemptive.threshold();
        let confirm = (dipped && !self.signal.is_weak())
            .then(|| self.last_echo + self.echo_gap(ctx, port).max(interval));
        confirm.into_iter().chain(self.pulse.overdue_at(self.beat(ctx, port), interval)).min()
    }

    /// When an echo is next needed only for its time.
    fn next_timing(&self, ctx: &Context) -> Option<Time> {
        let gap = self.hop.and(self.echoes.base.sample_gap())?;
        let clear = self.rate.in_the_way(ctx.now).unwrap_or(Time::NEVER);
        (!self.is_busy(ctx)).then(|| clear.max(self.last_echo + gap))
    }

    fn next_look(&self, ctx: &Context, port: &Port) -> Option<Time> {
        self.is_active().then(|| {
            let interval = ctx.settings.links.echo_interval;
            self.pulse.next_look(self.beat(ctx, port), interval, self.next_echo(ctx, port))
        })
    }

    fn next_mtu_round(&self, ctx: &Context, port: &Port) -> Option<Time> {
        let due = self.hop.and(self.mtu.due(self.claimed_mtu(port), self.is_active()));
        due.filter(|_| self.is_active() || !self.is_busy(ctx))
    }

    pub(super) fn next_due(&self, ctx: &Context, port: &Port) -> Time {
        let silence = if self.hold.down { FORGET_AFTER } else { self.grace(ctx) };
        let due = [
            self.next_echo(ctx, port),
            self.next_look(ctx, port),
            self.echoes.next_deadline(),
            self.next_mtu_round(ctx, port),
            self.next_timing(ctx),
            self.next_train_step(ctx.now),
            self.active_until,
            self.closing_until,
            self.hold.is_recovering().then(|| self.last_heard + self.patience()),
        ];
        due.into_iter().flatten().fold(self.last_heard + silence, Time::min)
    }
}

impl Links {
    pub fn watch_link(&mut self, ctx: &mut Context, label: LinkLabel) {
        let Some(link) = self.table.get_mut(label) else { return };
        let (now, has_port) = (ctx.now, self.ports.contains_key(&link.port));
        let silence = now - link.last_heard;
        if (link.hold.down && silence >= FORGET_AFTER) || (!has_port && silence >= link.grace(ctx))
        {
            return self.forget_link(ctx, label);
        }
        if !has_port {
            // It was restored, and the driver has yet to name its port.
            return ctx.wake_within(Timer::Link(label), secs(1));
        }
        let fell_idle = link.active_until.take_if(|until| *until <= now).is_some();
        let last_receipt = fell_idle && link.traffic.received_in_this_use() >= WORTH_A_RECEIPT;
        if fell_idle {
            // Writing the entry again arms the sighting that ends the idleness.
            link.written = None;
        }
        if silence >= link.patience() {
            link.hold.failed();
        }
        let lost = link.echoes.expire(now);
        if lost > 0 {
            ctx.add(Counter::EchoesLost, lost as usize);
            link.failures.echoes_lost(now, lost);
            link.signal.pong_missed();
        }
        let look = link.next_look(ctx, &self.ports[&link.port].port).is_some_and(|due| due <= now);
        if silence >= link.grace(ctx) {
            self.break_link(
                ctx,
                label,
                format_args!("its daemon has been silent for {} s", silence.as_secs()),
            );
        }
        self.step_trains(ctx, label);
        if last_receipt {
            self.send_receipt(ctx, label);
        }
        if look {
            // The counters may clear the failures, and their handler does the rest.
            self.ask_for_counters(ctx, label);
            return self.review_link(ctx, label);
        }
        self.send_link_probes(ctx, label);
        self.weigh_failures(ctx, label);
    }

    pub(super) fn send_echo(&mut self, ctx: &mut Context, label: LinkLabel) {
        let Some(link) = self.table.get_mut(label) else { return };
        let Some(port) = self.ports.get(&link.port).map(|state| &state.port) else { return };
        let (nonce, there_and_back) = (ctx.rng.random(), [label, link.peer.label]);
        link.last_echo = ctx.now;
        link.echoes.send(ctx.now, nonce, link.echo_gap(ctx, port));
        self.send_probe(ctx, &there_and_back, &Probe::Echo { link: label, nonce }, 0);
    }

    /// `node` does not answer a search. If it is a neighbour, an echo finds its death long before
    /// the silence of a lossy link would.
    pub fn check_on(&mut self, ctx: &mut Context, node: NodeId) {
        let is_unproven = |link: &&Link| {
            let quiet = ctx.now - link.last_echo >= SLOW_ECHOES.1 && !link.is_active();
            link.neighbor == node && link.hop.is_some() && quiet && !link.is_busy(ctx)
        };
        for label in self.table.iter().filter(is_unproven).map(|it| it.label).collect::<Vec<_>>() {
            self.send_echo(ctx, label);
            self.review_link(ctx, label);
        }
    }

    pub(super) fn send_link_probes(&mut self, ctx: &mut Context, label: LinkLabel) {
        let link_count = self.table.iter().count() as u32;
        let Some(link) = self.table.get_mut(label) else { return };
        let Some(port) = self.ports.get(&link.port).map(|state| &state.port) else { return };
        let now = ctx.now;
        let echo = link.next_echo(ctx, port).is_some_and(|due| due <= now);
        if echo && link.is_active() && !link.hold.down {
            link.pulse.doubt(now);
        }
        let echo = echo || link.next_timing(ctx).is_some_and(|due| due <= now);
        let mut sizes = Vec::new();
        if link.next_mtu_round(ctx, port).is_some_and(|due| due <= now) {
            let busy = link.is_active() && link.is_busy(ctx);
            sizes = link.mtu.round(now, link.claimed_mtu(port), busy);
            let bits: f64 = sizes.iter().map(|size| f64::from(*size) * 8.0).sum();
            let one_way = bits / link.bitrate(ctx, port).bits_per_second();
            // Idle links share one allowance, since they share the air.
            let sharing = if link.is_active() { 1 } else { link_count };
            link.mtu.pace(now, Duration::from_secs_f64(2.0 * one_way) * sharing);
        }
        let there_and_back = [label, link.peer.label];
        if echo {
            self.send_echo(ctx, label);
        }
        for size in sizes {
            self.send_probe(ctx, &there_and_back, &Probe::Mtu { link: label }, size.into());
        }
    }

    /// Breaks the link if its run of failures is long enough, and reviews it either way.
    pub(super) fn weigh_failures(&mut self, ctx: &mut Context, label: LinkLabel) {
        let Some(link) = self.table.get_mut(label) else { return };
        let (run, threshold) = (link.failures.run(), link.failure_threshold(ctx));
        let car = &ctx.settings.car;
        if link.hold.down {
            if run > threshold.saturating_sub(car.base) {
                link.hold.failed();
            }
        } else if link.rate.in_the_way(ctx.now).is_some() {
            link.failures.clear();
        } else if link.failures.reach(car, threshold) {
            let congestion = link.congestion(ctx).unwrap_or(0.0);
            let reason = format_args!(
                "{run} failures in a row reached the threshold of {threshold} at congestion {congestion:.2}"
            );
            return self.break_link(ctx, label, reason);
        } else if run >= car.base && link.is_busy(ctx) {
            let reason = format_args!(
                "{run} failures in a row are put down to congestion; it takes {threshold}"
            );
            ctx.rare_event(EventKind::LinkCongested, self.link_subject(label), reason);
        }
        self.review_link(ctx, label);
    }

    pub(super) fn echo_returned(&mut self, ctx: &mut Context, label: LinkLabel, nonce: u32) {
        let Some(link) = self.table.get_mut(label) else { return };
        // Loss in an outage or a full queue says nothing about the link on an ordinary day.
        let working = !link.hold.down && !link.is_busy(ctx);
        let load = (!link.pulse.is_lossy(ctx.now)).then(|| link.traffic.rate(ctx.now));
        if link.echoes.answer(ctx.now, nonce, working, load) {
            if link.pulse.echo_returned(ctx.now, link.failures.is_alarming()) {
                link.mtu.suspect();
            }
            link.failures.clear();
            link.hold.worked(ctx.now);
            self.review_link(ctx, label);
        }
    }

    pub(super) fn mtu_probe_returned(&mut self, ctx: &mut Context, label: LinkLabel, size: u16) {
        let Some(link) = self.table.get_mut(label) else { return };
        let before = link.mtu.found;
        link.mtu.passed(ctx.now, size);
        if let Some(found) = link.mtu.found.filter(|found| Some(*found) != before) {
            let reason =
                format_args!("it silently drops frames over {found} bytes, so that is its MTU");
            self.link_event(ctx, EventKind::LinkMtu, label, reason);
        }
        self.review_link(ctx, label);
    }
}
