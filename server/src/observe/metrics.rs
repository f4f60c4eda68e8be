//! The Prometheus page. docs/operations.md lists what is on it.

use std::{fmt, sync::atomic::Ordering::Relaxed, time::Duration};

use farwalk_namei::FsStats;
use farwalk_proto::RPC_NAMES;
use prometheus_client::{
    collector::Collector,
    encoding::{DescriptorEncoder, NoLabelSet, text},
    metrics::MetricType,
    registry::Registry,
};

use super::calls::{CallCounters, OpCounters};
use crate::service::Service;

/// A file system that takes longer to say how full it is is left off the page.
const SPACE_TIME: Duration = Duration::from_secs(1);

type Labels = Vec<(&'static str, String)>;

#[derive(Debug)]
enum Value {
    Counter(u64),
    Gauge(u64),
    Histogram { sum: f64, buckets: Vec<(f64, u64)> },
}

#[derive(Debug)]
struct Family {
    name: &'static str,
    help: &'static str,
    samples: Vec<(Labels, Value)>,
}

/// The values at one moment.
#[derive(Debug, Default)]
struct Page(Vec<Family>);

/// The page, in the OpenMetrics text format.
pub(super) async fn render(service: &Service) -> String {
    let mut page = Page::default();
    service.guard.observers.calls.iter().for_each(|calls| page.add_calls(calls));
    page.add_access(service);
    page.add_store(service);
    page.add_exports(service).await;
    let (mut registry, mut rendered) = (Registry::with_prefix("farwalk"), String::new());
    registry.register_collector(Box::new(page));
    // Writing to a string cannot fail.
    let _ = text::encode(&mut rendered, &registry);
    rendered
}

impl Page {
    fn add(&mut self, name: &'static str, help: &'static str, samples: impl IntoIterator<Item = (Labels, Value)>) {
        self.0.push(Family { name, help, samples: samples.into_iter().collect() });
    }

    fn add_one(&mut self, name: &'static str, help: &'static str, value: Value) {
        self.add(name, help, [(Labels::new(), value)]);
    }

    fn add_calls(&mut self, calls: &CallCounters) {
        let ops = || RPC_NAMES.iter().zip(&calls.ops).map(|(name, op)| (vec![("op", name.to_string())], op));
        let count = |op: &OpCounters| Value::Counter(op.histogram().iter().map(|(_, count)| count).sum());
        self.add("calls", "Calls answered.", ops().map(|(labels, op)| (labels, count(op))));
        let errors = ops().flat_map(|(labels, op)| {
            let with = move |errno: &str| [labels.clone(), vec![("errno", errno.into())]].concat();
            op.errors().map(move |(errno, count)| (with(errno.name()), Value::Counter(count)))
        });
        self.add("call_errors", "Calls that failed.", errors);
        let histogram = |op: &OpCounters| Value::Histogram { sum: op.seconds(), buckets: op.histogram() };
        let durations = ops().map(|(labels, op)| (labels, histogram(op)));
        self.add("call_duration_seconds", "Time from the start of a call to its answer.", durations);
        let hits = calls.ops.iter().map(|op| op.cache_hits.load(Relaxed)).sum();
        self.add_one("namecache_hits", "Steps of walks that the caches answered.", Value::Counter(hits));
        let misses = calls.ops.iter().map(|op| op.cache_misses.load(Relaxed)).sum();
        self.add_one("namecache_misses", "Steps of walks that asked a file system.", Value::Counter(misses));
    }

    fn add_access(&mut self, Service { guard, .. }: &Service) {
        self.add_one("connections", "Open connections.", Value::Gauge(guard.connections() as u64));
        let refusals = Value::Counter(guard.observers.refusals.load(Relaxed));
        self.add_one("refusals", "Connections and calls turned away, and clients withdrawn.", refusals);
        if let Some(expiry) = guard.certificate_expiry() {
            let expiry = Value::Gauge(expiry.max(0) as u64);
            self.add_one("certificate_expiry_timestamp_seconds", "When the server's certificate expires.", expiry);
        }
        if let Some(audit) = &guard.observers.audit {
            self.add_one("audit_lost", "Audit records that could not be written.", Value::Counter(audit.lost()));
        }
    }

    fn add_store(&mut self, service: &Service) {
        use Value::{Counter, Gauge};
        let stats = service.store.stats();
        self.add_one("name_loads", "Names read from storage.", Counter(stats.name_loads));
        self.add_one("vnode_loads", "Vnodes read from storage.", Counter(stats.vnode_loads));
        self.add_one("cached_names", "Names in the namecache.", Gauge(stats.cached_names));
        self.add_one("cached_vnodes", "Vnodes in the vnode table.", Gauge(stats.cached_vnodes));
        self.add_one("cached_bytes", "Memory charged to both.", Gauge(stats.cached_bytes));
        self.add_one("commits", "Batches made durable.", Counter(stats.commits));
        self.add_one("committed_changes", "Changes in those batches.", Counter(stats.committed_changes));
        self.add_one("failed_commits", "Batches that failed.", Counter(stats.failed_commits));
    }

    async fn add_exports(&mut self, service: &Service) {
        let exports = service.exports.serving();
        let of = |name: &str, count: usize| (vec![("export", name.to_string())], Value::Gauge(count as u64));
        self.add("sessions", "Sessions.", exports.iter().map(|(name, export)| of(name, export.sessions.count())));
        let leases = exports.iter().map(|(name, export)| of(name, export.coherence.leases.count()));
        self.add("leases", "Leases in this export and those opened with it.", leases);

        let mounts =
            exports.iter().flat_map(|(name, export)| export.namespace.mounts().iter().map(move |at| (name, at)));
        let measure = mounts.map(|(name, mount)| async move {
            let stats = tokio::time::timeout(SPACE_TIME, mount.fs.stats()).await.ok()?.ok()?;
            Some((vec![("export", name.clone()), ("mount", label_value(&mount.at))], stats))
        });
        let spaces: Vec<_> =
            futures::future::join_all(measure.collect::<Vec<_>>()).await.into_iter().flatten().collect();
        let each = |field: fn(&FsStats) -> u64| {
            spaces.iter().map(move |(labels, stats)| (labels.clone(), Value::Gauge(field(stats))))
        };
        self.add("space_used_bytes", "Space that a mount uses.", each(|stats| stats.used_bytes));
        self.add("space_available_bytes", "Space left for a mount.", each(|stats| stats.available_bytes));
        self.add("files", "Files in a mount.", each(|stats| stats.files));
    }
}

/// The encoder writes label values as they are.
fn label_value(path: &[u8]) -> String {
    farwalk_namei::Escaped(path).to_string().replace('\\', "\\\\").replace('"', "\\\"")
}

impl Collector for Page {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        for Family { name, help, samples } in &self.0 {
            let kind = match samples.first() {
                None => continue,
                Some((_, Value::Counter(_))) => MetricType::Counter,
                Some((_, Value::Gauge(_))) => MetricType::Gauge,
                Some((_, Value::Histogram { .. })) => MetricType::Histogram,
            };
            let mut family = encoder.encode_descriptor(name, help, None, kind)?;
            for (labels, value) in samples {
                if labels.is_empty() {
                    value.encode(&mut family)?;
                } else {
                    value.encode(&mut family.encode_family(labels)?)?;
                }
            }
        }
        Ok(())
    }
}

impl Value {
    fn encode(&self, encoder: &mut prometheus_client::encoding::MetricEncoder<'_>) -> fmt::Result {
        match self {
            Self::Counter(count) => encoder.encode_counter::<NoLabelSet, _, u64>(count, None),
            Self::Gauge(level) => encoder.encode_gauge(&(*level as f64)),
            Self::Histogram { sum, buckets } => {
                let count = buckets.iter().map(|(_, count)| count).sum();
                encoder.encode_histogram::<NoLabelSet>(*sum, count, buckets, None)
            }
        }
    }
}
