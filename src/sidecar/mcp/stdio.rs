//! Relays lines between an MCP client, on this process's standard streams, and a local server.
//!
//! Each line is one JSON-RPC message. One task reads the client, and answers or forwards what it
//! sends. Another reads the server, and pairs each response with its request by the id. A line too
//! long to hold is relayed in pieces, and counts as a message that could not be read.

use std::{collections::HashMap, io, sync::Arc};

use bytes::Bytes;
use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::{
    io::{AsyncBufRead, AsyncWrite, AsyncWriteExt, BufReader, Stdout},
    process::{ChildStdin, ChildStdout},
    sync::{Mutex as AsyncMutex, Notify, oneshot},
    time::timeout,
};
use tokio_util::task::TaskTracker;

use super::{
    CallOptions, Exchange, Mcp, Route,
    tool_list::{self, ListError},
};
use crate::{
    cache::Effect,
    json::Object,
    jsonrpc::{self, Id, Message},
    policy::mcp::{Caller, Plan},
    stats::Counter,
    upstream::mcp::stdio::{continues, read_piece},
};

/// How many calls are followed until their response. Further calls are still relayed, but a read's
/// answer is not stored, and a write counts as one of unknown effect.
const MAX_PENDING: usize = 4096;

pub struct Wrapper {
    mcp: Arc<Mcp>,
    /// Each of these locks is held for a whole line, so that lines never mix. The pipe to the
    /// server is `None` once it is closed.
    to_client: AsyncMutex<Stdout>,
    to_server: AsyncMutex<Option<ChildStdin>>,
    pending: Mutex<HashMap<Id, Exchange>>,
    /// Wakes [`Self::serve_client`], which waits for the last replies.
    answered: Notify,
    /// The sidecar's own latest request, and who waits for its response.
    own: Mutex<Option<(Id, oneshot::Sender<Bytes>)>>,
    /// Reads that wait for an equal read or for the model, and must not hold up other messages.
    waiting: TaskTracker,
}

/// Who a line from the server is for.
#[derive(PartialEq, Eq)]
enum Addressee {
    Client,
    Sidecar,
}

impl Wrapper {
    pub fn new(mcp: Arc<Mcp>, to_server: ChildStdin) -> Arc<Self> {
        Arc::new(Self {
            mcp,
            to_client: AsyncMutex::new(tokio::io::stdout()),
            to_server: AsyncMutex::new(Some(to_server)),
            pending: Mutex::default(),
            answered: Notify::new(),
            own: Mutex::default(),
            waiting: TaskTracker::new(),
        })
    }

    /// Relays the client's messages. At their end it closes the server's input, and waits for the
    /// replies that are due.
    pub async fn serve_client(self: &Arc<Self>) {
        if let Err(error) = self.read_client().await {
            tracing::debug!("stopped relaying to the server: {error}");
        }
        self.waiting.close();
        let _ = timeout(self.mcp.sidecar.settings.timeout, async {
            self.waiting.wait().await;
            self.to_server.lock().await.take();
            while self.pending.lock().values().any(Exchange::ends_by_itself) {
                self.answered.notified().await;
            }
        })
        .await;
    }

    /// Relays the server's messages, until they end or the client has gone.
    pub async fn serve_server(&self, mut output: BufReader<ChildStdout>) -> io::Result<()> {
        loop {
            let piece = read_piece(&mut output).await?;
            if piece.is_empty() {
                return Ok(());
            }
            if self.receive(&piece).await == Addressee::Sidecar {
                continue;
            }
            write_line(piece, &mut output, &mut *self.to_client.lock().await).await?;
            self.answered.notify_one();
        }
    }

    async fn read_client(self: &Arc<Self>) -> io::Result<()> {
        let mut input = BufReader::new(tokio::io::stdin());
        loop {
            let line = read_piece(&mut input).await?;
            if line.is_empty() {
                return Ok(());
            }
            if line.trim_ascii().is_empty() && !continues(&line) {
                continue;
            }
            let message =
                if continues(&line) { Message::Unreadable } else { Message::parse(&line) };
            let cancelled = message.cancels().and_then(|id| self.pending.lock().remove(&id));
            if let Some(exchange) = cancelled {
                exchange.ended(Effect::Unknown).await;
            }
            self.mcp.learn_marks(&message, &Caller::ONLY, |request| self.ask(request)).await;
            let classified = self.mcp.classify(&message, &line, &Caller::ONLY).await;
            let may_wait = matches!(classified.call.plan, Plan::Read(_));
            let (id, mcp) = (classified.call.written_id.clone(), self.mcp.clone());
            let mut options = CallOptions::default();
            options.control.no_store = self.waiting.len() >= MAX_PENDING;
            let mut beginning = Box::pin(async move { mcp.begin(classified, options).await });

            // Messages are sent on in their order. Only a read that has to wait is moved to a task,
            // so that it does not hold up the rest.
            match (&mut beginning).now_or_never() {
                Some(route) => self.proceed(route, &id, line, &mut input).await?,
                None if !may_wait => self.proceed(beginning.await, &id, line, &mut input).await?,
                None => {
                    let wrapper = self.clone();
                    self.waiting.spawn(async move {
                        wrapper.proceed(beginning.await, &id, line, &mut tokio::io::empty()).await
                    });
                }
            }
        }
    }

