//! A folder on disk or in a bucket, through `object_store`.
//!
//! The calls block. They are made from SQL functions and background threads, where that keeps the code plain.

mod cloud;
mod disk;
mod location;
pub mod pages;
pub mod parquet;
mod parquet_limits;
mod replace;
pub mod scratch;
pub mod scratch_failures;
mod sorted_files;
pub mod spill_map;
pub mod text_map;
mod update;

pub use cloud::{AwsSigner, is_denied};
pub use disk::create_private_folder;
pub use location::{lies_within, locate};
pub use replace::DRAFT_PREFIX;

use anyhow::{Context, Result};
use bytes::Bytes;
use cloud::Cloud;
use crossrec_base::bad_input;
use futures::{StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt, WriteMultipart};
use serde::{Deserialize, Serialize};
use std::io::Read;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::{Arc, LazyLock};

const PART_BYTES: usize = 8 << 20;

/// Waits for a future on any thread, even one of another runtime.
pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    static IO: LazyLock<tokio::runtime::Runtime> = LazyLock::new(|| {
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        builder.worker_threads(2).thread_name("io").enable_all().build().expect("the system can start two threads")
    });
    let _entered = IO.enter();
    // Inside a task, Tokio would otherwise withhold progress until a yield that never comes.
    futures::executor::block_on(tokio::task::unconstrained(future))
}

/// Tells one version of a file from any other.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct FileInfo {
    /// The path is relative to the store's folder, with `/` between its parts.
    pub path: String,
    pub size: u64,
    /// Nanoseconds since 1970.
    pub modified: i64,
}

#[derive(Debug, Clone)]
pub struct Store {
    backend: Arc<dyn ObjectStore>,
    prefix: Path,
    location: String,
}

pub fn is_not_found(error: &anyhow::Error) -> bool {
    error.chain().any(|cause| matches!(cause.downcast_ref(), Some(object_store::Error::NotFound { .. })))
}

/// Whether the store itself failed, as against holding something unusable.
pub fn is_unreachable(error: &anyhow::Error) -> bool {
    !is_not_found(error)
        && error.chain().any(|cause| cause.is::<object_store::Error>() || cause.is::<cloud::CloudRefusal>())
}

/// Turns a missing file into `None`.
pub fn if_found<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if is_not_found(&error) => Ok(None),
        other => other.map(Some),
    }
}

impl Store {
    /// Opens a location as [`locate`] gives it. The folder need not exist yet.
    pub fn open(location: &str) -> Result<Self> {
        let (backend, prefix) = match location::in_cloud(location) {
            Some((cloud, rest)) => {
                let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
                (cloud.bucket(bucket).with_context(|| location.to_owned())?, prefix)
            }
            None => (Arc::new(object_store::local::LocalFileSystem::new()) as _, location),
        };
        let prefix =
            Path::parse(prefix).map_err(|error| bad_input!("{location} cannot be used as a folder: {error}"))?;
        Ok(Self { backend, prefix, location: location.to_owned() })
    }

    /// Opens a path or URL from the command line.
    pub fn open_argument(argument: &str) -> Result<Self> {
        Self::open(&locate(argument, &std::env::current_dir()?)?)
    }

    pub fn location(&self) -> &str {
        &self.location
    }

    /// For a library that reads the folder by itself: the client, and the folder's URL with a slash at its end.
    pub fn client_and_url(&self) -> Result<(Arc<dyn ObjectStore>, url::Url)> {
        let root = if self.is_remote() { self.location.strip_suffix(self.prefix.as_ref()) } else { None };
        let mut url = url::Url::parse(root.unwrap_or("file:///"))?;
        if let Ok(mut path) = url.path_segments_mut() {
            path.pop_if_empty().extend(self.prefix.as_ref().split('/').filter(|part| !part.is_empty())).push("");
        }
        Ok((self.backend.clone(), url))
    }

    fn cloud(&self) -> Option<Cloud> {
        location::in_cloud(&self.location).map(|(cloud, _)| cloud)
    }

    pub fn is_remote(&self) -> bool {
        self.cloud().is_some()
    }

    pub fn local_folder(&self) -> Option<PathBuf> {
        (!self.is_remote()).then(|| self.location.clone().into())
    }

