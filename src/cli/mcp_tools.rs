//! `cstp-cache mcp-tools`: lists a server's tools, with how each is treated and why.

use std::{ffi::OsString, io, process::ExitCode, sync::Arc};

use http::{HeaderMap, HeaderName, HeaderValue};

use super::{CommandResult, mcp_client::Client, terminal};
use crate::{
    BoxError,
    config::Settings,
    json::Object,
    policy::{
        cstp::Categories,
        mcp::{Policy, Topic, Treatment, paths::Local},
    },
    sidecar::mcp::{self, files::Files},
    stats::Bypass,
    upstream::mcp::Endpoint,
};

/// Without a limit, a server that always names a next page of tools would be asked for ever.
const MAX_PAGES: usize = 100;

#[derive(clap::Args)]
pub struct Args {
    /// A header to send to an HTTP server, such as `"Authorization: Bearer TOKEN"`. Give the flag
    /// once for each header
    #[arg(short = 'H', long = "header", value_name = "NAME: VALUE", conflicts_with = "command")]
    headers: Vec<String>,
    /// The command that starts a local MCP server, with its arguments. Without one, the HTTP server
    /// at `--mcp-upstream` is asked, or else `/mcp` on `--upstream`
    #[arg(value_name = "COMMAND", last = true)]
    command: Vec<OsString>,
}

pub async fn run(args: Args, settings: &Settings) -> CommandResult {
    let local = match args.command.as_slice() {
        [] => Local::at(&Endpoint::new(settings)?.uri),
        command => Some(Local::child(command)),
    };
    let policy =
        Policy::new(Arc::new(settings.clone()), mcp::rules(settings)?, false).located(local);
    let mut client = match args.command.as_slice() {
        [] => Client::http(settings, headers(&args.headers)?)?,
        command => Client::stdio(settings, command)?,
    };
    let tools = list(&mut client, &policy).await;
    client.close().await;
    let tools = tools?;

    let mut rows = vec![["TOOL", "POLICY", "WHY"].map(str::to_owned)];
    let files = Files::new(settings);
    for tool in &tools {
        rows.push(row(tool, &policy, &files).await);
    }
    terminal::table(&mut io::stdout().lock(), &rows, usize::MAX)?;
    for rule in policy.rules.iter() {
        let applies =
            |tool: &String| policy.rules.find(tool).is_some_and(|r| r.number == rule.number);
        if !tools.iter().any(applies) {
            eprintln!("warning: rule {} applies to none of these tools", rule.number);
        }
    }
    Ok(ExitCode::SUCCESS)
}

/// A tool's name, how its calls are treated, and why.
async fn row(tool: &str, policy: &Policy, files: &Files) -> [String; 3] {
    let verdict = policy.verdict(tool);
    let (mut treatment, mut why) = (verdict.treatment.to_string(), verdict.why());
    // A local server's tool may read a folder, whose changes the sidecar cannot see. Its calls are
    // then cached only if they name files, and only if the tool reads nothing but those files.
    if let (Treatment::Cached(_), Some(own)) =
        (&verdict.treatment, policy.own_dependencies(&verdict))
        && let Err(bypass) = files.state(&own).await
    {
        if bypass == Bypass::UncheckedFile {
            treatment = Treatment::Live.to_string();
            why += "; the server's files cannot be checked";
        } else if own.reach.beyond_files {
            treatment = Treatment::Live.to_string();
            why += "; it may read a local folder";
        } else {
            treatment += ", if given files";
            why += "; checked against them";
        }
    }
    [tool.to_owned(), treatment, why]
}

/// Returns the tools' names. `policy` is shown the server's replies, as it is when a real client
/// lists the tools, because its verdicts depend on what the server says of itself and of each tool.
async fn list(client: &mut Client, policy: &Policy) -> Result<Vec<String>, BoxError> {
    let learn = |topic, result: &Object| drop(policy.learn(&topic, result, &Categories::default()));
    let greeting = client.connect().await?;
    learn(Topic::Handshake, &Object::parse(greeting.as_bytes()).unwrap_or_default());

    let (mut names, mut params) = (Vec::new(), serde_json::json!({}));
    for _ in 0..MAX_PAGES {
        let page = client.request("tools/list", params).await?;
        let page = Object::parse(page.as_bytes()).unwrap_or_default();
        learn(Topic::Tools, &page);
        let tools = page.array("tools").ok_or("the reply to tools/list holds no list of tools")?;
        names.extend(
            tools.iter().filter_map(|tool| Some(tool.object()?.string("name")?.into_owned())),
        );
        match page.string("nextCursor") {
            Some(cursor) => params = serde_json::json!({"cursor": cursor}),
            None => return Ok(names),
        }
    }
    Err(format!("the tool list has more than {MAX_PAGES} pages").into())
}

/// Parses the `--header` flags. An error does not quote the header, which may hold a token.
fn headers(given: &[String]) -> Result<HeaderMap, &'static str> {
    let header = |text: &String| {
        let (name, value) = text.split_once(':')?;
        Some((name.trim().parse::<HeaderName>().ok()?, value.trim().parse::<HeaderValue>().ok()?))
    };
    given.iter().map(header).collect::<Option<_>>().ok_or("--header must be \"Name: value\"")
}
