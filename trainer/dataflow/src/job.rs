//! A job: the settings of one SQL statement, which its functions and tables find by the job's location.

use crate::held_files;
use anyhow::{Result, ensure};
use crossrec_store::Store;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::any::Any;
use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

const JOB_FILE: &str = "job.json";
/// A statement has its own job and one per table; an executor keeps those of the latest few.
const JOBS_KEPT: usize = 2;
const IDLE_LIFETIME: Duration = Duration::from_secs(30);

pub trait Spec: Serialize + DeserializeOwned + Send + Sync + 'static {}
impl<T: Serialize + DeserializeOwned + Send + Sync + 'static> Spec for T {}

#[derive(Serialize, Deserialize)]
struct Envelope<T> {
    build: String,
    spec: T,
}

pub struct Job<T> {
    pub spec: T,
    /// The job's own folder, fresh for every attempt.
    pub folder: Store,
}

type AnyJob = dyn Any + Send + Sync;

static KNOWN: Mutex<BTreeMap<String, Weak<AnyJob>>> = Mutex::new(BTreeMap::new());
static FETCHED: Mutex<VecDeque<(Instant, Arc<AnyJob>)>> = Mutex::new(VecDeque::new());

impl<T: Spec> Job<T> {
    /// Makes the job known in this process for as long as it is held.
    pub fn register(spec: T, folder: Store) -> Arc<Self> {
        let job = Arc::new(Self { spec, folder });
        let mut known = KNOWN.lock();
        known.retain(|_, job| job.strong_count() > 0);
        known.insert(job.location().to_owned(), Arc::downgrade(&(job.clone() as Arc<AnyJob>)));
        job
    }

    /// Makes the job known to executors.
    pub fn share(&self) -> Result<()> {
        self.folder.put(JOB_FILE, serde_json::to_vec(&Envelope { build: crate::build(), spec: &self.spec })?)
    }

    pub fn location(&self) -> &str {
        self.folder.location()
    }

    pub fn find(location: &str) -> Result<Arc<Self>> {
        let known = || KNOWN.lock().get(location)?.upgrade()?.downcast::<Self>().ok();
        if let Some(job) = known() {
            return Ok(job);
        }
        let mut fetched = FETCHED.lock();
        if let Some(job) = known() {
            return Ok(job);
        }
        let folder = Store::open(location)?;
        let content = folder.get(JOB_FILE).map_err(|error| {
            anyhow::anyhow!("an executor cannot read its job; every executor must reach storage.model as the trainer does ({error:#})")
        })?;
        // Users' ids are keys in a spec, and a parse into `Value` would give one of them a meaning of its own.
        let envelope: Envelope<serde::de::IgnoredAny> = serde_json::from_slice(&content)?;
        let build = crate::build();
        ensure!(envelope.build == build, "this executor is version {build}, and the trainer is {}", envelope.build);
        let job = Self::register(serde_json::from_slice::<Envelope<T>>(&content)?.spec, folder);
        // Jobs hold their matrices, so an earlier one of the same kind must go before the next loads its own.
        fetched.retain(|(_, other)| !other.is::<Self>());
        fetched.truncate(JOBS_KEPT - 1);
        fetched.push_front((Instant::now(), job.clone()));
        Ok(job)
    }
}

/// Frees what an executor still holds for jobs that no task has used for a while.
pub fn release_idle() {
    FETCHED.lock().retain_mut(|(last_used, job)| {
        if Arc::strong_count(job) > 1 {
            *last_used = Instant::now();
        }
        last_used.elapsed() < IDLE_LIFETIME
    });
}

/// Data that a job's tasks share within a process, loaded by the first that asks.
pub struct LoadedOnce<T>(Mutex<Option<Arc<T>>>);

impl<T> Default for LoadedOnce<T> {
    fn default() -> Self {
        Self(Mutex::new(None))
    }
}

impl<T> From<Arc<T>> for LoadedOnce<T> {
    fn from(loaded: Arc<T>) -> Self {
        Self(Mutex::new(Some(loaded)))
    }
}

impl<T> LoadedOnce<T> {
    pub fn get(&self, load: impl FnOnce() -> Result<T>) -> Result<Arc<T>> {
        let mut slot = self.0.lock();
        let loaded = slot.take().map_or_else(|| load().map(Arc::new), Ok)?;
        Ok(slot.insert(loaded).clone())
    }
}

/// Reads a file by its whole path or URL.
pub fn fetch(location: &str) -> Result<bytes::Bytes> {
    held_files::get(location).map_or_else(|| Store::open(location)?.get(""), Ok)
}

/// Reads a stretch of a file that [`save`] has written.
pub fn fetch_range(location: &str, range: Range<u64>) -> Result<bytes::Bytes> {
    match held_files::get(location) {
        Some(content) => Ok(content.slice(range.start as usize..range.end as usize)),
        None => Store::open(location)?.get_range("", range),
    }
}

/// Writes a file, and returns its whole path or URL.
pub fn save(folder: &Store, name: &str, content: Vec<u8>) -> Result<String> {
    let location = folder.describe(name);
    held_files::hold(&location, content).map_or(Ok(()), |content| folder.put(name, content)).map(|()| location)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_executor_reads_a_job_that_holds_the_parsers_own_key() {
        let folder = tempfile::tempdir().unwrap();
        let location = folder.path().to_str().unwrap();
        let spec = BTreeMap::from([("$serde_json::private::RawValue".to_owned(), 1)]);
        Job::register(spec.clone(), Store::open(location).unwrap()).share().unwrap();
        assert_eq!(Job::<BTreeMap<String, i32>>::find(location).unwrap().spec, spec);
    }
}