    pub fn child(&self, folder: &str) -> Result<Self> {
        Ok(Self { backend: self.backend.clone(), prefix: self.full(folder)?, location: self.describe(folder) })
    }

    /// The store of the folder above, and this one's name in it.
    pub fn split_last(&self) -> Option<(Self, String)> {
        let name = self.prefix.filename()?.to_owned();
        let location = self.location.strip_suffix(&name)?.trim_end_matches('/').to_owned();
        let prefix = Path::parse(self.prefix.as_ref().strip_suffix(&name)?).ok()?;
        Some((Self { backend: self.backend.clone(), prefix, location }, name))
    }

    /// A file's whole path or URL, for messages.
    pub fn describe(&self, path: &str) -> String {
        format!("{}/{path}", self.location).trim_end_matches('/').to_owned()
    }

    fn full(&self, path: &str) -> Result<Path> {
        Ok(Path::parse(format!("{}/{path}", self.prefix))?)
    }

    fn run<T>(&self, verb: &str, path: &str, work: impl Future<Output = object_store::Result<T>>) -> Result<T> {
        block_on(work).map_err(|error| {
            cloud::explain(self.cloud(), error).context(format!("cannot {verb} {}", self.describe(path)))
        })
    }

    fn info(&self, meta: ObjectMeta) -> FileInfo {
        let path = meta.location.as_ref()[self.prefix.as_ref().len()..].trim_start_matches('/').to_owned();
        let nanos = meta.last_modified.timestamp_nanos_opt().unwrap_or(0);
        // A bucket gives milliseconds in a listing and seconds otherwise, and both must describe the same file.
        FileInfo {
            path,
            size: meta.size,
            modified: if self.is_remote() { nanos - nanos % 1_000_000_000 } else { nanos },
        }
    }

    pub fn head(&self, path: &str) -> Result<FileInfo> {
        Ok(self.info(self.run("read", path, self.backend.head(&self.full(path)?))?))
    }

    /// Fails as for a missing file if this version of it is gone, so that its reader lists the files again.
    pub fn require_unchanged(&self, file: &FileInfo) -> Result<()> {
        if self.head(&file.path)? == *file {
            return Ok(());
        }
        let gone =
            object_store::Error::NotFound { path: file.path.clone(), source: "it was replaced meanwhile".into() };
        self.run("read", &file.path, async { Err(gone) })
    }

    pub fn get(&self, path: &str) -> Result<Bytes> {
        let full = self.full(path)?;
        if let Some(content) = self.read_from_disk(path, None) {
            return Ok(content);
        }
        self.run("read", path, async { self.backend.get(&full).await?.bytes().await })
    }

    pub fn get_range(&self, path: &str, range: Range<u64>) -> Result<Bytes> {
        if range.is_empty() {
            return Ok(Bytes::new());
        }
        let full = self.full(path)?;
        let direct = self.read_from_disk(path, Some(range.clone()));
        direct.map_or_else(|| self.run("read", path, self.backend.get_range(&full, range)), Ok)
    }

    pub fn get_ranges(&self, path: &str, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        self.run("read", path, self.backend.get_ranges(&self.full(path)?, ranges))
    }

    /// Reads a file of any size, a part at a time.
    pub fn reader(&self, file: &FileInfo) -> impl Read + Send + use<> {
        PartReader { store: self.clone(), file: file.clone(), fetched: 0, part: Bytes::new() }
    }

    /// Writes a file, which appears whole or not at all.
    pub fn put(&self, path: &str, content: impl Into<Bytes>) -> Result<()> {
        let content = content.into();
        if content.len() > PART_BYTES && self.cloud().is_some_and(Cloud::takes_parts) {
            return self.upload(path, content.as_ref());
        }
        self.create_folder_for(path)?;
        self.run("write", path, self.backend.put(&self.full(path)?, content.into())).map(drop)
    }

