//! Reads a request's body within the size limit.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, StatusCode, header};
use http_body::Body;
use http_body_util::BodyExt;

use crate::sidecar::rpc::{MAX_BODY, Refusal};

/// How long the rest of a refused body is read and thrown away.
const LINGER: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BodyError {
    #[error("{}", Refusal::TooLarge)]
    TooLarge,
    #[error("the request's body broke off")]
    Broken,
}

impl BodyError {
    pub fn status(self) -> StatusCode {
        match self {
            Self::TooLarge => Refusal::TooLarge.status(),
            Self::Broken => StatusCode::BAD_REQUEST,
        }
    }
}

pub async fn read<B>(headers: &HeaderMap, mut body: B) -> Result<Bytes, BodyError>
where
    B: Body<Data = Bytes> + Send + Unpin + 'static,
{
    if body.size_hint().lower() > MAX_BODY as u64 {
        // A client that waits for "100 Continue" has sent nothing, and reading would invite it to.
        if !headers.contains_key(header::EXPECT) {
            discard(body);
        }
        return Err(BodyError::TooLarge);
    }
    // Most bodies come in one piece, which is then not copied.
    let (mut first, mut joined) = (Bytes::new(), Vec::new());
    while !body.is_end_stream() {
        let data = match body.frame().await {
            Some(frame) => frame.map_err(|_| BodyError::Broken)?.into_data().unwrap_or_default(),
            None => break,
        };
        if first.len() + joined.len() + data.len() > MAX_BODY {
            discard(body);
            return Err(BodyError::TooLarge);
        }
        if first.is_empty() && joined.is_empty() {
            first = data;
        } else {
            joined.extend_from_slice(&std::mem::take(&mut first));
            joined.extend_from_slice(&data);
        }
    }
    Ok(if joined.is_empty() { first } else { joined.into() })
}

/// Closing with unread data resets the connection, and the client would never see the refusal.
fn discard(mut body: impl Body<Data = Bytes> + Send + Unpin + 'static) {
    tokio::spawn(tokio::time::timeout(LINGER, async move {
        while body.frame().await.is_some_and(|frame| frame.is_ok()) {}
    }));
}
