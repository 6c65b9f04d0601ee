//! Publishing a model, and removing old models and what killed runs left.

use anyhow::{Result, ensure};
use crossrec_base::time;
use crossrec_schemas::config::RecsModel;
use crossrec_schemas::model::{MANIFEST, Manifest, StoredModel, pointer};
use crossrec_store::scratch::Workspace;
use crossrec_store::{Store, if_found, is_unreachable};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::Duration;

const LEASES: &str = "_runs";
const CLUSTER_WORK: &str = "_work";
const HEARTBEAT: Duration = Duration::from_secs(30);
const LEASE_LIFETIME: Duration = Duration::from_secs(600);
/// A disk syncs several files at once faster than in turn.
const SYNC_THREADS: usize = 8;
/// With hourly backfills, this reaches back six weeks.
const EARLIER_VERSIONS: usize = 1000;

#[derive(Serialize, Deserialize)]
struct Holder {
    place: String,
    workspace: PathBuf,
}

/// Tells machines apart, and containers that each have their own temporary folder.
fn place_of(workspace: &Workspace) -> String {
    let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    let parent =
        workspace.path().parent().and_then(|parent| parent.metadata().ok()).map(|meta| (meta.dev(), meta.ino()));
    format!("{} {} {parent:?}", sysinfo::System::host_name().unwrap_or_default(), boot.trim())
}

/// Tells other runs that a version is being written. Dropping it removes the version, unless that was published.
pub struct Lease {
    models: Store,
    version: String,
    heart: Option<(mpsc::Sender<()>, JoinHandle<()>)>,
    may_be_current: bool,
}

impl Lease {
    pub fn take(models: &Store, version: &str, workspace: &Workspace) -> Result<Self> {
        let path = format!("{LEASES}/{version}");
        let holder = serde_json::to_vec(&Holder { place: place_of(workspace), workspace: workspace.path() })?;
        models.put(&path, holder.clone())?;
        let (stop, stopped) = mpsc::channel();
        let store = models.clone();
        let heart = std::thread::spawn(move || {
            while stopped.recv_timeout(HEARTBEAT) == Err(RecvTimeoutError::Timeout) {
                // A missed beat matters only if many follow, and then publishing notices.
                let _ = store.put(&path, holder.clone());
            }
        });
        Ok(Self {
            models: models.clone(),
            version: version.to_owned(),
            heart: Some((stop, heart)),
            may_be_current: false,
        })
    }

    /// Where a cluster's stages leave their files.
    pub fn cluster_work(&self) -> Result<Store> {
        self.models.child(&format!("{CLUSTER_WORK}/{}", self.version))
    }

