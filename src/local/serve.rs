//! The running local sidecar: it answers on the control socket, counts its clients, and decides
//! when to end.

use std::{
    fs, io,
    os::unix::net::UnixListener as StdListener,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use rustix::{fs::Mode, process::umask};
use tokio::{
    io::AsyncWriteExt,
    net::{UnixListener, UnixStream},
    sync::watch,
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use super::{
    control::{self, ANSWER_TIMEOUT, Action, Description, Request, VERSION},
    missed,
    place::{Place, Sockets},
    settings::LocalSettings,
};
use crate::{
    BoxError,
    cache::Clock,
    config::{Listen, Settings, Sources},
    engine::StartError,
    server::{Server, is_own_user},
    sidecar::Sidecar,
};

/// However short `linger` is, the process that started the sidecar has this long to attach.
const FIRST_CLIENT_WAIT: Duration = Duration::from_secs(5);
/// No new sidecar can start while this one finishes its calls, so that wait is short.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(5);
const UPKEEP_PERIOD: Duration = Duration::from_millis(500);
const MAX_LOG_BYTES: u64 = 1 << 20;

pub struct LocalSidecar {
    server: Server,
    sockets: Sockets,
    control: UnixListener,
    shared: Arc<Shared>,
}

/// What the tasks that serve control connections have in common.
struct Shared {
    sidecar: Arc<Sidecar>,
    settings: LocalSettings,
    data_path: PathBuf,
    /// The data socket, if it is abstract. See [`send_with_socket`].
    abstract_socket: Option<StdListener>,
    log: Option<PathBuf>,
    clients: watch::Sender<usize>,
    stop_asked: CancellationToken,
}

impl LocalSidecar {
    /// `None` if another sidecar has the place.
    pub async fn start(sources: &Sources) -> Result<Option<Self>, BoxError> {
        // A socket that others could write, even for a moment, would be refused by clients.
        umask(Mode::RWXG | Mode::RWXO);
        let settings = LocalSettings::new(sources, &std::env::current_dir().unwrap_or_default())?;
        let place = Place::new(&settings.values)?;
        let Some(sockets) = place.bind().await? else { return Ok(None) };
        let server = serve_data(&sockets, &settings.values).await?;
        missed::drop_if_marked(&server.sidecar).await;
        // With abstract sockets there may be no folder for the record. Clients then leave the mark.
        if !sockets.are_abstract() {
            let persist = server.sidecar.settings.persist.as_deref();
            if let Err(error) = missed::mark_last_file(&place.persist_record_path(), persist) {
                tracing::warn!("cannot note which SQLite file is in use: {error}");
            }
        }
        let shared = Shared {
            sidecar: server.sidecar.clone(),
            settings,
            data_path: sockets.data_path.clone(),
            abstract_socket: sockets
                .are_abstract()
                .then(|| sockets.data.try_clone())
                .transpose()?,
            log: Some(place.log_path()).filter(|log| log.is_file()),
            clients: watch::Sender::new(0),
            stop_asked: CancellationToken::new(),
        };
        let control = UnixListener::from_std(sockets.control.try_clone()?)?;
        Ok(Some(Self { server, sockets, control, shared: Arc::new(shared) }))
    }

    pub fn address(&self) -> &Listen {
        &self.server.address
    }

    /// Serves until `signal` ends, or it is told to stop, or nobody needs it.
    pub async fn run(self, signal: impl Future<Output = ()>) {
        let mut connections = JoinSet::new();
        let cause = tokio::select! {
            () = signal => "it got a signal",
            () = self.shared.stop_asked.cancelled() => "it was told to stop",
            () = self.deserted() => "its last client has gone",
            () = self.upkeep() => "its socket has been removed",
            never = self.accept(&mut connections) => match never {},
        };
        tracing::info!("stopping, as {cause}");
        // The clients are let go first, so that they send their next calls to the next sidecar.
        connections.shutdown().await;
        if timeout(DRAIN_TIMEOUT, self.server.shutdown()).await.is_err() {
            tracing::warn!("stopping with calls still in flight");
        }
        self.sockets.retire();
    }

    async fn accept(&self, connections: &mut JoinSet<()>) -> std::convert::Infallible {
        loop {
            let accepted = self.control.accept().await;
            while connections.try_join_next().is_some() {}
            let has_room = connections.len() < self.shared.settings.values.max_connections;
            match accepted {
                Ok((stream, _)) if has_room && is_own_user(&stream) => {
                    connections.spawn(self.shared.clone().answer(stream));
                }
                Ok(_) => {}
                Err(error) => {
                    // Most often it is out of file descriptors, which takes a moment to pass.
                    tracing::warn!("cannot accept a client: {error}");
                    sleep(Duration::from_millis(100)).await;
                }
            }
        }
    }

    /// Ends once there has been no client for `linger`.
    async fn deserted(&self) {
        let (mut clients, linger) =
            (self.shared.clients.subscribe(), self.shared.settings.values.linger);
        let mut wait = linger.max(FIRST_CLIENT_WAIT);
        loop {
            // This comes first, as a client may have attached before the subscription.
            let _ = clients.wait_for(|count| *count == 0).await;
            if timeout(wait, clients.changed()).await.is_err() {
                return;
            }
            wait = linger;
        }
    }

    /// Keeps the log small, and ends if clients can no longer find this sidecar.
    async fn upkeep(&self) {
        while self.sockets.can_be_found() {
            let is_large = |log: &&Path| log.metadata().is_ok_and(|log| log.len() > MAX_LOG_BYTES);
            if let Some(log) = self.shared.log.as_deref().filter(is_large) {
                let _ = fs::write(log, "");
            }
            sleep(UPKEEP_PERIOD).await;
        }
    }
}

impl Shared {
    async fn answer(self: Arc<Self>, mut stream: UnixStream) {
        let Ok(Ok(request)) = timeout(ANSWER_TIMEOUT, control::receive(&mut stream)).await else {
            return;
        };
        let Request { action, .. } = request;
        if action == Action::Attach {
            self.clients.send_modify(|count| *count += 1);
        }
        let sent = self.send_description(&mut stream, request).await;
        match action {
            Action::Attach => {
                if sent.is_ok() {
                    control::closed(&mut stream).await;
                }
                self.clients.send_modify(|count| *count -= 1);
            }
            Action::Stop => {
                // The end of the process closes it, which is what the sender waits for.
                std::mem::forget(stream);
                self.stop_asked.cancel();
            }
            Action::Describe => {}
        }
    }

    async fn send_description(
        self: &Arc<Self>,
        stream: &mut UnixStream,
        request: Request,
    ) -> io::Result<()> {
        // This may read the sender's settings file.
        let shared = self.clone();
        let description = tokio::task::spawn_blocking(move || shared.describe(&request)).await?;
        let line = control::encode(&description)?;
        let sent = match &self.abstract_socket {
            Some(socket) => send_with_socket(stream, &line, socket).await?,
            None => 0,
        };
        stream.write_all(&line[sent..]).await
    }

    fn describe(&self, request: &Request) -> Description {
        let text = |path: &PathBuf| path.display().to_string();
        let (comparison, log) = (self.settings.compare(request), self.log.as_ref().map(text));
        let mut warnings = Vec::new();
        if let Some(version) = request.version.as_ref().filter(|version| *version != VERSION) {
            warnings.push(format!(
                "the local sidecar is of release {VERSION}, and this program of {version}; \
                 `cstp-cache local stop` lets the next client start its own"
            ));
        }
        if let Some(file) = &self.settings.values.persist
            && self.sidecar.snapshot().gauges.persistence != Some(true)
        {
            let why = match (&self.sidecar.settings.persist, &log) {
                (None, _) => "another sidecar uses it".to_owned(),
                (_, Some(log)) => format!("{log} says why"),
                (_, None) => "the file cannot be used".to_owned(),
            };
            warnings.push(format!("the local sidecar saves nothing to {}: {why}", text(file)));
        }
        Description {
            version: VERSION.to_owned(),
            pid: std::process::id(),
            socket: self.data_path.clone(),
            clients: *self.clients.borrow(),
            settings: self.settings.given(),
            persist: self.sidecar.settings.persist.as_ref().map(text),
            log,
            warnings,
            notes: comparison.notes,
            other_upstream: comparison.other_upstream,
            cache_control: comparison.cache_control,
        }
    }
}

/// Serves the data socket. A SQLite file that another sidecar uses costs only persistence.
async fn serve_data(sockets: &Sockets, settings: &Settings) -> Result<Server, BoxError> {
    let start = async |persist| {
        let listen = Listen::Unix(sockets.data_path.clone());
        let socket = UnixListener::from_std(sockets.data.try_clone()?)?;
        let settings = Settings { listen, persist, ..settings.clone() };
        Server::start_for_own_user(socket, settings, Clock::default()).await
    };
    match start(settings.persist.clone()).await {
        Err(error) if matches!(error.downcast_ref(), Some(StartError::File(_))) => {
            start(None).await
        }
        started => started,
    }
}

/// Sends the start of `line` with a copy of the listening socket, and returns how much was sent.
///
/// gRPC reconnects by itself, and cannot check who listens. While a client keeps this copy, the
/// abstract name stays taken, so no other user can bind it after this sidecar has died.
#[cfg(target_os = "linux")]
async fn send_with_socket(
    stream: &UnixStream,
    line: &[u8],
    socket: &StdListener,
) -> io::Result<usize> {
    use std::os::fd::{AsRawFd, RawFd};

    // A `cmsghdr` is a length, a level and a type. The descriptor follows it.
    let length = size_of::<libc::cmsghdr>() + size_of::<RawFd>();
    let fields = [libc::SOL_SOCKET, libc::SCM_RIGHTS, socket.as_raw_fd()].map(i32::to_ne_bytes);
    let rights = [&length.to_ne_bytes(), fields.as_flattened()].concat();
    let send = || {
        let buffers = [io::IoSlice::new(line)];
        let message = socket2::MsgHdr::new().with_buffers(&buffers).with_control(&rights);
        socket2::SockRef::from(stream).sendmsg(&message, libc::MSG_NOSIGNAL)
    };
    stream.async_io(tokio::io::Interest::WRITABLE, send).await
}

/// Only Linux has abstract sockets.
#[cfg(not(target_os = "linux"))]
async fn send_with_socket(_: &UnixStream, _: &[u8], _: &StdListener) -> io::Result<usize> {
    Err(io::ErrorKind::Unsupported.into())
}
