//! The resources that a job may use, and the observer that it reports to.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};

use super::budget::{BASE_MEMORY, Budget, Use};
use super::cluster::{Cluster, Share};
use super::files::Files;
use super::locks::locked;
use super::machine;
use super::progress::{Event, Observer};
use crate::config::ResourceSettings;
use crate::error::{Error, IoContext, Result, escaped};

/// The bytes of free budget that are allowed for each of the job's threads, when their number is chosen. They cover the
/// thread's stack, its buffers while the input is read, and what the allocator keeps for it. A small budget does not
/// lower the number below two.
const ROOM_FOR_A_THREAD: usize = 8 << 20;

fn thread_pool(threads: usize) -> Result<rayon::ThreadPool> {
    let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build();
    pool.map_err(|cause| Error::system(format!("cannot start {threads} threads: {cause}\nLower `threads`.")))
}

/// Runs `work` in a pool of at most `threads` threads, which all parallel code within it uses. A smaller pool is
/// needed to save memory, since the allocator keeps freed memory for every thread that has run.
pub fn on_threads<V: Send>(threads: usize, work: impl FnOnce() -> Result<V> + Send) -> Result<V> {
    if threads >= rayon::current_num_threads() { work() } else { thread_pool(threads)?.install(work) }
}

pub struct Context<'a> {
    pub budget: Budget,
    /// The `threads` setting. 0 means every core that the process may use.
    threads: usize,
    /// Whether a checkpoint with some of this job's iterations exists.
    pub has_checkpoint: AtomicBool,
    /// A folder for temporary files.
    pub scratch: PathBuf,
    /// The path at which the decoded input may be kept as a block store, so that a resumed run need not
    /// decode it again.
    pub kept_store: Option<PathBuf>,
    pub cluster: Cluster,
    pub files: Files,
    pub observer: &'a dyn Observer,
    warnings: Arc<Mutex<Vec<String>>>,
}

impl<'a> Context<'a> {
    /// A context for a single process that uses all of its cores.
    pub fn new(memory: usize, scratch: PathBuf, observer: &'a dyn Observer) -> Self {
        let budget = Budget::new(memory);
        let cluster = Cluster::of(Share::WHOLE);
        let warnings = Arc::default();
        Self {
            budget,
            threads: 0,
            has_checkpoint: false.into(),
            scratch,
            kept_store: None,
            cluster,
            files: Files::default(),
            observer,
            warnings,
        }
    }

    /// A context with no memory limit, for a caller that wants whole tables in memory.
    pub fn unbounded() -> Self {
        Self::new(usize::MAX / 64, std::env::temp_dir(), &())
    }

    /// A context with the resources that the settings allow. Temporary files go to the folder that the settings name,
    /// or else to `default_scratch`, or else to the system's temporary folder.
    pub fn open(
        resources: &ResourceSettings,
        default_scratch: Option<&Path>,
        files: Files,
        observer: &'a dyn Observer,
    ) -> Result<Self> {
        let scratch = resources.scratch.as_deref().or(default_scratch);
        let scratch = scratch.map_or_else(machine::system_scratch, |folder| {
            Path::new(".").join(folder).components().collect()
        });
        std::fs::create_dir_all(&scratch).during("create the scratch folder", &scratch)?;
        let mut context = Self {
            threads: resources.threads,
            files,
            ..Self::new(machine::memory_budget(resources), scratch, observer)
        };
        context.budget.spent += context.files.memory();
        context.end_stage();
        context.scratch_file().map(|_| context)
    }

    /// Refuses a `memory` setting below [`machine::least_memory`]. There is such a minimum only in the command, not in
    /// the library.
    pub fn require_least_memory(&self) -> Result<()> {
        let least = machine::least_memory();
        if self.budget.total >= least {
            return Ok(());
        }
        Err(Error::settings(format!(
            "every job needs `memory` of at least {}MiB, most of it for the program itself.\nRaise `memory`.",
            least >> 20
        )))
    }