    /// Checks the files, writes the manifest, and moves `current.json` last. Returns the version that is current.
    pub fn publish(&mut self, model: &StoredModel, at_start: Option<&str>) -> Result<String> {
        let found: BTreeMap<_, _> = model.store.list("")?.into_iter().map(|file| (file.path, file.size)).collect();
        for file in &model.manifest.files {
            ensure!(
                found.get(&file.path) == Some(&file.size),
                "{} has vanished; nothing was published",
                model.store.describe(&file.path)
            );
        }
        let paths: Vec<&String> = found.keys().collect();
        std::thread::scope(|scope| {
            let sync = |paths: &[&String]| paths.iter().try_for_each(|path| model.store.sync(path));
            let threads: Vec<_> = paths
                .chunks(paths.len().div_ceil(SYNC_THREADS))
                .map(|paths| scope.spawn(move || sync(paths)))
                .collect();
            threads
                .into_iter()
                .try_for_each(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
        })?;
        model.store.put(MANIFEST, serde_json::to_vec_pretty(&model.manifest)?)?;
        model.store.sync(MANIFEST)?;
        // Even a put that reports failure may have gone through.
        self.may_be_current = true;
        pointer::advance(&self.models, &self.version, at_start)
    }

    fn clear_up(&self) -> Result<()> {
        if !self.may_be_current {
            self.models.delete_folder(&self.version)?;
        }
        self.cluster_work()?.delete_folder("")?;
        self.models.delete([format!("{LEASES}/{}", self.version).as_str()])?;
        if let Some(folder) = self.models.local_folder() {
            // Fails, rightly, while another run uses them.
            for name in &[LEASES, CLUSTER_WORK] {
                drop(std::fs::remove_dir(folder.join(name)));
            }
        }
        Ok(())
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let Some((stop, heart)) = self.heart.take() {
            drop(stop);
            let _ = heart.join();
        }
        // The next run removes whatever stays.
        let _ = self.clear_up();
    }
}

/// The versions that a new model's manifest names as its forerunners.
pub fn earlier_versions(models: &Store, current: Option<&Manifest>) -> Result<BTreeSet<String>> {
    let mut versions = BTreeSet::from_iter(models.folders("")?.into_iter().filter(|name| pointer::is_version(name)));
    if let Some(current) = current {
        versions.insert(current.version.clone());
        versions.extend(current.earlier_versions.iter().cloned());
    }
    Ok(versions.into_iter().rev().take(EARLIER_VERSIONS).collect())
}

/// Removes old models. The newest `keep` stay, and so do the newest `keep` that are no backfills, and the one that
/// was `replaced` just now, since a server may be loading it.
pub fn prune(models: &Store, workspace: &Workspace, keep: usize, replaced: Option<&str>) -> Result<()> {
    let mut unwanted = Vec::new();
    let mut full_models = 0;
    for (newer, version) in pointer::versions(models)?.into_iter().rev().enumerate() {
        let is_full = match StoredModel::open(models, &version) {
            Ok(model) => model.manifest.parameters.recs_model != RecsModel::Backfill,
            Err(error) if is_unreachable(&error) => return Err(error),
            // A damaged model is no use for a rollback.
            Err(_) => false,
        };
        full_models += usize::from(is_full);
        let stays = newer < keep || (is_full && full_models <= keep) || Some(version.as_str()) == replaced;
        if !stays {
            unwanted.push(version);
        }
    }
    remove_models(models, workspace, &unwanted)
}

/// Removes these models and what dead runs left. The current model and the work of running trainers always stay.
pub fn remove_models(models: &Store, workspace: &Workspace, unwanted: &[String]) -> Result<()> {
    // Folders are listed before leases, and a run takes its lease before it makes a folder.
    let folders = models.folders("")?;
    let work = models.folders(CLUSTER_WORK)?;
    let (running, dead) = sort_leases(models, workspace)?;
    let complete = pointer::versions(models)?;
    let current = pointer::current(models)?;
    let wanted = complete.iter().filter(|version| !unwanted.contains(version));
    let kept: BTreeSet<&String> = wanted.chain(&running).chain(&current).collect();
    for version in folders.iter().filter(|name| pointer::is_version(name) && !kept.contains(name)) {
        // Without its manifest, a half-removed model is not offered for rollback.
        models.delete([format!("{version}/{MANIFEST}").as_str()])?;
        models.delete_folder(version)?;
    }
    for version in work.iter().filter(|version| !running.contains(version)) {
        models.delete_folder(&format!("{CLUSTER_WORK}/{version}"))?;
    }
    models.delete(dead.iter().map(String::as_str))
}

/// The versions that trainers are writing now.
pub fn running_versions(models: &Store, workspace: &Workspace) -> Result<Vec<String>> {
    Ok(sort_leases(models, workspace)?.0)
}

/// The versions of running trainers, and the lease files of dead ones.
fn sort_leases(models: &Store, workspace: &Workspace) -> Result<(Vec<String>, Vec<String>)> {
    let place = place_of(workspace);
    let mut running = Vec::new();
    let mut dead = Vec::new();
    for lease in models.list(LEASES)? {
        let content = if_found(models.get(&lease.path))?;
        let holder = content.and_then(|content| serde_json::from_slice::<Holder>(&content).ok());
        let has_ended_here =
            holder.is_some_and(|holder| holder.place == place && Workspace::has_ended(&holder.workspace));
        if has_ended_here || lease.modified / 1_000_000 + (LEASE_LIFETIME.as_millis() as i64) < time::now() {
            dead.push(lease.path)
        } else {
            running.push(lease.path[LEASES.len() + 1..].to_owned())
        }
    }
    Ok((running, dead))
}
