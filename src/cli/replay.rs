//! `cstp-cache replay` and `cstp-cache trace`: what the cache would do for a given workload.

use std::{
    collections::HashMap,
    io::{self, Write},
    path::PathBuf,
    process::ExitCode,
    sync::Arc,
};

use http::HeaderValue;

use super::{CommandResult, demo::sample_backend, terminal::progress};
use crate::{
    BoxError,
    cache::Clock,
    config::{Settings, read_text, value},
    demo::backend::TOKENS,
    policy::cstp::Policy,
    replay::{
        player::Player,
        report::Report,
        synthetic,
        trace::{self, Step},
    },
    server::Server,
    upstream::Upstream,
};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// A file with one call on each line, where `at` is the time of the call in seconds:
    /// `{"at": 1.5, "agent": "a", "method": "cstp.queryDecisions", "params": {}}`
    trace: PathBuf,
    /// Call the built-in sample server instead of the one at `--upstream`
    #[arg(long)]
    sample: bool,
    /// Allow a trace that has writes. The server gets each of them twice, once in each run, so use
    /// this only with a server whose data you can throw away
    #[arg(long)]
    allow_writes: bool,
    /// Tokens that the server accepts, comma-separated. They are given to the trace's agents in turn
    #[arg(long, env = "CSTP_TOKEN", hide_env_values = true, value_delimiter = ',')]
    token: Vec<String>,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Debug, clap::Args)]
pub struct TraceArgs {
    /// How many calls to print
    #[arg(long, default_value_t = 2000)]
    calls: usize,
    /// The share of calls that change a decision, from 0 to 1
    #[arg(long, default_value = "0.05", value_parser = value::fraction)]
    writes: f32,
    /// The seed of the random choices. The same seed gives the same trace
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

pub async fn run(args: Args, given: &Settings) -> CommandResult {
    let path = args.trace.display();
    let steps =
        trace::parse(&read_text(&args.trace)?).map_err(|error| format!("{path}, {error}"))?;
    if steps.is_empty() {
        return Err(format!("{path} holds no calls").into());
    }
    let tokens =
        if args.sample { TOKENS.map(|(_, token)| token.to_owned()).into() } else { args.token };
    let tokens = assign(&tokens, &steps)?;
    let client = Upstream::new(given, Clock::default(), Arc::default())?;
    let player =
        Player { client: &client, policy: &Policy::new(given.clone().into()), tokens: &tokens };

    let writes = steps.iter().filter(|step| player.is_write(step)).count();
    if writes > 0 && !args.sample && !args.allow_writes {
        let upstream = &given.upstream;
        return Err(format!("{path} holds {writes} writes, which would be made twice on {upstream}; pass --allow-writes if that is a scratch server, or --sample").into());
    }

    // Each run gets a sample backend of its own, so both start from the same decisions.
    let samples =
        if args.sample { Some([sample_backend().await?, sample_backend().await?]) } else { None };
    let upstream =
        |run: usize| samples.as_ref().map_or(given.upstream.clone(), |samples| samples[run].url());
    let clock = Clock::manual();
    let server =
        Server::start(Settings { upstream: upstream(1), ..given.scratch() }, clock.clone()).await?;
    server.sidecar.ready().await;

    let direct = player
        .play(
            &steps,
            &upstream(0),
            &Clock::manual(),
            progress("without the cache", steps.len(), "calls"),
        )
        .await?;
    let cached = player
        .play(&steps, &server.url(), &clock, progress("with the cache", steps.len(), "calls"))
        .await?;
    let report = Report::new(&direct, &cached, &server.sidecar.snapshot());
    server.shutdown().await;
    let text = if args.json {
        format!("{:#}\n", serde_json::to_value(report)?)
    } else {
        report.to_string()
    };
    io::stdout().write_all(text.as_bytes())?;
    Ok(ExitCode::SUCCESS)
}

pub fn print_trace(&TraceArgs { calls, writes, seed }: &TraceArgs) -> CommandResult {
    let mut out = io::BufWriter::new(io::stdout().lock());
    writeln!(
        out,
        r#"{{"comment":"Synthetic: cstp-cache trace --calls {calls} --writes {writes} --seed {seed}"}}"#
    )?;
    for step in synthetic::generate(calls, writes.into(), seed) {
        writeln!(out, "{}", serde_json::to_string(&step)?)?;
    }
    out.flush()?;
    Ok(ExitCode::SUCCESS)
}

/// Gives the agents the tokens in turn, in the order of their first calls.
fn assign(tokens: &[String], steps: &[Step]) -> Result<HashMap<String, HeaderValue>, BoxError> {
    let (mut assigned, mut tokens) = (HashMap::new(), tokens.iter().cycle());
    for step in steps {
        if !assigned.contains_key(&step.agent)
            && let Some(token) = tokens.next()
        {
            let bearer = format!("Bearer {}", value::tidy(token)).parse();
            assigned.insert(
                step.agent.clone(),
                bearer.map_err(|_| "a token has a character that a header cannot hold")?,
            );
        }
    }
    Ok(assigned)
}