    /// A context for a side task that this process runs without the other processes. The new context has `bytes`
    /// of memory free.
    pub fn aside(&self, bytes: usize) -> Self {
        Self {
            warnings: self.warnings.clone(),
            files: self.files.clone(),
            ..Self::new(BASE_MEMORY + bytes, self.scratch.clone(), self.observer)
        }
    }

    /// Starts the job's thread pool and runs `work` in it, so that Rayon's parallel code within `work` uses that pool.
    /// Every process of the job must call this.
    pub fn run<V: Send>(&self, work: impl FnOnce() -> Result<V> + Send) -> Result<V> {
        let seats = self.cluster.gather(machine::seat())?;
        let own = machine::own_cores(machine::cores(), &seats, self.cluster.share.index);
        let wanted = if self.threads == 0 { own } else { self.threads };
        machine::limit_heaps(self.budget.total);
        let pool = thread_pool(wanted.min((self.budget.free() / ROOM_FOR_A_THREAD).max(2)))?;
        self.files.watched(self.observer, || pool.install(work))
    }

    /// Creates a temporary file. It is unlinked, so it disappears however the process ends.
    pub fn scratch_file(&self) -> Result<File> {
        tempfile::tempfile_in(&self.scratch).during("create a scratch file in", &self.scratch)
    }

    /// Fails if the disk of the scratch folder has fewer than `bytes` free. It reserves nothing.
    pub fn require_scratch(&self, bytes: usize) -> Result<()> {
        let free = fs4::available_space(&self.scratch).during("examine", &self.scratch)?;
        if free >= bytes as u64 {
            return Ok(());
        }
        Err(Error::system(format!(
            "the job needs {} of scratch space, and {} has {} free.\nPoint `scratch` at a larger disk, or raise `memory`.",
            indicatif::HumanBytes(bytes as u64),
            self.scratch.display(),
            indicatif::HumanBytes(free)
        )))
    }

    /// Fails if `bytes` exceed both 6 MiB and the fraction of the budget that is reserved for `of`. `what` names the
    /// thing that needs them, for the message.
    pub fn require_memory(&self, of: Use, bytes: usize, what: &str) -> Result<()> {
        // This much can be used under any budget, since the memory that the engine will need is still unused during
        // loading.
        const ALWAYS_FREE: usize = 6 << 20;
        if bytes <= self.budget.share(of).max(ALWAYS_FREE) {
            return Ok(());
        }
        Err(Error::settings(format!(
            "{what} takes about {}, which is too much for the budget.\nRaise `memory` to {}MiB.",
            indicatif::HumanBytes(bytes as u64),
            self.budget.giving(of, bytes)
        )))
    }

    /// Called between the stages of a job. If the budget is at most 512 MiB, it returns idle memory to the system,
    /// since the next stage needs the room. That happens only in the command, not in the library.
    pub fn end_stage(&self) {
        if self.budget.total <= 512 << 20 {
            machine::release_idle_pages();
        }
    }

    pub fn check_cancelled(&self) -> Result<()> {
        if self.observer.cancelled() { Err(Error::interrupted()) } else { Ok(()) }
    }

    /// Reports how far a stage has come, and fails if the job has been cancelled.
    pub fn advance(&self, name: &str, done: u64, total: u64) -> Result<()> {
        self.observer.notify(Event::Stage { name, done, total });
        self.check_cancelled()
    }

    pub fn note(&self, line: &str) {
        self.observer.notify(Event::Note(&escaped(line)));
    }

    pub fn warn(&self, warning: String) {
        let warning = escaped(&warning);
        let mut given = locked(&self.warnings);
        if !given.contains(&warning) {
            self.observer.notify(Event::Warning(&warning));
            given.push(warning);
        }
    }

    pub fn warnings(&self) -> Vec<String> {
        locked(&self.warnings).clone()
    }
}
