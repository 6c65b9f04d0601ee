//! Prometheus metrics.

use crossrec_base::time;
use crossrec_schemas::model::Manifest;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::{Metric, Registry};
use std::time::Duration;

type Labels<const N: usize> = [(&'static str, String); N];

pub struct Metrics {
    registry: Registry,
    requests: Family<Labels<2>, Counter>,
    durations: Family<Labels<1>, Histogram>,
    failing: Family<Labels<1>, Gauge>,
    failures: Family<Labels<1>, Counter>,
    write_refusal: Family<Labels<1>, Gauge>,
    model_time: Family<Labels<1>, Gauge>,
    pub files_skipped: Counter,
    pub events_skipped: Counter,
    pub events_accepted: Counter,
    pub unwritten_bytes: Gauge,
    pub model_failures: Counter,
    pub impressions_logged: Counter,
    pub impressions_dropped: Counter,
}

/// Several apps' metrics as one text, in which each family stands once.
pub fn join(texts: impl IntoIterator<Item = String>) -> String {
    let mut families: Vec<(String, String)> = Vec::new();
    for text in texts {
        let mut at = 0;
        let mut is_new = true;
        for line in text.split_inclusive('\n').filter(|line| !line.starts_with("# EOF")) {
            if line.starts_with("# HELP") {
                let known = families.iter().position(|(help, _)| help == line);
                at = known.unwrap_or(families.len());
                is_new = known.is_none();
                if is_new {
                    families.push((line.to_owned(), String::new()));
                }
            } else if let Some((_, lines)) = families.get_mut(at)
                && (is_new || !line.starts_with('#'))
            {
                lines.push_str(line);
            }
        }
    }
    families.into_iter().flat_map(<[String; 2]>::from).chain(["# EOF\n".into()]).collect()
}

fn add<M: Metric + Clone + Default>(registry: &mut Registry, name: &str, help: &str) -> M {
    let metric = M::default();
    registry.register(name, help, metric.clone());
    metric
}

impl Metrics {
    /// With a name, every metric has the label `app`.
    pub fn new(app: Option<&str>) -> Self {
        let escaped = |name: &str| name.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
        let label = app.map(|name| ("app".into(), escaped(name).into()));
        let mut registry = Registry::with_prefix_and_labels("crossrec", label.into_iter());
        let durations = Family::<_, _>::new_with_constructor(|| Histogram::new(exponential_buckets(0.0001, 2.0, 17)));
        registry.register("http_request_duration_seconds", "Time to answer, by route", durations.clone());
        let all = &mut registry;
        Self {
            requests: add(all, "http_requests", "Requests by route and status"),
            failing: add(all, "task_failing", "1 while a background task fails"),
            model_time: add(all, "model_timestamp_seconds", "The present as the serving model's training saw it"),
            failures: add(all, "task_failures", "Rounds of a background task that failed"),
            write_refusal: add(
                all,
                "search_writes_refused",
                "1, with the cause, while the search server takes no changes",
            ),
            files_skipped: add(all, "event_files_skipped", "Event files that were unreadable"),
            events_skipped: add(all, "events_skipped", "Stored events that were unreadable"),
            events_accepted: add(all, "events_accepted", "Events written to the log"),
            unwritten_bytes: add(all, "unwritten_bytes", "Bytes of the log that the latest flush left behind"),
            model_failures: add(all, "model_load_failures", "Attempts at a model that failed"),
            impressions_logged: add(all, "impressions_logged", "Answers to placements that were written"),
            impressions_dropped: add(all, "impressions_dropped", "Answers to placements that found no room to wait"),
            durations,
            registry,
        }
    }

    pub fn count_request(&self, route: &str, status: u16, took: Duration) {
        self.requests.get_or_create(&[("route", route.to_owned()), ("status", status.to_string())]).inc();
        self.durations.get_or_create(&[("route", route.to_owned())]).observe(took.as_secs_f64());
    }

    pub fn note_round(&self, task: &str, has_failed: bool) {
        self.failing.get_or_create(&[("task", task.to_owned())]).set(has_failed.into());
        self.failures.get_or_create(&[("task", task.to_owned())]).inc_by(has_failed.into());
    }

    pub fn is_failing(&self, task: &str) -> bool {
        self.failing.get_or_create(&[("task", task.to_owned())]).get() > 0
    }

    pub fn set_write_refusal(&self, cause: Option<&str>) {
        self.write_refusal.clear();
        if let Some(cause) = cause {
            self.write_refusal.get_or_create(&[("cause", cause.to_owned())]).set(1);
        }
    }

    pub fn set_model(&self, manifest: &Manifest) {
        self.model_time.clear();
        let version = manifest.version.escape_default().to_string();
        self.model_time.get_or_create(&[("version", version)]).set(time::parse_iso(&manifest.now).unwrap_or(0) / 1000);
    }

    pub fn encode(&self) -> Result<String, std::fmt::Error> {
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &self.registry).map(|()| text)
    }
}
