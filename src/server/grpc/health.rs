//! The standard gRPC health service. It reports the same readiness as `/readyz`.

use std::{sync::Arc, time::Duration};

use futures_util::{
    StreamExt,
    stream::{self, BoxStream},
};
use tokio_util::sync::CancellationToken;
use tonic::{Request, Response, Status};
use tonic_health::pb::{
    HealthCheckRequest, HealthCheckResponse, health_check_response::ServingStatus, health_server,
};

use crate::{
    proto::{cache_server, decisions_server, vectors_server},
    sidecar::Sidecar,
};

const WATCH_INTERVAL: Duration = Duration::from_millis(250);

#[derive(Clone)]
pub struct Health {
    sidecar: Arc<Sidecar>,
    stop: CancellationToken,
}

impl Health {
    pub fn new(sidecar: Arc<Sidecar>, stop: CancellationToken) -> Self {
        Self { sidecar, stop }
    }

    fn status(&self, service: &str) -> ServingStatus {
        match service {
            ""
            | decisions_server::SERVICE_NAME
            | cache_server::SERVICE_NAME
            | vectors_server::SERVICE_NAME => {
                let serving = self.sidecar.is_ready() && !self.stop.is_cancelled();
                if serving { ServingStatus::Serving } else { ServingStatus::NotServing }
            }
            _ => ServingStatus::ServiceUnknown,
        }
    }

    /// Waits for a status that differs from `last`. At shutdown it returns `None`, which ends the
    /// watch, because an open stream would delay the exit.
    async fn change(&self, service: &str, last: Option<ServingStatus>) -> Option<ServingStatus> {
        loop {
            let stopped = self.stop.is_cancelled();
            match self.status(service) {
                status if Some(status) != last => return Some(status),
                _ if stopped => return None,
                _ => self.stop.run_until_cancelled(tokio::time::sleep(WATCH_INTERVAL)).await,
            };
        }
    }
}

#[tonic::async_trait]
impl health_server::Health for Health {
    type WatchStream = BoxStream<'static, Result<HealthCheckResponse, Status>>;

    async fn check(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<HealthCheckResponse>, Status> {
        match self.status(&request.get_ref().service) {
            ServingStatus::ServiceUnknown => Err(Status::not_found("no such service")),
            status => Ok(Response::new(HealthCheckResponse { status: status.into() })),
        }
    }

    async fn watch(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<Self::WatchStream>, Status> {
        let start = (self.clone(), request.into_inner().service, None);
        let changes = stream::unfold(start, async |(health, service, last)| {
            let status = health.change(&service, last).await?;
            Some((
                Ok(HealthCheckResponse { status: status.into() }),
                (health, service, Some(status)),
            ))
        });
        Ok(Response::new(changes.boxed()))
    }
}
