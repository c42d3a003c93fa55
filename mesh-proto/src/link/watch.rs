//! Watches each link as closely as it needs: echoes, counters, receipts and radio readings.

use std::time::Duration;

use mesh_common::LinkLabel;
use rand::Rng;

use super::{Link, Links, Probe};
use crate::context::{Context, Timer};
use crate::event::{Counter, EventKind};
use crate::io::{Command, LinkCounters, Port, RadioReading};
use crate::units::{millis, secs};
use crate::view::LinkState;
use crate::wire::Receipt;
use crate::{Mac, PortId, Time};

/// How long a link counts as carrying traffic after its last packet.
const LINGER: Duration = millis(1500);
/// The time between echoes on an idle link in doubt: while they show something new, and otherwise.
const SLOW_ECHOES: (Duration, Duration) = (millis(200), secs(1));
/// How many echo intervals may pass between echoes on a link with few packets.
const TRICKLE_STRETCH: u32 = 4;
/// How long a neighbour that is not heard at all stays in the table.
const FORGET_AFTER: Duration = secs(300);

impl Link {
    /// The silence after which the neighbour is in doubt: one that loss explains once in 100 times.
    fn patience(&self) -> Duration {
        let loss = 1.0 - self.delivery.ratio().unwrap_or(1.0);
        let hellos = 0.01f64.ln() / loss.clamp(0.01, 0.95).ln();
        self.peer.hello_interval.mul_f64(hellos.max(2.5))
    }

    /// The silence after which the neighbour's daemon is taken to be gone.
    fn grace(&self, ctx: &Context) -> Duration {
        ctx.settings.links.grace.max(self.patience() * 3)
    }

    fn next_echo(&self, ctx: &Context, port: &Port) -> Option<Time> {
        if !port.carrier || self.peer.label == LinkLabel::NONE {
            return None;
        }
        let doubt_from = self.last_heard + self.patience();
        if self.hold.down {
            // Without hellos there is nobody to route through, whatever echoes would show.
            let keen = self.hold.is_recovering() || self.last_echo < self.last_heard;
            let gap = if keen { SLOW_ECHOES.0 } else { SLOW_ECHOES.1 };
            return Some(self.last_echo + gap).filter(|due| ctx.now.max(*due) < doubt_from);
        }
        if self.is_active() {
            return Some(self.last_echo + self.active_echo_gap(ctx));
        }
        let gap = if self.failures.run() > 0 { SLOW_ECHOES.0 } else { SLOW_ECHOES.1 };
        Some(doubt_from.max(self.last_echo + gap))
    }

    /// Echoes that outnumber a trickle of packets would cause more loss on a shared channel than
    /// they prevent. Any sign of trouble brings back the full rate.
    fn active_echo_gap(&self, ctx: &Context) -> Duration {
        let interval = ctx.settings.links.echo_interval;
        let dipped = self.signal.projected() < ctx.settings.preemptive.threshold();
        match self.failures.run() > 0 || dipped && !self.signal.is_weak() {
            true => interval,
            false => self.traffic.packet_gap().clamp(interval, interval * TRICKLE_STRETCH),
        }
    }

    fn next_mtu_round(&self, port: &Port) -> Option<Time> {
        self.hop.and(self.mtu.due(self.claimed_mtu(port), self.is_active()))
    }

