//! Families of samples that are read at the scrape, for `prometheus-client` to encode.

use std::fmt;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeLabelSet, NoLabelSet, prometheus_text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

/// A name, its help, and how to read it.
pub(super) type Metric<T> = (&'static str, &'static str, fn(&T) -> f64);

pub(super) struct Page<'a>(pub(super) DescriptorEncoder<'a>);

pub(super) fn seconds(microseconds: u64) -> f64 {
    microseconds as f64 / 1e6
}

impl Page<'_> {
    /// A name that ends in `_total` is a counter's, and any other a gauge's.
    pub(super) fn family<L: EncodeLabelSet>(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (L, f64)>,
    ) -> fmt::Result {
        match name.strip_suffix("_total") {
            Some(name) => self.family_of(MetricType::Counter, name, help, samples),
            None => self.family_of(MetricType::Gauge, name, help, samples),
        }
    }

    pub(super) fn family_of<L: EncodeLabelSet>(
        &mut self,
        kind: MetricType,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (L, f64)>,
    ) -> fmt::Result {
        let mut family = self.0.encode_descriptor(name, help, None, kind)?;
        samples.into_iter().try_for_each(|(labels, value)| {
            let mut sample = family.encode_family(&labels)?;
            match kind {
                MetricType::Counter => sample.encode_counter::<NoLabelSet, _, f64>(&value, None),
                _ => sample.encode_gauge(&value),
            }
        })
    }

    /// A family of one sample, with no labels.
    pub(super) fn single(&mut self, name: &str, help: &str, value: f64) -> fmt::Result {
        self.family(name, help, [([("", ""); 0], value)])
    }
}

struct Scrape<F>(F);

impl<F> fmt::Debug for Scrape<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Scrape")
    }
}

impl<F: Fn(&mut Page<'_>) -> fmt::Result + Send + Sync + 'static> Collector for Scrape<F> {
    fn encode(&self, encoder: DescriptorEncoder<'_>) -> fmt::Result {
        self.0(&mut Page(encoder))
    }
}

pub(super) fn render(
    write: impl Fn(&mut Page<'_>) -> fmt::Result + Send + Sync + 'static,
) -> String {
    let (mut registry, mut text) = (Registry::with_prefix("fairway"), String::new());
    registry.register_collector(Box::new(Scrape(write)));
    prometheus_text::encode(&mut text, &registry).expect("a string takes any text");
    text
}
