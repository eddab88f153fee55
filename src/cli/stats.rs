//! `cstp-cache stats`: the running sidecar's counts.

use std::{
    io::{self, IsTerminal, Write},
    process::ExitCode,
    time::Duration,
};

use serde_json::Value;

use super::{CommandResult, local, remote::Address, terminal};
use crate::{
    BoxError,
    config::{Settings, Sources, value},
};

const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Print again at this interval until Ctrl-C. With no value, that is every 2 seconds
    #[arg(long, value_name = "SECONDS", num_args = 0..=1, default_missing_value = "2")]
    #[arg(value_parser = value::positive_duration)]
    watch: Option<Duration>,
    /// Print one line of JSON, as `cstp.getMetrics` returns it
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    address: Address,
}

struct Report {
    text: Vec<u8>,
    warning: Option<String>,
}

pub async fn run(args: Args, sources: &Sources, settings: &Settings) -> CommandResult {
    let before = match () {
        () if args.json || args.watch.is_none() => "",
        () if io::stdout().is_terminal() => CLEAR_SCREEN,
        () => "\n",
    };
    let mut report = fetch(&args, sources, settings).await?;
    let mut on_screen = None;
    loop {
        io::stdout().write_all(&[before.as_bytes(), &report.text].concat())?;
        if let Some(warning) = &report.warning
            && (before == CLEAR_SCREEN || report.warning != on_screen)
        {
            writeln!(io::stderr(), "{warning}")?;
        }
        on_screen = report.warning;
        let Some(interval) = args.watch else { return Ok(ExitCode::SUCCESS) };
        // A watch outlasts a restart of the sidecar.
        report = loop {
            tokio::time::sleep(interval).await;
            match fetch(&args, sources, settings).await {
                Ok(report) => break report,
                Err(error) => writeln!(io::stderr(), "{}", terminal::line(&error.to_string()))?,
            }
        };
    }
}

async fn fetch(args: &Args, sources: &Sources, settings: &Settings) -> Result<Report, BoxError> {
    let remote = args.address.connect_quietly(sources, settings).await?;
    let cache = remote.metrics().await.map_err(|error| match remote.warning() {
        Some(warning) => format!("{error} ({warning})"),
        None => error.to_string(),
    })?;
    let mut out = Vec::new();
    if args.json {
        writeln!(out, r#"{{"cache":{}}}"#, terminal::json(&cache.to_string()))?;
    } else {
        let local = remote.local.iter().map(|sidecar| {
            ["local sidecar".to_owned(), format!("{} ({})", remote.name, local::summary(sidecar))]
        });
        terminal::table(&mut out, &local.chain(totals(&cache)).collect::<Vec<_>>(), usize::MAX)?;
        let names = names(&cache);
        if names.len() > 1 {
            writeln!(out)?;
            terminal::table(&mut out, &names, 1)?;
        }
    }
    Ok(Report { text: out, warning: remote.warning() })
}

fn totals(cache: &Value) -> Vec<[String; 2]> {
    let n = |name: &str| cache[name].as_f64().unwrap_or_default();
    let parts = |name: &str| {
        let parts = members(&cache[name]).map(|(part, count)| format!("{count} {part}"));
        parts.collect::<Vec<_>>().join(", ")
    };
    let semantic = match cache["semantic"]["mode"].as_str().unwrap_or("off") {
        "off" => "off".to_owned(),
        mode => format!(
            "{mode}, model {}; {} audited, {} failed, mean overlap {}; {} shadow hits",
            cache["semantic"]["model"].as_str().unwrap_or_default(),
            n("audits"),
            n("audits_failed"),
            percent(cache["semantic"]["mean_overlap"].as_f64().unwrap_or(f64::NAN)),
            n("shadow_hits"),
        ),
    };
    let off = if cache["enabled"] == false { " (the cache is switched off)" } else { "" };
    let breaker = if cache["breaker_open"] == true { "; the breaker is OPEN" } else { "" };
    let (saved, each) = (n("total_saved_ms") / 1e3, n("avg_saved_ms"));
    let (calls, failed) = (n("backend_calls"), n("backend_failures"));
    // A sidecar of an earlier release does not report its limit.
    let limit =
        cache["max_entries"].as_u64().map(|max| format!(", limit {max}")).unwrap_or_default();
    let rows = [
        ("hit rate", format!("{}{off}", hit_rate(cache))),
        ("hits", format!("{} ({})", n("hits"), parts("hits_by_tier"))),
        ("misses", format!("{} ({} collapsed)", n("misses"), n("collapsed"))),
        ("bypassed", n("bypassed").to_string()),
        ("time saved", format!("{saved:.2} s ({each:.1} ms a hit)")),
        ("entries", format!("{} ({:.1} KiB){limit}", n("entries"), n("bytes") / 1024.0)),
        ("invalidations", n("invalidations").to_string()),
        ("evictions", format!("{} ({})", n("evictions"), parts("evictions_by_cause"))),
        ("backend calls", format!("{calls} ({failed} failed){breaker}")),
        (
            "calls saved",
            format!(
                "{} (net of {} replays and {} guardrail checks)",
                n("backend_calls_saved"),
                n("replays"),
                n("guardrail_checks"),
            ),
        ),
        ("semantic", semantic),
    ];
    let stores =
        [("redis", "redis_up"), ("file", "persisting")].into_iter().filter_map(|(name, member)| {
            Some((name, if cache[member].as_bool()? { "working" } else { "FAILING" }))
        });
    let rows = rows
        .into_iter()
        .chain(near_hits(cache))
        .chain(stores.map(|(name, state)| (name, state.to_owned())));
    rows.map(|(name, text)| [name.to_owned(), text]).collect()
}

/// `None` until there has been a near hit or a check, as most sidecars never have either.
fn near_hits(cache: &Value) -> Option<(&'static str, String)> {
    let [hits, checks] = [&cache["hits_by_tier"]["near"], &cache["near_checks"]]
        .map(|count| count.as_u64().unwrap_or_default());
    let recall = match cache["near_recall"].as_f64() {
        Some(recall) => format!("recall {recall:.4} in {checks} checks"),
        None => "none checked yet".to_owned(),
    };
    (hits + checks > 0).then(|| ("near hits", format!("{hits} ({recall})")))
}

fn names(cache: &Value) -> Vec<[String; 6]> {
    let mut rows =
        vec![["", "hits", "misses", "bypassed", "hit rate", "time saved"].map(str::to_owned)];
    for (member, kind) in [("by_method", ""), ("by_tool", "tool "), ("by_namespace", "namespace ")]
    {
        rows.extend(members(&cache[member]).map(|(name, calls)| {
            let [hits, misses, bypassed] =
                ["hits", "misses", "bypassed"].map(|outcome| calls[outcome].to_string());
            // A sidecar of an earlier release does not report it.
            let saved = cache[format!("saved_ms_{member}")][name].as_f64();
            let saved = saved.map_or("-".to_owned(), |ms| format!("{:.2} s", ms / 1e3));
            [format!("{kind}{name}"), hits, misses, bypassed, hit_rate(calls), saved]
        }));
    }
    rows
}

fn members(object: &Value) -> impl Iterator<Item = (&String, &Value)> {
    object.as_object().into_iter().flatten()
}

fn hit_rate(calls: &Value) -> String {
    let [hits, misses] = ["hits", "misses"].map(|name| calls[name].as_f64().unwrap_or_default());
    percent(hits / (hits + misses))
}

fn percent(fraction: f64) -> String {
    if fraction.is_finite() { format!("{:.1}%", fraction * 100.0) } else { "-".to_owned() }
}
