//! Checks the files that a local server's answer depends on.
//!
//! 1. Before a lookup, the files' metadata and contents are hashed into a [`FileState`].
//! 2. That goes into the entry's key, so the entry is found only while the files are unchanged.
//! 3. When the answer comes, the state is taken again. If it differs, the answer is not stored,
//!    because the server may have read the files before or after the edit.
//!
//! A folder is never hashed. A call that may read one is forwarded.

use std::{
    collections::HashSet,
    fs::{self, File, Metadata},
    io::{self, ErrorKind, Read},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use rustix::fs::{Mode, OFlags};
use tokio::sync::Semaphore;

use crate::{
    cache::{Clock, Deadline, Key},
    config::Settings,
    policy::mcp::paths::{Certainty, Dependencies, NamedPath, Variable},
    stats::Bypass,
};

/// How many bytes of contents are hashed for one call. Metadata alone is not enough, because two
/// edits within one tick of the file system's clock leave equal times.
const MAX_READ: u64 = 1 << 20;
/// A file whose contents are not hashed must be this old, so that its next edit is sure to change
/// its times. The coarsest tick is FAT's two seconds.
const SETTLED: Duration = Duration::from_secs(3);
/// The most paths that are checked for one call's arguments.
const MAX_NAMED: usize = 256;
/// The most checks that run at once, so that a mount that hangs cannot hold more threads.
const MAX_CHECKS: usize = 16;
/// A call whose check takes longer is forwarded.
const TIMEOUT: Duration = Duration::from_secs(2);
/// The endings of the files in which a database keeps commits that have not reached its main file.
const JOURNALS: [&str; 3] = ["-wal", "-journal", ".wal"];
/// What follows the name of the sidecar's own database in the names of its files.
const OWN_ENDINGS: [&str; 6] = ["", "-wal", "-shm", "-journal", ".lock", ".pending"];

pub struct Files {
    threads: Arc<Semaphore>,
    /// The sidecar's own database, which is never opened here. Closing any handle on it would
    /// release the locks that SQLite holds.
    own: Option<Arc<Path>>,
}

/// A hash of the state of a call's files. `None` if none of its paths is a file.
pub type FileState = Option<Key>;

/// One pass over the files of one call.
struct Check<'a> {
    own: Option<&'a Path>,
    state: Option<blake3::Hasher>,
    /// The files that are in `state` already.
    seen: HashSet<PathBuf>,
    /// How many more bytes of contents may be hashed.
    may_read: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum PathKind {
    Nothing,
    File,
    Folder,
    /// A device, a pipe, or what the sidecar may not look at.
    Other,
    /// A file that is too large to hash and was changed just now, so its next edit could go unseen.
    Unsettled,
}

impl Files {
    pub fn new(settings: &Settings) -> Self {
        let own = settings.persist.as_ref().and_then(|path| fs::canonicalize(path).ok());
        Self { threads: Arc::new(Semaphore::new(MAX_CHECKS)), own: own.map(Arc::from) }
    }

    /// The present state of the files. If the answer may depend on more than can be checked, the
    /// error says why the call is to be forwarded.
    pub async fn state(&self, of: &Arc<Dependencies>) -> Result<FileState, Bypass> {
        if of.named.is_empty() && of.roots.is_empty() && !of.server.names_paths() {
            return Check::new(None).run(of);
        }
        let (of, own) = (of.clone(), self.own.clone());
        let checking = async {
            let thread = self.threads.clone().acquire_owned().await.ok()?;
            let check = move || (Check::new(own.as_deref()).run(&of), thread).0;
            tokio::task::spawn_blocking(check).await.ok()
        };
        let checked = Deadline::after(TIMEOUT).run(checking).await;
        checked.flatten().unwrap_or(Err(Bypass::UncheckedFile))
    }
}

impl<'a> Check<'a> {
    fn new(own: Option<&'a Path>) -> Self {
        Self { own, state: None, seen: HashSet::new(), may_read: MAX_READ }
    }

    fn run(mut self, of: &Dependencies) -> Result<FileState, Bypass> {
        let unless_trusted = |why| if of.is_trusted { Ok(()) } else { Err(why) };
        let mut folders = of.roots.to_vec();
        for path in of.server.paths.iter().flat_map(|it| places(it, &of.server.working_folders)) {
            match self.visit(&path) {
                PathKind::Folder => folders.push(path),
                PathKind::Unsettled => unless_trusted(Bypass::UncheckedFile)?,
                // A pipe or a socket on the command line carries calls, not data.
                PathKind::Nothing | PathKind::File | PathKind::Other => {}
            }
        }
        let mut folder_variables = Vec::new();
        for variable @ Variable { path, is_data, .. } in &of.server.variables {
            let mut is_found = false;
            for place in places(path, &of.server.working_folders) {
                let found = self.visit(&place);
                is_found |= found != PathKind::Nothing;
                match found {
                    PathKind::Folder if *is_data => {
                        folders.push(place);
                        folder_variables.push(variable);
                    }
                    PathKind::Unsettled => unless_trusted(Bypass::UncheckedFile)?,
                    PathKind::Nothing | PathKind::File | PathKind::Folder | PathKind::Other => {}
                }
            }
            // Some servers count a relative path from their own code, where it cannot be checked.
            if *is_data && path.is_relative() && !is_found && !of.reach.remote && !of.is_trusted {
                warn(variable, "a relative path that the sidecar cannot find; make it absolute");
                return Err(Bypass::UncheckedFile);
            }
        }
        // A server that was given a folder is taken to answer from it, unless a call names a file.
        let serves_folders = !folders.is_empty() && !of.reach.remote;
        folders.extend_from_slice(&of.server.working_folders);

        if of.named.len() > MAX_NAMED {
            unless_trusted(Bypass::UncheckedFile)?;
        }
        let mut names_a_file = false;
        for NamedPath { path, certainty } in of.named.iter().take(MAX_NAMED) {
            // A search for "src" is not about the folder that happens to have that name.
            let (by_chance, mut is_found) =
                (*certainty == Certainty::Subject && path.is_relative(), false);
            for place in places(path, &folders) {
                match self.visit(&place) {
                    PathKind::Nothing => {}
                    PathKind::File => is_found = true,
                    PathKind::Folder | PathKind::Other if by_chance => {}
                    PathKind::Folder => unless_trusted(Bypass::Folder)?,
                    PathKind::Other | PathKind::Unsettled => unless_trusted(Bypass::UncheckedFile)?,
                }
            }
            if *certainty == Certainty::Path && !is_found {
                unless_trusted(Bypass::UncheckedFile)?;
            }
            names_a_file |= is_found && *certainty != Certainty::Subject;
        }
        let reads_a_folder = match names_a_file {
            true => of.reach.beyond_files && (serves_folders || of.reach.takes_path),
            false => serves_folders || of.reach.takes_path,
        };
        if reads_a_folder && !of.is_trusted {
            for variable in folder_variables.into_iter().filter(|_| serves_folders) {
                warn(variable, "a folder, which cannot be checked for edits");
            }
            return Err(Bypass::Folder);
        }
        Ok(self.state.map(|state| Key::of(&[state.finalize().as_bytes()])))
    }

    /// Says what is at a path, following links. A file is added to the state, with its journals.
    fn visit(&mut self, path: &Path) -> PathKind {
        let found = match fs::metadata(path) {
            Ok(metadata) if metadata.is_dir() => return PathKind::Folder,
            metadata => metadata.and_then(|metadata| Ok((path.canonicalize()?, metadata))),
        };
        let (path, metadata) = match found {
            Ok(found) => found,
            Err(error) if is_absence(&error) => return PathKind::Nothing,
            Err(_) => return PathKind::Other,
        };
        let is_own = self.own.is_some_and(|own| is_part_of_database(&path, own));
        // The kernel makes these files up as they are read.
        let is_made_up = path.starts_with("/proc") || path.starts_with("/sys");
        if !metadata.is_file() || is_made_up || is_own {
            return PathKind::Other;
        }

        // The ctime is used because a program can set the mtime back, and cannot do so with this.
        let mut is_settled = self.add(&path, &metadata, [metadata.ctime(), metadata.ctime_nsec()]);
        for ending in JOURNALS {
            let mut journal = path.clone();
            journal.as_mut_os_string().push(ending);
            // Merely reading a database creates an empty journal and moves its ctime. So an empty
            // journal is left out, and a journal goes by its mtime.
            if let Some(metadata) = fs::metadata(&journal).ok().filter(|it| it.len() > 0) {
                is_settled &=
                    self.add(&journal, &metadata, [metadata.mtime(), metadata.mtime_nsec()]);
            }
        }
        if is_settled { PathKind::File } else { PathKind::Unsettled }
    }

    /// Adds one file to the state. Returns whether any later edit is sure to give another state.
    fn add(&mut self, path: &Path, metadata: &Metadata, changed: [i64; 2]) -> bool {
        let state = self.state.get_or_insert_default();
        // The path is hashed each time it is met. Otherwise, turning a link from one named file to
        // another would leave the state as it was.
        state.update(path.as_os_str().as_encoded_bytes()).update(&[0]);
        if self.seen.contains(path) {
            return true;
        }
        for number in [metadata.dev(), metadata.ino(), metadata.len(), metadata.mode().into()] {
            state.update(&number.to_le_bytes());
        }
        for time in [metadata.mtime(), metadata.mtime_nsec(), changed[0], changed[1]] {
            state.update(&time.to_le_bytes());
        }
        let is_read = metadata.len() <= self.may_read && {
            self.may_read -= metadata.len();
            open(path).and_then(|file| io::copy(&mut file.take(metadata.len()), state)).is_ok()
        };
        let changed = Duration::from_secs(changed[0].try_into().unwrap_or_default());
        let is_settled = is_read || changed + SETTLED < Clock::default().wall();
        self.seen.extend(is_settled.then(|| path.to_owned()));
        is_settled
    }
}

/// Tells the user that a variable has calls forwarded. The server may only have inherited it, so
/// the user may not think of it. Its value is left out, as that may be a secret.
fn warn(variable: &Variable, names: &str) {
    variable.warning.call_once(|| {
        tracing::warn!(
            "calls are not cached, because {} names {names}. If the server does not use this \
             variable, set it to \"\" where cstp-cache is started",
            variable.name.escape_debug()
        );
    });
}

/// Where a path may lead, if a relative one counts from any of `folders`.
fn places(path: &Path, folders: &[PathBuf]) -> Vec<PathBuf> {
    match path.is_absolute() {
        true => vec![path.to_owned()],
        false => folders.iter().map(|folder| folder.join(path)).collect(),
    }
}

fn is_part_of_database(path: &Path, database: &Path) -> bool {
    let [path, database] = [path, database].map(|it| it.as_os_str().as_encoded_bytes());
    let is_its_own = |ending| OWN_ENDINGS.iter().any(|own| own.as_bytes() == ending);
    path.strip_prefix(database).is_some_and(is_its_own)
}

fn is_absence(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::InvalidFilename
    )
}

/// Opens a file without blocking, in case a pipe has taken its place since it was looked at.
fn open(path: &Path) -> io::Result<File> {
    let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
    Ok(rustix::fs::open(path, flags, Mode::empty())?.into())
}
