//! `cstp-cache query`: makes a call through the running sidecar, and shows how it was answered.

use std::{
    io::{self, Write},
    process::ExitCode,
};

use http::{HeaderMap, HeaderValue, StatusCode, header};
use serde_json::{Map, Value};

use super::{
    CommandResult,
    remote::{self, Address, Remote, TIMEOUT},
    terminal,
};
use crate::{
    BoxError,
    cache::Clock,
    config::{Settings, Sources},
    json::{Json, Object},
    method,
    proto::ExplainRequest,
};

const SEARCH: &str = "cstp.queryDecisions";

#[derive(Debug, clap::Args)]
#[command(after_help = "Put the token that the server expects in `CSTP_TOKEN`.")]
pub struct Args {
    /// What to search for
    #[arg(required_unless_present_any = ["method", "params"], conflicts_with = "method")]
    text: Option<String>,
    /// Call this method instead of searching, such as `getCalibration`
    #[arg(long, value_name = "NAME")]
    method: Option<String>,
    /// The call's parameters, such as `'{"limit": 3}'`
    #[arg(long, value_name = "JSON")]
    params: Option<String>,
    /// Say whether the call would hit and why, without making it
    #[arg(long, conflicts_with_all = ["refresh", "json", "no_cache"])]
    explain: bool,
    /// Ask the server even if an answer is cached, and cache the new answer
    #[arg(long)]
    refresh: bool,
    /// Print only the result on standard output, as the server wrote it
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    address: Address,
}

pub async fn run(args: Args, sources: &Sources, settings: &Settings) -> CommandResult {
    let (method, params, token) = (args.method(), args.params()?, remote::caller_token()?);
    let remote = args.address.connect(sources, settings).await?;
    if args.explain {
        return explain(&remote, method, params, token).await;
    }
    let control = match () {
        () if !settings.enabled => Some("no-store"),
        () => args.refresh.then_some("no-cache"),
    };
    let mut headers = HeaderMap::new();
    headers.extend(token.map(|token| (header::AUTHORIZATION, token)));
    headers.extend(control.map(|text| (header::CACHE_CONTROL, HeaderValue::from_static(text))));

    let (body, started) = (crate::jsonrpc::request(1, &method, &params), Clock::default().now());
    let reply = remote.call(body, headers, settings.timeout + TIMEOUT).await?;
    let (status, took) = (cache_status(reply.headers()), Clock::default().now().since(started));
    let mut out = io::stdout().lock();
    let notes: &mut dyn Write = if args.json { &mut io::stderr() } else { &mut out };
    writeln!(notes, "Cache-Status: {status} ({took:.1?})")?;

    let Some(result) = Object::parse(reply.body()).and_then(|reply| reply.get("result")) else {
        let refused = reply.status() == StatusCode::UNAUTHORIZED;
        let hint = if refused { "; set CSTP_TOKEN to a token that the server accepts" } else { "" };
        return Err(format!("{}{hint}", remote::failure(reply.status(), reply.body())).into());
    };
    match serde_json::from_str::<Value>(result.raw()).ok().filter(|_| !args.json) {
        Some(found) if method == SEARCH => decisions(&mut out, &found)?,
        Some(result) => writeln!(out, "{}", terminal::json(&format!("{result:#}")))?,
        None => writeln!(out, "{}", terminal::json(result.raw()))?,
    }
    Ok(ExitCode::SUCCESS)
}

impl Args {
    fn method(&self) -> String {
        let Some(given) = &self.method else { return SEARCH.to_owned() };
        let name = method::spelled(given).map_or(given.as_str(), |known| known.name);
        if name.contains('.') { name.to_owned() } else { format!("cstp.{name}") }
    }

    fn params(&self) -> Result<String, BoxError> {
        let given = self.params.as_deref().unwrap_or("{}");
        let unusable = |error| format!("--params must be a JSON object: {error}");
        let mut params: Map<String, Value> = serde_json::from_str(given).map_err(unusable)?;
        let Some(text) = &self.text else {
            return Ok(Json::parse(given.as_bytes())?.raw().to_owned());
        };
        params.insert("query".to_owned(), text.as_str().into());
        Ok(Value::from(params).to_string())
    }
}

async fn explain(
    remote: &Remote,
    method: String,
    params: String,
    token: Option<HeaderValue>,
) -> CommandResult {
    let authorization = token.as_ref().map_or(Ok(""), HeaderValue::to_str)?.to_owned();
    let request = ExplainRequest { method, params_json: params.into(), authorization };
    let answer = remote.admin(request, async |cache, request| cache.explain(request).await).await?;
    let outcome = answer.outcome().as_str_name().trim_start_matches("OUTCOME_").to_lowercase();
    let rows = [
        ("outcome:", Some(outcome)),
        ("reason:", Some(answer.reason)),
        ("age:", (answer.age_ms > 0.0).then(|| format!("{:.1} s", answer.age_ms / 1e3))),
        ("closest:", answer.closest_text),
        ("similarity:", answer.similarity.map(|similarity| format!("{similarity:.4}"))),
    ];
    let rows = rows.into_iter().filter_map(|(name, text)| Some([name.to_owned(), text?]));
    terminal::table(&mut io::stdout(), &rows.collect::<Vec<_>>(), usize::MAX)?;
    Ok(ExitCode::SUCCESS)
}

fn cache_status(headers: &HeaderMap) -> String {
    let text = |name: &str| headers.get_all(name).iter().next_back()?.to_str().ok();
    let mut status = text("cache-status").unwrap_or("none").to_owned();
    status.extend(text("age").map(|age| format!(", {age} s old")));
    status.extend(text("cache-similarity").map(|similarity| format!(", similarity {similarity}")));
    terminal::line(&status)
}

fn decisions(out: &mut impl Write, found: &Value) -> io::Result<()> {
    let row = |decision: &Value| {
        ["id", "date", "category", "title"]
            .map(|name| decision[name].as_str().unwrap_or("-").to_owned())
    };
    match found["decisions"].as_array().filter(|decisions| !decisions.is_empty()) {
        Some(decisions) => {
            terminal::table(out, &decisions.iter().map(row).collect::<Vec<_>>(), usize::MAX)
        }
        None => writeln!(out, "No decisions found."),
    }
}
