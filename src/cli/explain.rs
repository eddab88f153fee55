//! `cstp-cache explain`: says whether one text would be answered from the other's entry, and why.

use std::io::Write;
use std::process::ExitCode;

use super::CommandResult;
use crate::config::Settings;
use crate::semantic::embedder::Embedder;
use crate::semantic::guard::Guard;
use crate::semantic::tune::Judgement;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// A query that is in the cache
    text_a: String,
    /// A later query
    text_b: String,
}

pub fn run(args: Args, settings: &Settings) -> CommandResult {
    let guard = Guard::new(&settings.synonyms)?;
    let mut embedder = Embedder::load(&settings.model_dir)?;
    let texts = [args.text_a.as_str(), args.text_b.as_str()];
    let judgement = Judgement::of(&guard, &mut embedder, texts, true)?;
    let threshold = settings.sim_threshold;
    let shown = |similarity: Option<f32>| {
        similarity.map_or("none".to_owned(), |value| format!("{value:.4}"))
    };

    let mut out = std::io::stdout().lock();
    writeln!(out, "verdict:     {}", if judgement.is_hit(threshold) { "hit" } else { "miss" })?;
    writeln!(out, "reason:      {}", judgement.reason(threshold))?;
    writeln!(
        out,
        "similarity:  {} (threshold {threshold}; as written {})",
        shown(judgement.similarity),
        shown(judgement.plain_similarity)
    )?;
    for (name, text) in ["a", "b"].into_iter().zip(texts) {
        if let Ok(reading) = guard.read(text) {
            writeln!(out, "{name} embeds as: {:?}", reading.canonical())?;
        }
    }
    Ok(ExitCode::SUCCESS)
}
