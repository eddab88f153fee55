//! `cstp-cache local page`: lets a browser see the local sidecar's status page.
//!
//! A browser cannot connect to a Unix socket, so this relays the page from a loopback port. Every
//! user of the machine can reach that port, and the page shows the texts of recent calls. So it is
//! served only under a random path, and nothing but the page is relayed. The link is printed, not
//! opened, because any user could read it in the arguments of the browser's process.

use std::{
    io::{self, Write},
    net::Ipv4Addr,
    process::ExitCode,
    sync::Arc,
};

use axum::{
    Router,
    extract::State,
    response::{IntoResponse, Response},
    routing::get,
};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use http::{StatusCode, Uri};
use subtle::ConstantTimeEq;
use tokio::net::TcpListener;

use crate::{
    cli::{CommandResult, remote::Remote, serve::stop_signal},
    config::{Settings, Sources},
    upstream::crypto,
};

#[derive(clap::Args)]
pub struct Args {
    /// The port of 127.0.0.1 to serve the page on. Without this, a free one is chosen
    #[arg(long, default_value_t = 0, hide_default_value = true)]
    port: u16,
}

struct Relay {
    secret: String,
    sources: Sources,
    settings: Settings,
}

pub async fn run(args: Args, sources: &Sources, settings: &Settings) -> CommandResult {
    Remote::local(sources, settings).await?;
    let stop = stop_signal()?;
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, args.port)).await;
    let listener = listener.map_err(|error| format!("cannot use --port {}: {error}", args.port))?;
    let mut random = [0; 18];
    crypto().secure_random.fill(&mut random).map_err(|_| "the system gave no random bytes")?;
    let secret = BASE64_URL_SAFE_NO_PAD.encode(random);

    writeln!(io::stdout(), "http://{}/{secret}/", listener.local_addr()?)?;
    writeln!(io::stderr(), "Open this link in a browser. It works until you press Ctrl-C.")?;
    let state = Relay { secret, sources: sources.clone(), settings: settings.clone() };
    let routes = Router::new().fallback(get(relay)).with_state(Arc::new(state));
    tokio::select! {
        served = axum::serve(listener, routes) => served?,
        () = stop => {}
    }
    Ok(ExitCode::SUCCESS)
}

async fn relay(State(relay): State<Arc<Relay>>, uri: Uri) -> Response {
    let (secret, file) = uri.path().trim_start_matches('/').split_once('/').unwrap_or_default();
    let knows_secret = bool::from(secret.as_bytes().ct_eq(relay.secret.as_bytes()));
    if !knows_secret || !(file.is_empty() || file.starts_with("status/")) {
        let text = "Use the link that `cstp-cache local page` printed.\n";
        return (StatusCode::NOT_FOUND, text).into_response();
    }
    // It is looked for anew each time, so that the page outlasts a restart of the sidecar.
    let fetched = async {
        Remote::local(&relay.sources, &relay.settings).await?.get(&format!("/{file}")).await
    };
    match fetched.await {
        Ok(reply) => (reply.status(), reply.headers().clone(), reply.into_body()).into_response(),
        Err(error) => (StatusCode::BAD_GATEWAY, format!("{error}\n")).into_response(),
    }
}
