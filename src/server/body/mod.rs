//! Reads a request's body within the limits on size, time and memory.

mod compressed;
mod error;
mod messages;

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use http::{HeaderMap, Method, Request, Version, header};
use http_body::{Body, Frame, SizeHint};
use http_body_util::BodyExt;
use tokio::{
    sync::Semaphore,
    time::{Sleep, sleep, timeout},
};

use self::{compressed::Decompressor, messages::Messages};
pub use self::{
    error::BodyError,
    messages::{PREFIX, Prefix, prefix},
};
use crate::{BoxError, budget::Reservation, config::Settings, sidecar::refusal::MAX_BODY};

/// How long the rest of a refused body is read and thrown away. See [`discard`].
const LINGER: Duration = Duration::from_secs(5);

/// A request's body with the limits applied. Reading it fails if the client sends it too slowly, or
/// if a gRPC message in it is too large.
pub struct Incoming {
    body: hyper::body::Incoming,
    timeout_after: Duration,
    /// The time-out starts at the first read that has to wait. So a request that arrives in one
    /// piece never pays for a timer.
    timer: Option<Pin<Box<Sleep>>>,
    /// Set for gRPC, whose bodies do not go through [`read`] and so need their own check of size.
    messages: Option<Messages>,
    decompressor: Option<Box<Decompressor>>,
}

impl Incoming {
    pub fn limit(
        mut request: Request<hyper::body::Incoming>,
        settings: &Settings,
    ) -> Request<Self> {
        // Tools keep a reflection stream open while their user types, so it gets the longer
        // time-out.
        let is_dialogue = request.uri().path().starts_with("/grpc.reflection.");
        let messages = is_grpc(&request).then(|| Messages::new(request.uri().clone()));
        let decompressor = messages.as_ref().and_then(|_| Decompressor::of(request.headers_mut()));
        let timeout_after = if is_dialogue { settings.keep_alive } else { settings.client_timeout };
        request.map(|body| Self { body, timeout_after, timer: None, messages, decompressor })
    }

    /// Decompresses and measures a gRPC request's next bytes.
    fn take_in(&mut self, data: &mut Bytes) -> Result<(), BodyError> {
        if let Some(decompressor) = &mut self.decompressor {
            *data = decompressor.feed(data)?;
        }
        self.messages.as_mut().map_or(Ok(()), |messages| messages.follow(data))
    }

    fn fail(&self, error: BodyError) -> BoxError {
        self.messages.as_ref().map_or(error.into(), |messages| messages.status(error).into())
    }
}

impl Body for Incoming {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let this = self.get_mut();
        let Poll::Ready(frame) = Pin::new(&mut this.body).poll_frame(context) else {
            let timer = this.timer.get_or_insert_with(|| Box::pin(sleep(this.timeout_after)));
            ready!(timer.as_mut().poll(context));
            return Poll::Ready(Some(Err(this.fail(BodyError::Slow))));
        };
        if frame.is_none() && this.decompressor.take().is_some_and(|it| it.is_within_message()) {
            return Poll::Ready(Some(Err(this.fail(BodyError::Broken))));
        }
        Poll::Ready(frame.map(|frame| {
            let mut frame = frame?;
            if let Some(data) = frame.data_mut() {
                this.take_in(data).map_err(|error| this.fail(error))?;
            }
            Ok(frame)
        }))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream() && self.decompressor.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        if self.decompressor.is_some() { SizeHint::new() } else { self.body.size_hint() }
    }
}

/// Whether the request is in the one form of gRPC that the sidecar serves: protobuf, by POST, over
/// HTTP/2.
pub fn is_grpc<B>(request: &Request<B>) -> bool {
    let content_type = request.headers().get(header::CONTENT_TYPE);
    request.version() == Version::HTTP_2
        && request.method() == Method::POST
        && content_type
            .and_then(|given| given.as_bytes().strip_prefix(b"application/grpc"))
            .map(|rest| rest.strip_prefix(b"+proto").unwrap_or(rest).trim_ascii_start())
            .is_some_and(|rest| matches!(rest, [] | [b';', ..]))
}

/// Reads the whole body, and decompresses it. A large body counts against the shared memory budget
/// until the returned bytes are dropped.
pub async fn read<B>(headers: &mut HeaderMap, mut body: B) -> Result<Bytes, BodyError>
where
    B: Body<Data = Bytes, Error: Into<BoxError>> + Send + Unpin + 'static,
{
    let announced = usize::try_from(body.size_hint().lower()).unwrap_or(usize::MAX);
    let mut reservation = Reservation::default();
    if let Err(error) = reserve(&mut reservation, announced) {
        // A client that sent `Expect` is waiting for "100 Continue" before it sends the body.
        // Reading would make hyper send that, so there is nothing to discard.
        if !headers.contains_key(header::EXPECT) {
            discard(body);
        }
        return Err(error);
    }
    // Most bodies come in one piece, which is then not copied.
    let (mut first, mut joined) = (Bytes::new(), Vec::new());
    while !body.is_end_stream() {
        let data = match body.frame().await {
            Some(Ok(frame)) => frame.into_data().unwrap_or_default(),
            Some(Err(error)) => return Err(BodyError::from_cause(error.into())),
            None => break,
        };
        let size = first.len() + joined.len() + data.len();
        if size == data.len() && size <= MAX_BODY {
            first = data;
            continue;
        }
        let unknown_length = || size.next_power_of_two().min(MAX_BODY).max(size);
        let room = if size <= announced { announced } else { unknown_length() };
        if let Err(error) = reserve(&mut reservation, room) {
            discard(body);
            return Err(error);
        }
        joined.reserve_exact(room - joined.len());
        joined.extend_from_slice(&std::mem::take(&mut first));
        joined.extend_from_slice(&data);
    }
    let body = reservation.tie_to(if joined.is_empty() { first } else { joined.into() })?;
    // Compressed data never starts with "{", so an ordinary call can skip looking up the header.
    if body.starts_with(b"{") { Ok(body) } else { compressed::decode(headers, body) }
}

fn reserve(reservation: &mut Reservation, size: usize) -> Result<(), BodyError> {
    if size > MAX_BODY { Err(BodyError::TooLarge) } else { Ok(reservation.cover(size)?) }
}

/// Reads and drops the rest of a refused body, in the background. Closing a connection that has
/// unread data resets it, and the client would then never see the refusal.
fn discard(mut body: impl Body<Data = Bytes> + Send + Unpin + 'static) {
    // These tasks outlive their calls, so the limit on calls does not bound them.
    static PLACES: Semaphore = Semaphore::const_new(1024);
    let Ok(place) = PLACES.try_acquire() else { return };
    tokio::spawn(timeout(LINGER, async move {
        while body.frame().await.is_some_and(|frame| frame.is_ok()) {}
        drop(place);
    }));
}
