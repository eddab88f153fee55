//! Runs programs, and speaks to the sidecar below the level of a well-behaved client.

use std::{convert::Infallible, process::Stdio};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{Request, Response};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody, combinators::UnsyncBoxBody};
use hyper::{body::Incoming, client::conn::http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    process::Command,
    task::JoinHandle,
};

use crate::support::{World, command, soon, token};

/// Markup, quotes, line breaks, a forged header and log line, and terminal escapes.
pub const HOSTILE: &str = "<script>document.title='run'</script><img src=x> \"double\" 'single'\r\n\
                           X-Forged: yes\n\u{1b}[2J\u{9b}31m\u{202e}end";
pub const CALL: &str = "/cstp.cache.v1.Decisions/Call";

#[derive(Debug)]
pub struct Ran {
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

/// One HTTP/2 connection, which is never replaced.
pub struct Http2 {
    sender: http2::SendRequest<UnsyncBoxBody<Bytes, Infallible>>,
    pub connection: JoinHandle<hyper::Result<()>>,
}

/// The binary with these arguments, and the first agent's token.
pub fn cli(args: &[&str]) -> Command {
    let mut command = command();
    command.args(args).env("CSTP_TOKEN", token(0));
    command
}

/// The binary, with the settings that lead to this world's sidecar.
pub fn cli_in(world: &World, args: &[&str]) -> Command {
    let mut command = cli(args);
    command.env("CSTP_QUERY_CACHE_LISTEN", world.server.address.to_string());
    command.env("CSTP_QUERY_CACHE_UPSTREAM", world.relay.url());
    command
}

pub async fn run(command: &mut Command) -> Ran {
    let program = command.as_std().get_program().to_owned();
    let output = soon(command.kill_on_drop(true).output()).await.unwrap_or_else(|error| {
        panic!("cannot run {program:?}: {error}; on Debian, `apt install chromium prometheus`")
    });
    let [out, err] = [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
    Ran { code: output.status.code(), out, err }
}

/// Runs a command whose reader has left already.
pub async fn run_unread(command: &mut Command) -> Ran {
    let writer = std::io::pipe().unwrap().1;
    let child = command.stdout(writer).stderr(Stdio::piped()).spawn().unwrap();
    let output = soon(child.wait_with_output()).await.unwrap();
    let err = String::from_utf8(output.stderr).unwrap();
    Ran { code: output.status.code(), out: String::new(), err }
}

/// Settings for a socket that nothing listens on. A free port could be taken by another test.
pub fn nowhere(folder: &tempfile::TempDir) -> String {
    format!("unix:{}", folder.path().join("absent.sock").display())
}

/// A connection on which these bytes have been sent.
pub async fn raw(address: impl ToString, bytes: impl AsRef<[u8]>) -> TcpStream {
    let mut stream = TcpStream::connect(address.to_string()).await.unwrap();
    stream.write_all(bytes.as_ref()).await.unwrap();
    stream
}

/// What the sidecar sends until it closes or resets the connection.
pub async fn until_closed(mut stream: TcpStream) -> String {
    let mut received = Vec::new();
    let _ = soon(stream.read_to_end(&mut received)).await;
    String::from_utf8_lossy(&received).into_owned()
}

/// What the sidecar sends up to and including `end`.
pub async fn until_seen(stream: &mut TcpStream, end: &str) -> String {
    let mut received = Vec::new();
    while !received.ends_with(end.as_bytes()) {
        received.push(soon(stream.read_u8()).await.unwrap());
    }
    String::from_utf8_lossy(&received).into_owned()
}

/// The start of a gRPC message of this length.
pub fn prefix(length: usize) -> Vec<u8> {
    [&[0][..], &u32::try_from(length).unwrap().to_be_bytes()].concat()
}

/// The code and message of a gRPC call that was refused.
pub fn refusal(response: &Response<Incoming>) -> (tonic::Code, String) {
    let status = tonic::Status::from_header_map(response.headers()).expect("a refusal");
    (status.code(), status.message().to_owned())
}

impl Ran {
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, Some(0), "{self:#?}");
        self.out
    }

    #[track_caller]
    pub fn fails_with(&self, cause: &str) {
        assert!(matches!(self.code, Some(1 | 2)) && self.err.contains(cause), "{self:#?}");
    }
}

impl Http2 {
    pub async fn connect(address: impl ToString) -> Self {
        let stream = TokioIo::new(raw(address, "").await);
        let (sender, connection) = http2::handshake(TokioExecutor::new(), stream).await.unwrap();
        Self { sender, connection: tokio::spawn(connection) }
    }

    /// Sends a gRPC request's bytes. Unless it `ends`, the stream then stays open.
    pub fn grpc(
        &self,
        path: &str,
        bytes: Vec<u8>,
        ends: bool,
    ) -> impl Future<Output = Response<Incoming>> + use<> {
        let rest = stream::pending().take(usize::from(!ends));
        let body = StreamBody::new(stream::iter([Ok(Frame::data(bytes.into()))]).chain(rest));
        let request = Request::post(format!("http://localhost{path}"));
        let request = request.header("content-type", "application/grpc").body(body.boxed_unsync());
        let response = self.sender.clone().send_request(request.unwrap());
        async { soon(response).await.unwrap() }
    }
}