    /// Answers a message or sends it on. `rest` has the rest of a line too long to read.
    async fn proceed(
        &self,
        route: Route,
        id: &str,
        line: Vec<u8>,
        rest: &mut (impl AsyncBufRead + Unpin),
    ) -> io::Result<()> {
        let exchange = match route {
            Route::Forward(exchange) => exchange,
            Route::Hit { hit, echo } => {
                let mut reply = jsonrpc::response(id, false, hit.answer.parts(echo.as_bytes()));
                reply.push(b'\n');
                let mut client = self.to_client.lock().await;
                client.write_all(&reply).await?;
                return client.flush().await;
            }
        };
        if let Some(id) = exchange.id {
            let mut pending = self.pending.lock();
            // The replies to two calls with one id cannot be told apart, so neither is followed.
            if pending.remove(&id).is_none() && pending.len() < MAX_PENDING {
                pending.insert(id, exchange);
            }
        } else {
            exchange.ended(Effect::Unknown).await;
        }
        self.mcp.sidecar.stats.count(Counter::BackendCalls);
        let mut server = self.to_server.lock().await;
        write_line(line, rest, server.as_mut().ok_or(io::ErrorKind::BrokenPipe)?).await
    }

    /// Sends a request of the sidecar's own, and waits for its response.
    async fn ask(self: &Arc<Self>, request: String) -> Result<Bytes, ListError> {
        let (sender, response) = oneshot::channel();
        let id = Object::parse(request.as_bytes()).and_then(|request| request.get("id"));
        *self.own.lock() = id.map(|id| (Id::of(id), sender));
        // A task writes the line, so that a time-out cannot leave half of it in the pipe.
        let wrapper = self.clone();
        tokio::spawn(async move {
            let (line, mut server) = (format!("{request}\n"), wrapper.to_server.lock().await);
            let server = server.as_mut().ok_or(io::ErrorKind::BrokenPipe)?;
            write_line(line.into(), &mut tokio::io::empty(), server).await
        });
        response.await.map_err(|_| ListError::Failed)
    }

    /// Acts on a line from the server, before the client sees it.
    async fn receive(&self, line: &[u8]) -> Addressee {
        if !continues(line) && jsonrpc::is_foreign(line) {
            return Addressee::Client;
        }
        let message = if continues(line) { Message::Unreadable } else { Message::parse(line) };
        if let Message::Response { id, payload } = message {
            if tool_list::is_own(id) {
                let waiting = self.own.lock().take_if(|(asked, _)| *asked == Id::of(id));
                // The call that asked for this page has stopped waiting, but the next can use it.
                if waiting.is_none_or(|(_, asker)| asker.send(line.to_vec().into()).is_err()) {
                    let _ = self.mcp.learn_page(line).await;
                }
                return Addressee::Sidecar;
            }
            let exchange = self.pending.lock().remove(&Id::of(id));
            if let Some(exchange) = exchange {
                exchange.answered(payload).await;
                return Addressee::Client;
            }
        }
        // An answer that depends on the client's input must not be shared. The server does not say
        // for which call it asks, so that goes for all calls in progress.
        if message.asks_for_input() {
            self.pending.lock().values_mut().for_each(Exchange::keep_private);
        }
        // A line that cannot be read may be the reply to any call, a write included.
        if matches!(message, Message::Invalid { .. } | Message::Unreadable)
            && line.starts_with(b"{")
        {
            self.pending.lock().clear();
            self.mcp.drop_everything().await;
        }
        self.mcp.observe(&message).await;
        Addressee::Client
    }
}

/// Writes a line that starts with `piece`, and takes any more of it from `rest`.
async fn write_line(
    mut piece: Vec<u8>,
    rest: &mut (impl AsyncBufRead + Unpin),
    output: &mut (impl AsyncWrite + Unpin),
) -> io::Result<()> {
    loop {
        output.write_all(&piece).await?;
        if !continues(&piece) {
            return output.flush().await;
        }
        piece = read_piece(rest).await?;
    }
}