    pub(super) fn next_due(&self, ctx: &Context, port: &Port) -> Time {
        let silence = if self.hold.down { FORGET_AFTER } else { self.grace(ctx) };
        let due = [
            self.next_echo(ctx, port),
            self.echoes.next_deadline(),
            self.next_mtu_round(port),
            self.active_until,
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
        if link.active_until.take_if(|until| *until <= now).is_some() {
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
        if silence >= link.grace(ctx) {
            self.break_link(
                ctx,
                label,
                format_args!("its daemon has been silent for {} s", silence.as_secs()),
            );
        }
        self.send_link_probes(ctx, label);
        self.weigh_failures(ctx, label);
    }

    fn send_link_probes(&mut self, ctx: &mut Context, label: LinkLabel) {
        let link_count = self.table.iter().count() as u32;
        let Some(link) = self.table.get_mut(label) else { return };
        let Some(port) = self.ports.get(&link.port).map(|state| &state.port) else { return };
        let now = ctx.now;
        let mut probes = Vec::new();
        if link.next_echo(ctx, port).is_some_and(|due| due <= now) {
            let nonce = ctx.rng.random();
            link.last_echo = now;
            link.echoes.send(now, nonce);
            probes.push((Probe::Echo { link: label, nonce }, 0));
            if link.is_active() {
                ctx.command(Command::ReadCounters(label));
            }
        }
        if link.next_mtu_round(port).is_some_and(|due| due <= now) {
            let sizes =
                link.mtu.round(now, link.claimed_mtu(port), link.is_active() && link.is_busy(ctx));
            let bits: f64 = sizes.iter().map(|size| f64::from(*size) * 8.0).sum();
            let one_way = bits / link.bitrate(ctx, port).bits_per_second();
            // Idle links share one allowance, since they share the air.
            let sharing = if link.is_active() { 1 } else { link_count };
            link.mtu.pace(now, Duration::from_secs_f64(2.0 * one_way) * sharing);
            probes.extend(sizes.into_iter().map(|size| (Probe::Mtu { link: label }, size)));
        }
        let there_and_back = [label, link.peer.label];
        for (probe, size) in probes {
            self.send_probe(ctx, &there_and_back, &probe, size.into());
        }
    }

    /// Breaks the link if its run of failures is long enough, and reviews it either way.
    fn weigh_failures(&mut self, ctx: &mut Context, label: LinkLabel) {
        let Some(link) = self.table.get_mut(label) else { return };
        let (run, threshold) = (link.failures.run(), link.failure_threshold(ctx));
        let car = &ctx.settings.car;
        if link.hold.down {
            if run > threshold.saturating_sub(car.base) {
                link.hold.failed();
            }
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
        if link.echoes.answer(ctx.now, nonce, working) {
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

    /// Starts or prolongs the fast probing of a link.
    pub fn link_used(&mut self, ctx: &mut Context, label: LinkLabel) {
        let Some(link) = self.table.get_mut(label) else { return };
        if link.active_until.replace(ctx.now + LINGER).is_none() {
            ctx.command(Command::ReadCounters(label));
            self.review_link(ctx, label);
        }
    }

    pub fn handle_counters(&mut self, ctx: &mut Context, label: LinkLabel, counters: LinkCounters) {
        let now = ctx.now;
        let Some(link) = self.table.get_mut(label) else { return };
        let before = link.traffic.read(now, counters);
        if !link.is_active() {
            return;
        }
        if counters != before {
            link.active_until = Some(now + LINGER);
        }
        let car = &ctx.settings.car;
        // A queue that fills on the way here drowns echoes and receipts before any delay shows. A
        // neighbour that could not hear us would stop sending, so its packets vouch for the link.
        if car.enabled && counters.rx_packets > before.rx_packets {
            link.failures.clear();
        }
        let refused = counters.redirect_failures.saturating_sub(before.redirect_failures);
        link.failures.packets_lost(car, now, refused);
        if link.state != LinkState::Down && link.traffic.receipt_is_due(now) {
            let receipt = link.traffic.receipt(now);
            self.send(ctx, label, receipt);
        }
        self.weigh_failures(ctx, label);
    }

    pub(super) fn handle_receipt(
        &mut self,
        ctx: &mut Context,
        label: LinkLabel,
        receipt: &Receipt,
    ) {
        let Some(link) = self.table.get_mut(label) else { return };
        let (now, car) = (ctx.now, &ctx.settings.car);
        let in_flight = link.echoes.timeout() + ctx.settings.links.echo_interval;
        let progress = link.traffic.acknowledge(now, receipt, in_flight);
        if car.enabled && progress.rising {
            link.failures.clear();
            if progress.lost > 0 && link.is_busy(ctx) {
                let reason = "lost packets are put down to congestion, since others still arrive";
                ctx.rare_event(EventKind::LinkCongested, self.link_subject(label), reason);
            }
        } else {
            link.failures.packets_lost(car, now, progress.lost);
        }
        self.weigh_failures(ctx, label);
    }

    /// `recovery_time` is how long a search takes. Returns false if there is no such link.
    pub fn handle_reading(
        &mut self,
        ctx: &mut Context,
        port: PortId,
        mac: Mac,
        reading: RadioReading,
        recovery_time: Duration,
    ) -> bool {
        let now = ctx.now;
        let link = self.table.find(port, mac).and_then(|label| self.table.get_mut(label));
        let Some(link) = link else { return false };
        if let Some(signal) = reading.signal {
            let threshold = ctx.settings.preemptive.threshold();
            let dipped = link.signal.projected() < threshold && !link.signal.is_weak();
            link.signal.read(now, signal, recovery_time);
            if dipped && link.signal.projected() >= threshold {
                ctx.count(Counter::FadesDismissed);
            }
        }
        let busy = reading.busy.filter(|busy| (0.0..=1.0).contains(busy));
        link.busy = busy.map(|busy| (busy, now)).or(link.busy);
        link.radio_bitrate = reading.bitrate.map(|rate| (rate, now)).or(link.radio_bitrate);
        let given_up = reading.failures.unwrap_or(0);
        link.traffic.radio_gave_up(given_up);
        if link.is_active() {
            link.failures.packets_lost(&ctx.settings.car, now, given_up.into());
        }
        let label = link.label;
        self.weigh_failures(ctx, label);
        true
    }
}
