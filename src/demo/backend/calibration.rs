//! `getCalibration`: how stated confidence compares with outcomes.

use std::time::{Duration, SystemTime};

use serde_json::{Value, json};

use super::params::{Answer, Params, clip, round};
use super::store::{Caller, Decision, Store};
use super::time::{now, timestamp};

pub fn get_calibration(store: &mut Store, _: &Caller, params: &Value) -> Answer {
    let filters = params.object("filters")?;
    let window = [("30d", 30), ("60d", 60), ("90d", 90)]
        .into_iter()
        .find(|(name, _)| params["window"] == *name);
    let days_ago =
        |days: u64| clip(&timestamp(SystemTime::now() - Duration::from_secs(days * 86_400)), 10);
    let (from, to) = match window {
        Some((_, days)) => (days_ago(days), days_ago(0)),
        None => (filters.text(&["since"])?.to_owned(), filters.text(&["until"])?.to_owned()),
    };
    let mut chosen = select(store, filters);
    chosen.retain(|decision| decision.within(&from, &to));

    let mut overall = summary(&chosen, filters.limit(&["minDecisions"], 5, i64::MAX)?);
    let advice = match overall["interpretation"].as_str() {
        Some(verdict) => {
            json!({"type": "calibration", "message": format!("Verdict: {verdict}"), "severity": "info"})
        }
        None => {
            json!({"type": "insufficient_data", "message": "Review more decisions first", "severity": "info"})
        }
    };
    if let Some((name, _)) = window.filter(|_| overall.is_object()) {
        overall["window"] = json!(name);
        overall["periodStart"] = json!(from);
        overall["periodEnd"] = json!(to);
    }
    let mut result = json!({
        "overall": overall, "byConfidenceBucket": buckets(&chosen), "recommendations": [advice], "queryTime": now(),
    });
    if !chosen.is_empty() {
        result["confidenceStats"] = confidence_stats(&chosen);
    }
    Ok(result)
}

pub fn select<'a>(store: &'a Store, filters: &Value) -> Vec<&'a Decision> {
    let names = ["agent", "category", "stakes", "project", "feature"];
    store.decisions.iter().filter(|decision| decision.matches(filters, &names)).collect()
}

/// Accuracy and Brier score, or null when fewer than `minimum` are reviewed.
pub fn summary(decisions: &[&Decision], minimum: usize) -> Value {
    let reviewed: Vec<_> =
        decisions.iter().filter_map(|d| Some((d.confidence(), d.score()?))).collect();
    if reviewed.len() < minimum.max(1) {
        return Value::Null;
    }
    let accuracy = mean(reviewed.iter().map(|(_, score)| *score));
    let gap = accuracy - mean(reviewed.iter().map(|(confidence, _)| *confidence));
    let brier = mean(reviewed.iter().map(|(confidence, score)| (confidence - score).powi(2)));
    json!({
        "brierScore": round(brier, 3), "accuracy": round(accuracy, 3), "totalDecisions": decisions.len(),
        "reviewedDecisions": reviewed.len(), "calibrationGap": round(gap, 3), "interpretation": verdict(gap),
    })
}

fn verdict(gap: f64) -> &'static str {
    match (gap.abs(), gap < 0.0) {
        (..0.05, _) => "well_calibrated",
        (..0.1, true) => "slightly_overconfident",
        (..0.1, false) => "slightly_underconfident",
        (_, true) => "overconfident",
        (_, false) => "underconfident",
    }
}

fn buckets(decisions: &[&Decision]) -> Vec<Value> {
    let bucket = |(low, high): (f64, f64)| {
        let inside = decisions.iter().filter(|decision| between(decision.confidence(), low, high));
        let scores: Vec<_> = inside.filter_map(|decision| decision.score()).collect();
        let (rate, expected) = (mean(scores.iter().copied()), (low + high) / 2.0);
        (scores.len() >= 3).then(|| {
            json!({
                "bucket": format!("{low:.1}-{high:.1}"), "decisions": scores.len(), "successRate": round(rate, 2),
                "expectedRate": round(expected, 2), "gap": round(rate - expected, 2),
                "interpretation": verdict(rate - expected),
            })
        })
    };
    [(0.9, 1.0), (0.7, 0.9), (0.5, 0.7), (0.0, 0.5)].into_iter().filter_map(bucket).collect()
}

fn confidence_stats(decisions: &[&Decision]) -> Value {
    let values = || decisions.iter().map(|decision| decision.confidence());
    let average = mean(values());
    let counts = (5..10).map(|tenth| {
        let (low, high) = (f64::from(tenth) / 10.0, f64::from(tenth + 1) / 10.0);
        (format!("{low:.1}-{high:.1}"), values().filter(|value| between(*value, low, high)).count())
    });
    json!({
        "mean": round(average, 3), "stdDev": round(mean(values().map(|value| (value - average).powi(2))).sqrt(), 3),
        "min": values().reduce(f64::min), "max": values().reduce(f64::max),
        "count": decisions.len(), "bucketCounts": counts.collect::<Value>(),
    })
}

/// Whether a confidence is in the bucket from `low` up to `high`. Only the top bucket includes
/// `high`.
fn between(value: f64, low: f64, high: f64) -> bool {
    value >= low && (value < high || high >= 1.0)
}

fn mean(values: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = values.len().max(1);
    values.sum::<f64>() / count as f64
}
