//! Where the local sidecar's sockets are, and the checks that keep other users away from them.
//!
//! They are in the runtime folder if that can hold them. Otherwise, on Linux, they are abstract
//! sockets, which need no file. Any user can connect to those, or bind a name that is free, so
//! both ends check who the other is. A client looks in both places, because the process that
//! started the sidecar may have been unable to write a folder that the client can.

use std::{
    fs::{self, DirBuilder, File, Metadata, TryLockError},
    io,
    os::unix::{
        ffi::OsStrExt,
        fs::{DirBuilderExt, FileTypeExt, MetadataExt},
        net::UnixListener,
    },
    path::{Path, PathBuf},
};

use rustix::process::geteuid;
use sha2::{Digest, Sha256};
use tokio::net::UnixStream;

use super::LocalError;
use crate::{
    config::{Listen, Settings},
    server::is_own_user,
};

const CONTROL_SOCKET: &str = "control";
const DATA_SOCKET: &str = "socket";
const LOG: &str = "sidecar.log";
const PERSIST_RECORD: &str = "persist-path";
/// The longest path of a socket on macOS. Linux allows four bytes more.
const MAX_SOCKET_PATH: usize = 103;
const HAS_ABSTRACT_SOCKETS: bool = cfg!(target_os = "linux");
const WRITABLE_BY_OTHERS: u32 = 0o022;
/// In a folder with this mode, such as /tmp, only a file's owner can rename or remove it.
const STICKY: u32 = 0o1000;

/// A runtime folder that no other user controls. It need not exist.
pub struct Place {
    /// It has no links in it, so that all spellings of one folder lead to one sidecar.
    folder: PathBuf,
}

/// The bound sockets, and with them the right to be this place's sidecar.
pub struct Sockets {
    pub control: UnixListener,
    pub data: UnixListener,
    /// The name of an abstract socket starts with a NUL.
    pub data_path: PathBuf,
    files: Vec<SocketFile>,
    /// The locked folder. An abstract name can be bound only once, and so is its own lock.
    lock: Option<File>,
}

struct SocketFile {
    path: PathBuf,
    inode: u64,
}

impl Place {
    pub fn new(settings: &Settings) -> Result<Self, LocalError> {
        // The default follows no variable, as an MCP client passes almost none to its children.
        let default = || format!("/tmp/cstp-cache-{}", geteuid().as_raw()).into();
        let given = std::path::absolute(settings.runtime_dir.clone().unwrap_or_else(default))?;
        let given: PathBuf = given.components().collect();
        if given.symlink_metadata().is_ok_and(|link| link.is_symlink() && !is_own_or_roots(&link)) {
            return Err(LocalError::OtherOwner(given));
        }
        let place = Self { folder: resolve(&given) };
        place.check()?;
        Ok(place)
    }

    pub fn log_path(&self) -> PathBuf {
        self.folder.join(LOG)
    }

    /// The file that names the last sidecar's SQLite file.
    pub fn persist_record_path(&self) -> PathBuf {
        self.folder.join(PERSIST_RECORD)
    }

    /// Connects to the control socket. `None` if no sidecar of this user listens.
    pub async fn connect(&self) -> Result<Option<UnixStream>, LocalError> {
        let path = self.folder.join(CONTROL_SOCKET);
        if let Ok(stream) = UnixStream::connect(&path).await {
            return match is_own_user(&stream) {
                true => Ok(Some(stream)),
                // macOS names no peer once that has closed the connection, as when it is ending.
                false if stream.peer_cred().is_err() => Ok(None),
                false => Err(LocalError::OtherListener(Listen::Unix(path).to_string())),
            };
        }
        if !HAS_ABSTRACT_SOCKETS {
            return Ok(None);
        }
        // Another user who takes this name must not keep a sidecar from starting in the folder.
        Ok(UnixStream::connect(self.abstract_name()).await.ok().filter(is_own_user))
    }

    /// Makes the folder if it is missing. The inner error says why it cannot hold the sockets.
    pub fn make_folder(&self) -> Result<io::Result<()>, LocalError> {
        let made = DirBuilder::new().recursive(true).mode(0o700).create(&self.folder);
        // Another user may have made it since the last check.
        self.check()?;
        Ok(made.and_then(|()| self.check_parents()))
    }

    /// `None` if another sidecar has the place.
    pub async fn bind(&self) -> Result<Option<Sockets>, LocalError> {
        match self.make_folder()?.and_then(|()| self.bind_in_folder()) {
            Ok(sockets) => Ok(sockets),
            Err(why) if HAS_ABSTRACT_SOCKETS => {
                let folder = self.folder.display();
                tracing::info!("using abstract sockets, as {folder} cannot hold them: {why}");
                self.bind_abstract().await
            }
            Err(source) => Err(LocalError::NoFolder { folder: self.folder.clone(), source }),
        }
    }

