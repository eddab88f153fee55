//! Carries each protocol's calls through the engine, and on to the backend.

pub mod aside;
pub mod cstp;
pub mod mcp;
pub mod refusal;
pub mod vector;

use std::{sync::Arc, time::Duration};

use tokio::time::sleep;
use tokio_util::task::TaskTracker;

use self::cstp::trail::Trails;
use crate::{
    BoxError,
    cache::Clock,
    config::Settings,
    engine::Engine,
    policy,
    semantic::ModelState,
    stats::{Snapshot, Stats},
    upstream::Upstream,
};

/// How far the metrics of a large cache may lag.
const RECOUNT_PERIOD: Duration = Duration::from_secs(2);

/// Everything that the front doors share.
pub struct Sidecar {
    pub settings: Arc<Settings>,
    pub clock: Clock,
    pub stats: Arc<Stats>,
    pub engine: Arc<Engine>,
    pub upstream: Arc<Upstream>,
    pub cstp: policy::cstp::Policy,
    /// Backend calls that outlive their callers. A shutdown waits for them.
    pub tasks: TaskTracker,
    endpoint: http::Uri,
    leases: aside::Leases,
    vectors: vector::VectorState,
    /// `None` if the trail is off.
    trails: Option<Trails>,
}

impl Sidecar {
    pub async fn new(settings: Settings, clock: Clock) -> Result<Arc<Self>, BoxError> {
        let (settings, stats) = (Arc::new(settings), Arc::<Stats>::default());
        let engine = Engine::start(settings.clone(), clock.clone(), stats.clone()).await?;
        Ok(Arc::new(Self {
            upstream: Upstream::new(&settings, clock.clone(), stats.clone())?.into(),
            cstp: policy::cstp::Policy::new(settings.clone()),
            tasks: TaskTracker::new(),
            leases: aside::Leases::default(),
            vectors: vector::VectorState::new(&engine),
            engine,
            endpoint: format!("{}/cstp", settings.upstream).parse()?,
            trails: (settings.enabled && settings.trail).then(|| Trails::new(settings.max)),
            settings,
            clock,
            stats,
        }))
    }

    /// False while the model loads. A missing model must not keep calls away.
    pub fn is_ready(&self) -> bool {
        self.engine.model() != Some(ModelState::Loading)
    }

    pub async fn ready(&self) {
        while !self.is_ready() {
            sleep(Duration::from_millis(10)).await;
        }
    }

    pub fn snapshot(&self) -> Snapshot {
        self.stats.snapshot(self.engine.gauges(self.upstream.breaker_is_open()))
    }

    /// Frees what has expired, every half of the idle window, until it is dropped.
    pub async fn sweep_forever(&self) {
        let tidy = async {
            loop {
                sleep((self.settings.idle / 2).max(Duration::from_millis(50))).await;
                self.engine.tidy().await;
                self.sweep_vectors();
                if let Some(trails) = &self.trails {
                    trails.sweep(self.clock.now());
                }
            }
        };
        let recount = async {
            loop {
                sleep(RECOUNT_PERIOD).await;
                self.engine.sweep_if_large().await;
            }
        };
        tokio::join!(tidy, recount);
    }

    /// Waits for the work that outlives calls. Call it once no new call can start.
    pub async fn close(&self) {
        self.tasks.close();
        self.tasks.wait().await;
        self.engine.close().await;
    }

    /// Runs `work` to its end even if the caller hangs up.
    pub async fn detached<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> T {
        match self.tasks.spawn(work).await {
            Ok(output) => output,
            Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
            // The runtime is shutting down, and is about to drop this future too.
            Err(_) => std::future::pending().await,
        }
    }
}