    /// Writes a file as [`Store::put`] does, but takes content of any size.
    pub fn upload(&self, path: &str, mut content: impl Read) -> Result<()> {
        let part_bytes = if self.cloud().is_none_or(Cloud::takes_parts) { PART_BYTES } else { usize::MAX };
        let mut next_part = || {
            let mut part = Vec::new();
            content.by_ref().take(part_bytes as u64).read_to_end(&mut part).map(|_| Bytes::from(part))
        };
        let mut part = next_part()?;
        if part.len() < part_bytes {
            return self.put(path, part);
        }
        self.create_folder_for(path)?;
        let upload = self.run("write", path, self.backend.put_multipart(&self.full(path)?))?;
        let mut writer = WriteMultipart::new_with_chunk_size(upload, PART_BYTES);
        while !part.is_empty() {
            let sent = self.run("write", path, async {
                writer.put(part);
                writer.wait_for_capacity(3).await
            });
            part = match sent.and_then(|()| Ok(next_part()?)) {
                Ok(part) => part,
                Err(error) => {
                    // The first error is the one to report.
                    let _ = block_on(writer.abort());
                    return Err(error);
                }
            };
        }
        self.run("write", path, writer.finish()).map(drop)
    }

    /// Lets the disk begin on a written file, so that a later [`Store::sync`] has little to wait for.
    pub fn start_sync(&self, path: &str) {
        #[cfg(target_os = "linux")]
        if let Some(file) = self.local_folder().and_then(|folder| std::fs::File::open(folder.join(path)).ok()) {
            // SAFETY: the file is open, and the call takes only numbers. The later sync reports any failure.
            unsafe { libc::sync_file_range(std::os::fd::AsRawFd::as_raw_fd(&file), 0, 0, libc::SYNC_FILE_RANGE_WRITE) };
        }
    }

    /// Makes a written file survive a power cut. A bucket promises that already, and `object_store` does not on disk.
    pub fn sync(&self, path: &str) -> Result<()> {
        let Some(folder) = self.local_folder() else { return Ok(()) };
        let file = folder.join(path);
        for part in file.ancestors().take_while(|part| part.starts_with(&folder)) {
            std::fs::File::open(part)
                .and_then(|part| part.sync_all())
                .with_context(|| format!("cannot sync {}", part.display()))?;
        }
        Ok(())
    }

    /// Every file below `folder`, sorted by path.
    pub fn list(&self, folder: &str) -> Result<Vec<FileInfo>> {
        let mut files: Vec<FileInfo> = match self.local_folder() {
            Some(root) => self.list_on_disk(&root, folder, false)?,
            None => {
                let listing = self.backend.list(Some(&self.full(folder)?)).map_ok(|meta| self.info(meta));
                self.run("list", folder, listing.try_collect())?
            }
        };
        files.sort();
        Ok(files)
    }

    /// The names of the folders directly below `folder`, sorted.
    pub fn folders(&self, folder: &str) -> Result<Vec<String>> {
        let listing = self.run("list", folder, self.backend.list_with_delimiter(Some(&self.full(folder)?)))?;
        let mut names: Vec<_> = listing.common_prefixes.iter().filter_map(Path::filename).map(str::to_owned).collect();
        names.sort();
        Ok(names)
    }

    /// Removes files; one that is already gone is no error.
    pub fn delete<'a>(&self, paths: impl IntoIterator<Item = &'a str>) -> Result<()> {
        let paths: Vec<Path> = paths.into_iter().map(|path| self.full(path)).collect::<Result<_>>()?;
        let results = self.backend.delete_stream(futures::stream::iter(paths).map(Ok).boxed());
        for result in block_on(results.collect::<Vec<_>>()) {
            if_found(self.run("remove a file from", "", async { result }))?;
        }
        Ok(())
    }

    pub fn delete_folder(&self, folder: &str) -> Result<()> {
        let Some(root) = self.local_folder() else {
            return self.delete(self.list(folder)?.iter().map(|file| file.path.as_str()));
        };
        // A listing hides empty folders and half-written files.
        match std::fs::remove_dir_all(root.join(folder)) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(()),
            result => result.with_context(|| format!("cannot remove {}", self.describe(folder))),
        }
    }
}

struct PartReader {
    store: Store,
    file: FileInfo,
    fetched: u64,
    part: Bytes,
}

impl Read for PartReader {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        if self.part.is_empty() {
            let end = self.file.size.min(self.fetched + PART_BYTES as u64);
            self.part = self.store.get_range(&self.file.path, self.fetched..end).map_err(std::io::Error::other)?;
            self.fetched = end;
        }
        let taken = self.part.split_to(buffer.len().min(self.part.len()));
        buffer[..taken.len()].copy_from_slice(&taken);
        Ok(taken.len())
    }
}
