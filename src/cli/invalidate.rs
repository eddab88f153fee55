//! `cstp-cache invalidate`: drops entries of the running sidecar.

use std::{
    io::{self, Write},
    process::ExitCode,
};

use clap::{ArgGroup, builder::NonEmptyStringValueParser};

use super::{CommandResult, remote::Address};
use crate::{
    config::{Settings, Sources},
    proto::{EntryKey, InvalidateRequest, invalidate_request::Target},
};

const TARGETS: [&str; 6] = ["all", "method", "decision", "tool", "tag", "namespace"];

#[derive(Debug, clap::Args)]
#[command(group = ArgGroup::new("target").args(TARGETS))]
#[command(group = ArgGroup::new("any").args(TARGETS).arg("tenant").multiple(true).required(true))]
pub struct Args {
    /// Drop every entry
    #[arg(long)]
    all: bool,
    /// Drop the entries of one CSTP method, such as `queryDecisions`
    #[arg(long, value_name = "NAME")]
    method: Option<String>,
    /// Drop the entries that an update of this decision could change
    #[arg(long, value_name = "ID", alias = "decision-id")]
    decision: Option<String>,
    /// Drop the entries of one MCP tool
    #[arg(long, value_name = "NAME")]
    tool: Option<String>,
    /// Drop the look-aside entries that were stored with this tag
    #[arg(long)]
    tag: Option<String>,
    /// Drop the look-aside entries of one namespace
    #[arg(long, value_name = "NAME")]
    namespace: Option<String>,
    /// With `--namespace`: drop only the entry that was stored for these parameters
    #[arg(long, value_name = "JSON", requires = "namespace")]
    #[arg(conflicts_with_all = ["all", "method", "decision", "tool", "tag"])]
    key: Option<String>,
    /// With `--key`: the text that the entry was stored for, if it had one
    #[arg(long, requires = "key")]
    #[arg(conflicts_with_all = ["all", "method", "decision", "tool", "tag"])]
    text: Option<String>,
    /// Drop the look-aside entries of a tenant, such as `acme`, and of those below it, such as
    /// `acme/eu`. With another flag, drop only the entries that match both
    // The sidecar takes an empty tenant for every tenant. It is refused here, so that
    // `--tenant "$UNSET"` does not drop them all.
    #[arg(long, value_name = "PATH", value_parser = NonEmptyStringValueParser::new())]
    #[arg(conflicts_with_all = ["all", "tool"])]
    tenant: Option<String>,
    #[command(flatten)]
    address: Address,
}

pub async fn run(args: Args, sources: &Sources, settings: &Settings) -> CommandResult {
    let in_namespace = args.namespace.map(|namespace| match args.key {
        Some(params) => {
            Target::Key(EntryKey { namespace, params_json: params.into(), text: args.text })
        }
        None => Target::Namespace(namespace),
    });
    let target = (args.all.then_some(Target::All(true)))
        .or(args.method.map(Target::Method))
        .or(args.decision.map(Target::DecisionId))
        .or(args.tool.map(Target::Tool))
        .or(args.tag.map(Target::Tag))
        .or(in_namespace);
    let request = InvalidateRequest { target, tenant: args.tenant.unwrap_or_default() };

    let remote = args.address.connect(sources, settings).await?;
    let answer = remote.admin(request, async |cache, request| cache.invalidate(request).await);
    match answer.await?.dropped {
        1 => writeln!(io::stdout(), "Dropped 1 entry.")?,
        dropped => writeln!(io::stdout(), "Dropped {dropped} entries.")?,
    }
    Ok(ExitCode::SUCCESS)
}