    fn bind_in_folder(&self) -> io::Result<Option<Sockets>> {
        let [control_path, data_path] = [CONTROL_SOCKET, DATA_SOCKET].map(|n| self.folder.join(n));
        if control_path.to_str().is_none_or(|path| path.len() > MAX_SOCKET_PATH) {
            return Err(io::Error::other("the path is too long for a socket, or is not UTF-8"));
        }
        // Locking the folder itself also keeps systemd's cleaner of /tmp out of it.
        let lock = File::open(&self.folder)?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Ok(None),
            Err(TryLockError::Error(error)) => return Err(error),
        }
        let (data, data_file) = SocketFile::bind(data_path.clone())?;
        let (control, control_file) = SocketFile::bind(control_path)?;
        let files = vec![data_file, control_file];
        Ok(Some(Sockets { control, data, data_path, files, lock: Some(lock) }))
    }

    async fn bind_abstract(&self) -> Result<Option<Sockets>, LocalError> {
        // Tokio takes a path that starts with a NUL for an abstract name.
        let bind = |name: &str| tokio::net::UnixListener::bind(name)?.into_std();
        let name = self.abstract_name();
        let control = match bind(&name) {
            Ok(control) => control,
            Err(error) if error.kind() != io::ErrorKind::AddrInUse => return Err(error.into()),
            Err(_) if UnixStream::connect(&name).await.is_ok_and(|peer| !is_own_user(&peer)) => {
                return Err(LocalError::OtherListener(Listen::Unix(name.into()).to_string()));
            }
            Err(_) => return Ok(None),
        };
        // The name is new at each start, as binding the last sidecar's could fail. Its clients keep
        // a copy of its listening socket open, so that no other user can take that name.
        let data_name = format!("{name}-{:016x}", fastrand::u64(..));
        let (data, data_path) = (bind(&data_name)?, data_name.into());
        Ok(Some(Sockets { control, data, data_path, files: Vec::new(), lock: None }))
    }

    fn abstract_name(&self) -> String {
        let digest = Sha256::digest(self.folder.as_os_str().as_bytes());
        let short: String = digest[..8].iter().map(|byte| format!("{byte:02x}")).collect();
        format!("\0cstp-cache-{}-{short}", geteuid().as_raw())
    }

    /// Refuses a folder or socket that another user owns or can write.
    fn check(&self) -> Result<(), LocalError> {
        let sockets = [CONTROL_SOCKET, DATA_SOCKET].map(|name| self.folder.join(name));
        for path in [self.folder.clone()].into_iter().chain(sockets) {
            let Ok(found) = path.symlink_metadata() else { continue };
            if found.uid() != geteuid().as_raw() {
                return Err(LocalError::OtherOwner(path));
            }
            if found.mode() & WRITABLE_BY_OTHERS != 0 {
                return Err(LocalError::OthersCanWrite(path));
            }
        }
        Ok(())
    }

    /// Whoever can rename a parent can put a folder and a socket of their own in this one's place.
    fn check_parents(&self) -> io::Result<()> {
        for parent in self.folder.ancestors().skip(1) {
            let found = parent.metadata()?;
            let is_open = found.mode() & WRITABLE_BY_OTHERS != 0 && found.mode() & STICKY == 0;
            if is_open || !is_own_or_roots(&found) {
                let cause = format!("another user can write to {}", parent.display());
                return Err(io::Error::other(cause));
            }
        }
        Ok(())
    }
}

impl Sockets {
    pub fn are_abstract(&self) -> bool {
        self.lock.is_none()
    }

    /// False once a socket's file has been removed. New clients then cannot find this sidecar, and
    /// would start a second one, whose writes this one would miss.
    pub fn can_be_found(&self) -> bool {
        self.files.iter().all(SocketFile::is_in_place)
    }

    /// Removes the sockets' files, and leaves the lock to be freed by the end of the process.
    /// Calls that were cut short may use the SQLite file until then.
    pub fn retire(mut self) {
        self.files.clear();
        std::mem::forget(self);
    }
}

impl SocketFile {
    /// The caller has the lock, so a socket that is already there was left by a killed sidecar.
    fn bind(path: PathBuf) -> io::Result<(UnixListener, Self)> {
        if path.symlink_metadata().is_ok_and(|found| found.file_type().is_socket()) {
            fs::remove_file(&path)?;
        }
        let listener = UnixListener::bind(&path)?;
        listener.set_nonblocking(true)?;
        Ok((listener, Self { inode: path.symlink_metadata()?.ino(), path }))
    }

    fn is_in_place(&self) -> bool {
        self.path.symlink_metadata().is_ok_and(|found| found.ino() == self.inode)
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if self.is_in_place() {
            let _ = fs::remove_file(&self.path);
        }
    }
}

fn is_own_or_roots(file: &Metadata) -> bool {
    [geteuid().as_raw(), 0].contains(&file.uid())
}

/// Follows the links in as much of an absolute path as exists.
fn resolve(path: &Path) -> PathBuf {
    match (path.canonicalize(), path.parent(), path.file_name()) {
        (Ok(resolved), ..) => resolved,
        (_, Some(parent), Some(name)) => resolve(parent).join(name),
        _ => path.to_owned(),
    }
}
