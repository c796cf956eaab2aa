//! A value built from files, and built again when they change, as a mounted Secret does.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::{Duration, Instant};

/// A failure may pass without the files changing (no free descriptor), so it is tried again.
const RETRY_AFTER: Duration = Duration::from_secs(1);

/// Device, inode, size and time of last change, through symlinks. `None` for a missing file.
type Stamp = Option<(u64, u64, u64, i64, i64)>;

type Load<T> = Box<dyn Fn() -> Result<T, String> + Send + Sync>;

pub struct Watched<T> {
    paths: Vec<PathBuf>,
    stamps: Vec<Stamp>,
    load: Load<T>,
    /// The last value that loaded.
    value: T,
    failure: Option<(String, Instant)>,
}

impl<T> Watched<T> {
    pub fn new(
        paths: Vec<PathBuf>,
        load: impl Fn() -> Result<T, String> + Send + Sync + 'static,
    ) -> Result<Self, String> {
        // Stamped before loading, so that a change in between is seen next time.
        let stamps = stamps(&paths);
        let value = load()?;
        Ok(Self { paths, stamps, load: Box::new(load), value, failure: None })
    }

    /// Costs one `stat` per file, unless one has changed.
    pub fn current(&mut self) -> &T {
        let stamps = stamps(&self.paths);
        let retry = self.failure.as_ref().is_some_and(|(_, at)| at.elapsed() >= RETRY_AFTER);
        if retry || stamps != self.stamps {
            self.stamps = stamps;
            self.reload();
        }
        &self.value
    }

    fn reload(&mut self) {
        match (self.load)() {
            Ok(value) => {
                tracing::info!("read changed files again: {:?}", self.paths);
                self.value = value;
                self.failure = None;
            }
            Err(reason) => {
                if self.failure.as_ref().is_none_or(|(last, _)| *last != reason) {
                    tracing::warn!("{reason}; keeping what was loaded before");
                }
                self.failure = Some((reason, Instant::now()));
            }
        }
    }
}

fn stamps(paths: &[PathBuf]) -> Vec<Stamp> {
    let stamp = |path: &PathBuf| {
        let file = path.metadata().ok()?;
        Some((file.dev(), file.ino(), file.size(), file.ctime(), file.ctime_nsec()))
    };
    paths.iter().map(stamp).collect()
}
