//! The dashboard and the manual name the metrics that exist, and Prometheus accepts them.

use std::{collections::BTreeSet, fs};

use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::process::Command;

use crate::{support::World, tools::run};

const DASHBOARD: &str = include_str!("../../deploy/grafana/dashboard.json");
const MANUAL: &str = include_str!("../../docs/metrics.md");

async fn used_world() -> World {
    let world = World::start().await;
    world.alice.search("cache").await;
    world.alice.search("cache").await;
    world
}

fn metric_names(text: &str) -> BTreeSet<&str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.filter(|word| word.starts_with("cstp_cache_")).collect()
}

#[tokio::test]
async fn promtool_accepts_the_metrics_and_the_dashboards_queries() {
    let (world, folder) = (used_world().await, TempDir::new().unwrap());
    let (metrics, rules) = (folder.path().join("metrics"), folder.path().join("rules.yml"));
    fs::write(&metrics, world.alice.get("/metrics").await.text).unwrap();
    let metrics = fs::File::open(metrics).unwrap();
    run(Command::new("promtool").args(["check", "metrics"]).stdin(metrics)).await.ok();

    let dashboard = DASHBOARD.replace("$__rate_interval", "1m").replace("$__range", "1h");
    let dashboard: Value = serde_json::from_str(&dashboard).unwrap();
    let panels = dashboard["panels"].as_array().unwrap();
    let queries = panels.iter().flat_map(|panel| panel["targets"].as_array().unwrap());
    let queries: Vec<_> = (queries.enumerate())
        .map(|(n, query)| json!({"record": format!("query:{n}"), "expr": query["expr"]}))
        .collect();
    fs::write(&rules, json!({"groups": [{"name": "all", "rules": queries}]}).to_string()).unwrap();
    let out = run(Command::new("promtool").args(["check", "rules"]).arg(rules)).await.ok();
    assert!(out.contains(&format!("{} rules found", queries.len())), "{out}");
}

#[tokio::test]
async fn the_dashboard_names_only_metrics_that_exist() {
    let exposed = used_world().await.alice.get("/metrics").await.text;
    let (used, exposed) = (metric_names(DASHBOARD), metric_names(&exposed));
    assert!(used.len() > 10);
    assert_eq!(&used - &exposed, BTreeSet::new());
}

#[tokio::test]
async fn the_manual_names_every_metric_and_no_other() {
    let world = used_world().await;
    let exposed = world.alice.get("/metrics").await.text;
    let (named, mut exposed) = (metric_names(MANUAL), metric_names(&exposed));
    // Only with those stores set.
    exposed.extend(["cstp_cache_redis_up", "cstp_cache_persisting"]);
    assert_eq!(&named ^ &exposed, BTreeSet::new(), "docs/metrics.md is out of date");

    let json = world.alice.call("getMetrics", "{}").await.result();
    for member in json["cache"].as_object().unwrap().keys() {
        let is_named = [format!("`{member}`"), format!("`{member}.")];
        assert!(
            is_named.iter().any(|name| MANUAL.contains(name)),
            "docs/metrics.md lacks {member}"
        );
    }
}
