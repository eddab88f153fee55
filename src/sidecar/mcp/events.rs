//! Relays an event stream as it arrives, and acts on each message before the client has it whole.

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

pub struct Events {
    mcp: Arc<Mcp>,
    source: StreamedBody,
    parser: Parser,
    /// The call that waits for its response on this stream.
    exchange: Option<Exchange>,
    /// Something went by that may have been the response.
    maybe_answered: bool,
}

/// When the server's stream is let go, if it does not end first.
pub enum Until {
    HangUp,
    /// For a stream that never ends by itself.
    HangUpOrStop(CancellationToken),
    /// For a write, whose result is awaited even if its caller has left.
    Answered,
}

type Chunk = Result<Bytes, BoxError>;

impl Events {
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

        // A server may refuse to resume a stream that is still open, so such a one is let go.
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
