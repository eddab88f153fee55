//! `cstp-cache demo`: the sidecar in front of a sample backend, with nothing to set up.

use std::{
    io::{self, Write},
    net::Ipv4Addr,
    process::ExitCode,
    time::Duration,
};

use tokio::net::TcpListener;

use super::{CommandResult, serve::stop_signal};
use crate::{
    cache::Clock,
    config::{Listen, Settings},
    demo::{
        agents,
        backend::{SampleBackend, SampleOptions, TOKENS},
    },
    semantic::ModelState,
    server::Server,
};

/// About what the real server takes for a search with a local embedder.
const SEARCH_DELAY: Duration = Duration::from_millis(30);

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Leave the sidecar and the sample server running afterwards, so that you can call them
    #[arg(long)]
    serve: bool,
}

pub async fn run(args: Args, given: &Settings) -> CommandResult {
    let backend = sample_backend().await?;
    let mut settings = Settings { upstream: backend.url(), mcp_upstream: None, ..given.scratch() };
    match &given.listen {
        Listen::Unix(_) if args.serve => return Err("the demo needs HOST:PORT to listen on".into()),
        listen if args.serve => settings.listen = listen.clone(),
        _ => {}
    }
    let server = Server::start(settings, Clock::default()).await?;
    server.sidecar.ready().await;

    let (url, mut out) = (server.url(), io::stdout());
    writeln!(
        out,
        "Three agents call the sidecar over gRPC. Behind it is a sample backend, not a real"
    )?;
    writeln!(
        out,
        "CSTP server: it keeps decisions in memory, and adds {SEARCH_DELAY:?} to each search."
    )?;
    let semantic = matches!(server.sidecar.engine.model(), Some(ModelState::Ready(_)));
    agents::play(url.clone(), semantic, &mut out).await?;
    if !semantic {
        writeln!(
            out,
            "To match rewordings too: `cstp-cache model install`, then `cstp-cache demo --semantic`."
        )?;
    }

    if args.serve {
        let stop = stop_signal()?;
        writeln!(out, "\nThe sidecar is at {url}, and the sample backend at {}.", backend.url())?;
        writeln!(
            out,
            "Tokens: {}. Send this twice, and stop with Ctrl-C:\n",
            TOKENS.map(|(_, token)| token).join(", ")
        )?;
        writeln!(out, "  curl -i {url}/cstp -H 'Authorization: Bearer {}' \\", TOKENS[0].1)?;
        writeln!(
            out,
            r#"    -d '{{"jsonrpc":"2.0","id":1,"method":"cstp.queryDecisions","params":{{"query":"cache"}}}}'"#
        )?;
        stop.await;
    }
    server.shutdown().await;
    Ok(ExitCode::SUCCESS)
}

/// The sample backend on a free loopback port, about as slow as a real one.
pub async fn sample_backend() -> io::Result<SampleBackend> {
    let options = SampleOptions { search_delay: SEARCH_DELAY, ..SampleOptions::default() };
    Ok(SampleBackend::start(TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?, options))
}
