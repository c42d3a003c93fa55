//! One scrape's metrics, declared as columns over rows of state.

use std::collections::HashMap;

use anyhow::Result;
use mesh_proto::NodeId;
use prometheus::core::Collector;
use prometheus::{CounterVec, GaugeVec, Histogram, Opts, Registry, TextEncoder};

/// The label that every series has.
const NODE: &str = "node";

pub struct Page {
    node: NodeId,
    /// Every metric with its type, even one that has no series now.
    pub(super) metrics: Vec<(&'static str, prometheus::Result<Box<dyn Collector>>)>,
}

/// Things of one kind, each with the values of its labels.
pub struct Rows<'a, T, const N: usize> {
    page: &'a mut Page,
    labels: [&'static str; N],
    rows: Vec<([String; N], T)>,
}

/// A value, which may be unknown. An unknown one has no series.
pub trait Sample {
    fn value(self) -> Option<f64>;
}

macro_rules! samples {
    ($($number:ty),*) => {$(
        impl Sample for $number {
            fn value(self) -> Option<f64> {
                Some(self as f64)
            }
        }
    )*};
}
samples!(f64, i32, u16, u32, u64, usize);

impl Sample for bool {
    fn value(self) -> Option<f64> {
        Some(self.into())
    }
}

impl<T: Sample> Sample for Option<T> {
    fn value(self) -> Option<f64> {
        self?.value()
    }
}

impl Page {
    pub fn new(node: NodeId) -> Self {
        Self { node, metrics: Vec::new() }
    }

    /// For metrics with a series for each of `rows`.
    pub fn each<T, const N: usize>(
        &mut self,
        labels: [&'static str; N],
        rows: impl IntoIterator<Item = T>,
        values: impl Fn(&T) -> [String; N],
    ) -> Rows<'_, T, N> {
        Rows { page: self, labels, rows: rows.into_iter().map(|row| (values(&row), row)).collect() }
    }

    /// For metrics with a single series.
    pub fn one<T>(&mut self, row: T) -> Rows<'_, T, 0> {
        self.each([], [row], |_| [])
    }

    pub fn histogram(&mut self, histogram: &Histogram) {
        self.add("histogram", Ok(histogram.clone()));
    }

    fn add(&mut self, kind: &'static str, metric: prometheus::Result<impl Collector + 'static>) {
        self.metrics.push((kind, metric.map(|metric| Box::new(metric) as _)));
    }

    /// The page in Prometheus's text format.
    pub fn text(self) -> Result<String> {
        let common = HashMap::from([(NODE.to_owned(), self.node.to_string())]);
        let registry = Registry::new_custom(None, Some(common))?;
        for (_, metric) in self.metrics {
            registry.register(metric?)?;
        }
        Ok(TextEncoder.encode_to_string(&registry.gather())?)
    }
}

impl<T, const N: usize> Rows<'_, T, N> {
    pub fn gauge<S: Sample>(self, name: &str, help: &str, read: impl Fn(&T) -> S) -> Self {
        let gauges = GaugeVec::new(Opts::new(name, help), &self.labels).inspect(|gauges| {
            self.known(read).for_each(|(labels, value)| gauges.with_label_values(labels).set(value))
        });
        self.page.add("gauge", gauges);
        self
    }

    pub fn counter<S: Sample>(self, name: &str, help: &str, read: impl Fn(&T) -> S) -> Self {
        let counters = CounterVec::new(Opts::new(name, help), &self.labels).inspect(|counters| {
            self.known(read).for_each(|(labels, n)| counters.with_label_values(labels).inc_by(n))
        });
        self.page.add("counter", counters);
        self
    }

    fn known<S: Sample>(&self, read: impl Fn(&T) -> S) -> impl Iterator<Item = (&[String], f64)> {
        self.rows.iter().filter_map(move |(labels, row)| Some((&labels[..], read(row).value()?)))
    }
}

pub fn bytes_per_second(mbit: f64) -> f64 {
    mbit * 1e6 / 8.0
}
