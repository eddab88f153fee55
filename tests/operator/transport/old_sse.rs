//! A server on MCP's HTTP+SSE transport of 2024-11-05 is named, and nobody waits for it.

use std::convert::Infallible;

use axum::{body::Body, response::IntoResponse};
use futures_util::{StreamExt, stream};
use http::StatusCode;

use super::*;

#[tokio::test]
async fn either_kind_of_client_and_the_commands_are_told_the_transport() {
    // Servers differ in what they do with a POST to the stream's URL.
    for on_post in [405, 404, 400, 202, 200] {
        let peer = Peer::start(move |call| {
            if call.head.method != "GET" && on_post != 200 {
                return Some(StatusCode::from_u16(on_post).unwrap().into_response());
            }
            let start = ": hello\r\n\r\nevent: endpoint\r\ndata: /messages/?session_id=1\r\n\r\n";
            let events = stream::iter([Ok::<_, Infallible>(start)]).chain(stream::pending());
            Some(
                ([("content-type", "text/event-stream")], Body::from_stream(events))
                    .into_response(),
            )
        });
        let url = peer.await.url();
        let endpoint = [("CSTP_QUERY_CACHE_MCP_UPSTREAM", &*format!("{url}/sse"))];
        let sidecar = serve(&url, &endpoint).await;
        let start = json!({"jsonrpc": "2.0", "id": 1, "method": "initialize"}).to_string();
        assert_says(&sidecar.client().post("/mcp", start).await.error_message(), &["HTTP+SSE"]);
        for (path, status) in [("/mcp", 502), ("/sse", 404)] {
            let reply = sidecar.client().get(path).await;
            assert_eq!((reply.status.as_u16(), reply.text.contains("HTTP+SSE")), (status, true));
        }
        run(isolated(&endpoint).arg("mcp-tools")).await.fails_with("HTTP+SSE");
        if on_post == 405 {
            assert_says(&doctor("mcp", &url, &endpoint).await, &["FAULT", "HTTP+SSE", "switch"]);
        }
    }
}
