//! Look-aside, tenants and the write hooks, over real sockets.

mod hooks;
mod keys;
mod leases;
mod meaning;
#[path = "../support/mod.rs"]
mod support;
mod vectors;
mod writes;

use cstp_cache::internal::proto::{
    InvalidateRequest, LookupRequest, LookupResponse, NotifyWriteRequest, Outcome, ReleaseRequest,
    StoreRequest, StoreResponse, cache_client::CacheClient, invalidate_request::Target,
    lookup_response::Result as Found, store_request::Result as Product,
};
use support::{World, soon};
use tokio::task::JoinHandle;
use tonic::{Code, Status, transport::Channel};

/// A caller that does its own work.
#[derive(Clone)]
struct Caller(CacheClient<Channel>);

async fn start(changes: &[(&str, &str)]) -> (World, Caller) {
    let world = World::with(changes).await;
    let caller = Caller(world.alice.cache());
    (world, caller)
}

fn ask(namespace: &str, params: impl ToString) -> LookupRequest {
    let params_json = params.to_string().into();
    LookupRequest { namespace: namespace.into(), params_json, ..Default::default() }
}

fn of_tenant(tenant: &str, request: &LookupRequest) -> LookupRequest {
    LookupRequest { tenant: tenant.into(), ..request.clone() }
}

fn worded(text: &str, request: &LookupRequest) -> LookupRequest {
    LookupRequest { text: Some(text.into()), ..request.clone() }
}

fn value(lease: &str, value: &str) -> StoreRequest {
    let result = Some(Product::Value(value.to_owned().into()));
    StoreRequest { lease: lease.into(), result, ..Default::default() }
}

fn negative(lease: &str, reason: &str) -> StoreRequest {
    StoreRequest { result: Some(Product::Negative(reason.into())), ..value(lease, "") }
}

fn found(value: &str) -> Option<Found> {
    Some(Found::Value(value.to_owned().into()))
}

fn outcome(response: &LookupResponse) -> Outcome {
    response.cache.as_ref().unwrap().outcome()
}

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(result: Result<T, Status>, code: Code, cause: &str) {
    let status = result.unwrap_err();
    assert!(status.code() == code && status.message().contains(cause), "{cause}: {status:?}");
}

impl Caller {
    async fn try_lookup(&self, request: &LookupRequest) -> Result<LookupResponse, Status> {
        Ok(soon(self.0.clone().lookup(request.clone())).await?.into_inner())
    }

    async fn lookup(&self, request: &LookupRequest) -> LookupResponse {
        self.try_lookup(request).await.unwrap()
    }

    fn spawn(&self, request: &LookupRequest) -> JoinHandle<LookupResponse> {
        let (caller, request) = (self.clone(), request.clone());
        tokio::spawn(async move { caller.lookup(&request).await })
    }

    async fn lease(&self, request: &LookupRequest) -> String {
        match self.lookup(request).await.result {
            Some(Found::Lease(lease)) => lease,
            other => panic!("{request:?} got {other:?}"),
        }
    }

    async fn store(&self, request: StoreRequest) -> Result<StoreResponse, Status> {
        Ok(self.0.clone().store(request).await?.into_inner())
    }

    async fn release(&self, lease: &str) -> Result<(), Status> {
        let request = ReleaseRequest { lease: lease.into() };
        self.0.clone().release(request).await.map(drop)
    }

    /// Stores a value where there was none.
    async fn put(&self, request: &LookupRequest, content: &str) {
        let stored = self.store(value(&self.lease(request).await, content)).await.unwrap();
        assert!(stored.stored, "{stored:?}");
    }

    /// Stores a value wherever there is none, and returns the places where there was.
    async fn kept(&self, requests: &[LookupRequest]) -> Vec<usize> {
        let mut kept = Vec::new();
        for (at, request) in requests.iter().enumerate() {
            match self.lookup(request).await.result {
                Some(Found::Lease(lease)) => drop(self.store(value(&lease, "[1]")).await.unwrap()),
                Some(Found::Value(_)) => kept.push(at),
                other => panic!("{request:?} got {other:?}"),
            }
        }
        kept
    }

    async fn hits(&self, request: &LookupRequest) -> bool {
        let response = self.lookup(request).await;
        if let Some(Found::Lease(lease)) = &response.result {
            self.release(lease).await.unwrap();
        }
        response.cache.unwrap().hit
    }

    async fn invalidate(&self, target: Option<Target>, tenant: &str) -> Result<u64, Status> {
        let request = InvalidateRequest { target, tenant: tenant.into() };
        Ok(self.0.clone().invalidate(request).await?.into_inner().dropped)
    }

    async fn notify(&self, method: &str, params: impl ToString, tenant: &str) {
        let (method, tenant, params_json) =
            (method.into(), tenant.into(), params.to_string().into());
        self.0
            .clone()
            .notify_write(NotifyWriteRequest { method, params_json, tenant })
            .await
            .unwrap();
    }
}
