//! Sends the calls of a trace to one URL, as fast as they are answered.

use std::{collections::HashMap, time::Duration};

use futures_util::future::try_join_all;
use http::{HeaderMap, HeaderValue, Method, StatusCode, Uri, header};

use super::trace::Step;
use crate::{
    BoxError,
    cache::{Clock, Credential, Key},
    json::Object,
    jsonrpc::Payload,
    policy::cstp::{Plan, Policy, reply::is_answer},
    upstream::{Outgoing, RetryPolicy, Upstream, headers},
};

pub struct Player<'a> {
    pub client: &'a Upstream,
    pub policy: &'a Policy,
    /// The `Authorization` header of each agent that has a token, by the agent's name.
    pub tokens: &'a HashMap<String, HeaderValue>,
}

/// What happened in one call.
pub struct CallRecord {
    pub took: Duration,
    pub failed: bool,
    /// Set if the call is a cacheable read.
    pub read: Option<ReadRecord>,
    /// If the call records a decision, the id that it got.
    recorded: Option<String>,
}

/// Hashes of a read's question and answer, by which repeats are found.
#[derive(Clone, Copy)]
pub struct ReadRecord {
    pub question: Key,
    /// It is `None` if the read failed. A "not found" is an answer, as the cache stores it too.
    pub answer: Option<Key>,
}

impl Player<'_> {
    pub fn is_write(&self, step: &Step) -> bool {
        matches!(
            self.policy.classify(step.body(&[]).as_bytes(), &caller(step)).plan,
            Plan::Write(_)
        )
    }

    /// Sends every step. Instead of waiting for each step's time, it moves `clock`, the sidecar's
    /// manual clock, to that time. So entries age as they would have in the original run.
    pub async fn play(
        &self,
        steps: &[Step],
        base_url: &str,
        clock: &Clock,
        mut progress: impl FnMut(usize),
    ) -> Result<Vec<CallRecord>, BoxError> {
        let uri: Uri = format!("{base_url}/cstp").parse()?;
        let (mut played, mut recorded, mut now) = (Vec::new(), Vec::new(), Duration::ZERO);
        let together = steps.chunk_by(|a, b| a.at.is_some() && a.at == b.at);
        for batch in together.flat_map(|batch| batch.chunks(MAX_AT_ONCE)) {
            let started = Clock::default().now();
            let due = batch[0].time().unwrap_or(now).max(now);
            clock.advance(due - now);
            now = due;
            let calls =
                try_join_all(batch.iter().map(|step| self.call(step, &uri, &recorded))).await?;
            // If the step has no time, move the clock by as long as the call really took.
            if batch[0].at.is_none() {
                let took = Clock::default().now().since(started);
                clock.advance(took);
                now += took;
            }
            recorded.extend(calls.iter().filter_map(|call| call.recorded.clone()));
            played.extend(calls);
            progress(played.len());
        }
        Ok(played)
    }

    async fn call(
        &self,
        step: &Step,
        uri: &Uri,
        recorded: &[String],
    ) -> Result<CallRecord, BoxError> {
        let token =
            self.tokens.get(&step.agent).map(|token| (header::AUTHORIZATION, token.clone()));
        let headers = headers::forwarded(&token.into_iter().collect::<HeaderMap>());
        let call = Outgoing {
            method: Method::POST,
            uri: uri.clone(),
            headers,
            body: step.body(recorded).into(),
            circuit: None,
        };
        let started = Clock::default().now();
        let response = self.client.send(&call, RetryPolicy::Never, self.client.deadline()).await?;
        let took = Clock::default().now().since(started);
        if response.status() == StatusCode::UNAUTHORIZED {
            return Err(format!(
                "the backend refuses the token of agent {:?}; set CSTP_TOKEN",
                step.agent
            )
            .into());
        }

        let payload = response.body().whole().and_then(|body| Payload::parse(body));
        let result = match payload {
            Some(Payload::Result(result)) => result.object(),
            _ => None,
        };
        let (mut read, mut recorded) = (None, None);
        match self.policy.classify(&call.body, &caller(step)).plan {
            Plan::Read(question) => {
                read = Some(ReadRecord {
                    question: question.read.key,
                    answer: payload.is_some_and(is_answer).then(|| digest(result.as_ref())),
                });
            }
            // A record that failed gets an empty id. Leaving it out would shift the positions by
            // which later steps, with ids such as "$3", refer to recorded decisions.
            Plan::Write(write) if write.records.is_some() => {
                let id = result
                    .as_ref()
                    .and_then(|result| result.first_truthy(&["id", "decisionId"])?.string());
                recorded = Some(id.unwrap_or_default().into_owned());
            }
            _ => {}
        }
        Ok(CallRecord { took, failed: result.is_none(), read, recorded })
    }
}

/// The most calls that are sent together. Without a limit, a trace that gives all its calls the
/// same time would overflow the queue for the backend.
const MAX_AT_ONCE: usize = 32;

fn caller(step: &Step) -> Credential {
    Credential::new("trace", step.agent.as_bytes())
}

/// Hashes a result without the members whose names start with "query". Those hold timings and the
/// caller's own wording, which differ between answers that are otherwise the same.
fn digest(result: Option<&Object>) -> Key {
    let members =
        result.into_iter().flat_map(Object::iter).filter(|(name, _)| !name.starts_with("query"));
    Key::of(&members.map(|(_, value)| value.raw().as_bytes()).collect::<Vec<_>>())
}
