//! `cstp-cache explain`: says whether one text would be answered from the other's entry, and why.

use std::io::Write;
use std::process::ExitCode;

use super::CommandResult;
use crate::config::{GuardLevel, Settings};
use crate::semantic::embedder::Embedder;
use crate::semantic::guard::Guard;
use crate::semantic::tune::Judge;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The text of an earlier search, whose answer would be in the cache
    text_a: String,
    /// The text of a later search
    text_b: String,
}

pub fn run(args: Args, settings: &Settings) -> CommandResult {
    let guard = Guard::new(&settings.synonyms)?;
    let mut judge = Judge::new(guard, Embedder::load(&settings.model_dir)?);
    let texts = [args.text_a.as_str(), args.text_b.as_str()];
    let judgement = judge.judge(texts, true)?;
    let (level, threshold) = (settings.guard, settings.sim_threshold);
    let word = |level| if judgement.is_hit(level, threshold) { "hit" } else { "miss" };
    let shown = |similarity: Option<f32>| {
        similarity.map_or("none".to_owned(), |value| format!("{value:.4}"))
    };

    let mut out = std::io::stdout().lock();
    writeln!(out, "verdict:     {}", word(level))?;
    writeln!(out, "reason:      {}", judgement.reason(level, threshold))?;
    writeln!(
        out,
        "similarity:  {} (threshold {threshold}; as written {})",
        shown(judgement.verdict(level, threshold).similarity),
        shown(judgement.off.similarity)
    )?;
    let levels = GuardLevel::ALL.map(|each| {
        format!("{} at {each}{}", word(each), if each == level { " (current)" } else { "" })
    });
    writeln!(out, "guard:       {}", levels.join(", "))?;
    // Only the strict verdict compares the guard's rewritten (canonical) forms of the texts. If
    // another verdict decided, printing those forms would mislead.
    let is_canonical = std::ptr::eq(judgement.verdict(level, threshold), &judgement.strict);
    for (name, text) in ["a", "b"].into_iter().zip(texts) {
        if is_canonical && let Ok(reading) = judge.guard.read(text) {
            writeln!(out, "{name} embeds as: {:?}", reading.canonical())?;
        }
    }
    Ok(ExitCode::SUCCESS)
}
