//! Relays a server's event stream as it arrives.
//!
//! Each message is acted on before its last bytes are passed on. So by the time that a client has
//! the result of a write, the entries which the write changed have been dropped.

use std::{pin::pin, sync::Arc};

use bytes::Bytes;
use futures_util::{TryStreamExt, stream};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use tokio::{sync::mpsc, time::timeout};
use tokio_util::sync::CancellationToken;

use super::{Exchange, Mcp};
use crate::{
    BoxError,
    cache::Effect,
    jsonrpc::{Id, Message},
    upstream::{
        Content, StreamedBody,
        mcp::sse::{Event, Parser},
    },
};

pub struct EventRelay {
    mcp: Arc<Mcp>,
    source: StreamedBody,
    parser: Parser,
    /// The call that waits for its response on this stream.
    exchange: Option<Exchange>,
    /// Whether a message went by that could not be read or paired, and so may have been the
    /// response.
    maybe_answered: bool,
}

/// When the sidecar stops reading the server's stream, if that does not end first.
pub enum Until {
    /// When the client hangs up.
    HangUp,
    /// Also at a shutdown. This is for a stream that never ends by itself.
    HangUpOrStop(CancellationToken),
    /// Not before the response, even if the client has left. This is for a write, whose entries
    /// stay uncached for longer if its end is not seen.
    Answered,
}

type Chunk = Result<Bytes, BoxError>;

impl EventRelay {
    /// Starts a task that reads `source`, and returns the body to send to the client.
    pub fn relay(
        mcp: &Arc<Mcp>,
        source: StreamedBody,
        exchange: Option<Exchange>,
        until: Until,
    ) -> Content {
        let (client, mut chunks) = mpsc::channel(1);
        let parser = Parser::default();
        let events = Self { mcp: mcp.clone(), source, parser, exchange, maybe_answered: false };
        mcp.sidecar.tasks.spawn(events.run(client, until));
        let frames = stream::poll_fn(move |context| chunks.poll_recv(context)).map_ok(Frame::data);
        Content::Streamed(StreamBody::new(frames).boxed_unsync())
    }

    async fn run(mut self, client: mpsc::Sender<Chunk>, until: Until) {
        let mut stopped = pin!(async {
            match &until {
                Until::HangUpOrStop(stop) => stop.cancelled().await,
                _ => std::future::pending().await,
            }
        });
        loop {
            let frame = tokio::select! {
                frame = self.source.frame() => frame,
                () = client.closed() => break,
                () = &mut stopped => break,
            };
            let Some(chunk) = self.read(frame).await else { return };
            let broken = chunk.is_err();
            tokio::select! {
                sent = client.send(chunk) => if sent.is_err() || broken { break },
                () = &mut stopped => break,
            }
        }

        // If the stream's events have ids, the client may come back to resume it. A server can
        // refuse that while the first stream is open, so such a stream is not read on.
        if matches!(until, Until::Answered) && !self.parser.resumable {
            let _ = timeout(self.mcp.sidecar.settings.timeout, async {
                while self.exchange.is_some() {
                    let frame = self.source.frame().await;
                    self.read(frame).await;
                }
            })
            .await;
        }
        self.end(Effect::Unknown).await;
    }

    /// Acts on what the server sent, and returns it for the client. `None` at the end.
    async fn read(&mut self, frame: Option<Result<Frame<Bytes>, BoxError>>) -> Option<Chunk> {
        let chunk = frame.map(|frame| Ok(frame?.into_data().unwrap_or_default()));
        match &chunk {
            Some(Ok(bytes)) => {
                for event in self.parser.feed(bytes) {
                    self.receive(event).await;
                }
            }
            None if self.maybe_answered => self.end(Effect::Done).await,
            _ => self.end(Effect::Unknown).await,
        }
        chunk
    }

    async fn receive(&mut self, event: Event) {
        let message = match &event {
            Event::Message(data) => Message::parse(data),
            Event::TooLarge => Message::Unreadable,
        };
        if let Message::Response { id, payload } = message
            && let Some(exchange) = self.exchange.take_if(|call| call.id == Some(Id::of(id)))
        {
            return exchange.answered(payload).await;
        }
        let may_answer = !matches!(message, Message::Request(_));
        self.maybe_answered |= may_answer;
        match (&mut self.exchange, &message) {
            (Some(exchange), _) if may_answer || message.asks_for_input() => {
                exchange.keep_private()
            }
            (None, _) if event == Event::TooLarge => self.mcp.drop_everything().await,
            _ => {}
        }
        self.mcp.observe(&message).await;
    }

    async fn end(&mut self, effect: Effect) {
        if let Some(exchange) = self.exchange.take() {
            exchange.ended(effect).await;
        }
    }
}
