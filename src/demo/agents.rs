//! The demo's script: three agents call the sidecar over gRPC, and each call is printed with its
//! outcome.

use std::io::Write;

use futures_util::future::try_join_all;
use tonic::{Request, Response, Status, transport::Channel};

use super::backend::TOKENS;
use crate::{
    BoxError,
    cache::Clock,
    proto::{
        Action, CacheInfo, GetMetricsRequest, GetSessionContextRequest, PreActionOptions,
        PreActionRequest, QueryDecisionsRequest, QueryFilters, RecordDecisionRequest,
        cache_client::CacheClient, decisions_client::DecisionsClient,
    },
};

/// An agent's name and its token.
type Agent = (&'static str, &'static str);

const ALICE: Agent = TOKENS[0];
const BOB: Agent = TOKENS[1];
const CAROL: Agent = TOKENS[2];

#[derive(Clone, Copy)]
enum Work {
    Context(&'static str),
    Search(&'static str),
    SearchSecurity(&'static str),
    Check(&'static str),
    Record(&'static str),
}

use Work::{Check, Context, Record, Search, SearchSecurity};

/// A heading, and batches of calls. The calls of one batch are made at once.
type Scene = (&'static str, &'static [&'static [(Agent, Work)]]);

const SCENES: &[Scene] = &[
    (
        "Each agent starts a session. A token's first call always goes to the backend.",
        &[
            &[(ALICE, Context("ship the release"))],
            &[(BOB, Context("ship the release"))],
            &[(CAROL, Context("ship the release"))],
            &[(ALICE, Context("ship the release"))],
        ],
    ),
    (
        "Repeats are answered from memory, whoever asked first.",
        &[
            &[(ALICE, Search("deploy config change"))],
            &[(BOB, Search("Deploy  CONFIG change"))],
            &[(BOB, SearchSecurity("rotate signing keys"))],
            &[(CAROL, SearchSecurity("rotate signing keys"))],
        ],
    ),
    (
        "Equal reads in flight share one backend call.",
        &[&[
            (ALICE, Search("retry failed webhooks")),
            (BOB, Search("retry failed webhooks")),
            (CAROL, Search("retry failed webhooks")),
        ]],
    ),
    (
        "A repeated preAction reuses its search; its guardrails are checked live.",
        &[
            &[(CAROL, Check("canary the config change"))],
            &[(CAROL, Check("canary the config change"))],
        ],
    ),
    (
        "A write drops what it may change. The search filtered to another category stays.",
        &[
            &[(ALICE, Record("Deploy each config change to one region first"))],
            &[(BOB, Search("deploy config change"))],
            &[(BOB, SearchSecurity("rotate signing keys"))],
        ],
    ),
];

const SEMANTIC_SCENE: Scene = (
    "A rewording is a semantic hit. A different question is not.",
    &[
        &[(CAROL, Search("deploying config changes"))],
        &[(CAROL, Search("do not deploy config change"))],
    ],
);

/// Plays the scenes against the sidecar at `url`, and sums up from its metrics.
pub async fn play(url: String, semantic: bool, out: &mut impl Write) -> Result<(), BoxError> {
    let channel = Channel::from_shared(url)?.connect().await?;
    for (heading, batches) in SCENES.iter().chain(semantic.then_some(&SEMANTIC_SCENE)) {
        writeln!(out, "\n{heading}")?;
        for batch in *batches {
            let calls = batch.iter().map(|(agent, work)| report(channel.clone(), *agent, *work));
            for line in try_join_all(calls).await? {
                writeln!(out, "{line}")?;
            }
        }
    }
    let metrics = CacheClient::new(channel).get_metrics(GetMetricsRequest {}).await?.into_inner();
    writeln!(
        out,
        "\n{} hits and {} misses (hit rate {:.0}%), {} entries invalidated, {:.0} ms saved.",
        metrics.hits,
        metrics.misses,
        metrics.hit_rate * 100.0,
        metrics.invalidations,
        metrics.total_saved_ms,
    )?;
    Ok(())
}

/// Makes one call, and returns the line to print for it.
async fn report(channel: Channel, (name, token): Agent, work: Work) -> Result<String, Status> {
    let started = Clock::default().now();
    let (call, cache) = send(DecisionsClient::new(channel), token, work).await?;
    let (took, cache) =
        (Clock::default().now().since(started).as_secs_f64() * 1e3, cache.unwrap_or_default());
    let outcome = cache.outcome().as_str_name().trim_start_matches("OUTCOME_").to_lowercase();
    let (outcome, saved) = match cache.hit {
        true => (format!("{outcome} hit"), format!(", saved {:.0} ms", cache.saved_ms)),
        false => (outcome, String::new()),
    };
    Ok(format!("  {name:<5}  {call:<62} {outcome:<12} {took:5.1} ms{saved}"))
}

async fn send(
    mut client: DecisionsClient<Channel>,
    token: &str,
    work: Work,
) -> Result<(String, Option<CacheInfo>), Status> {
    let search = |text: &str, category: Option<&str>| QueryDecisionsRequest {
        query: text.into(),
        filters: Some(QueryFilters { category: category.map(Into::into), ..Default::default() }),
        ..Default::default()
    };
    Ok(match work {
        Context(task) => {
            let request = GetSessionContextRequest {
                task_description: Some(task.into()),
                ..Default::default()
            };
            let reply = client.get_session_context(with_token(token, request)?).await?;
            (format!("getSessionContext {task:?}"), reply.into_inner().cache)
        }
        Search(text) => {
            let reply = client.query_decisions(with_token(token, search(text, None))?).await?;
            (format!("queryDecisions {text:?}"), reply.into_inner().cache)
        }
        SearchSecurity(text) => {
            let reply =
                client.query_decisions(with_token(token, search(text, Some("security")))?).await?;
            (format!("queryDecisions {text:?} in security"), reply.into_inner().cache)
        }
        Check(text) => {
            let request = PreActionRequest {
                action: Some(Action { description: text.into(), ..Default::default() }),
                options: Some(PreActionOptions { auto_record: Some(false), ..Default::default() }),
                ..Default::default()
            };
            (
                format!("preAction {text:?}"),
                client.pre_action(with_token(token, request)?).await?.into_inner().cache,
            )
        }
        Record(text) => {
            let request = RecordDecisionRequest {
                decision: text.into(),
                category: Some("process".into()),
                ..Default::default()
            };
            let reply = client
                .record_decision(with_token(token, request)?)
                .await
                .map(Response::into_inner)?;
            (format!("recordDecision {text:?}"), reply.cache)
        }
    })
}

fn with_token<T>(token: &str, message: T) -> Result<Request<T>, Status> {
    let mut request = Request::new(message);
    let bearer =
        format!("Bearer {token}").parse().map_err(|_| Status::invalid_argument("bad token"))?;
    request.metadata_mut().insert("authorization", bearer);
    Ok(request)
}
