//! `cstp-cache tune`: measures semantic matching on labelled pairs, and recommends a level and threshold.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use super::{CommandResult, terminal};
use crate::config::{self, GuardLevel, Settings};
use crate::semantic::embedder::Embedder;
use crate::semantic::guard::Guard;
use crate::semantic::pairs::{self, Pair};
use crate::semantic::tune::{self, Counts, Judge, LabelledJudgement, Score};

/// With fewer pairs labelled different than this, the recommendation is called rough. Even if none
/// of 100 such pairs hits, the true rate of wrong hits may be 3% (at 95% confidence).
const ENOUGH_DIFFERENT: usize = 100;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// A TSV, CSV or JSON Lines file with the columns `text_a`, `text_b` and `label`. The label is 1
    /// if the two texts ask the same question, and 0 if they do not
    pairs: PathBuf,
    /// The percentage of the pairs labelled 0 that the recommended settings may wrongly match
    #[arg(long, value_name = "PERCENT", default_value = "1", value_parser = percent)]
    max_wrong: f64,
    /// List each pair that the current settings get wrong, with the reason
    #[arg(long)]
    mistakes: bool,
}

fn percent(text: &str) -> Result<f64, &'static str> {
    let value = text.trim().trim_end_matches('%').parse().ok();
    value.filter(|value| (0.0..=100.0).contains(value)).ok_or("expected a number from 0 to 100")
}

pub fn run(args: Args, settings: &Settings) -> CommandResult {
    let (text, guessed) = config::read_spreadsheet(&args.pairs)?;
    if let Some(encoding) = guessed {
        let path = args.pairs.display();
        eprintln!(
            "{path} is not UTF-8, so it is read as {encoding}; if that is wrong, save it as UTF-8"
        );
    }
    let pairs =
        pairs::parse(&text).map_err(|error| format!("{}: {error}", args.pairs.display()))?;
    let guard = Guard::new(&settings.synonyms)?;
    let mut judge = Judge::new(guard, Embedder::load(&settings.model_dir)?);
    let mut judged = Vec::with_capacity(pairs.len());
    let mut progress = terminal::progress("Scored", pairs.len(), "pairs");
    for pair in &pairs {
        let judgement = judge.judge([&pair.a, &pair.b], false)?;
        judged.push(LabelledJudgement { same: pair.same, judgement });
        progress(judged.len());
    }
    drop(progress);

    let (level, current) = (settings.guard, settings.sim_threshold);
    let total = Counts::of(pairs.iter().map(|pair| pair.same));
    let scores = tune::scores(&judged, current);
    let out = &mut io::stdout().lock();
    if args.mistakes {
        write_mistakes(out, &pairs, &judged, level, current)?;
    }
    write_table(out, &scores, total, current)?;
    write_recommendation(out, &scores, total, level, args.max_wrong)?;
    Ok(ExitCode::SUCCESS)
}

fn write_mistakes(
    out: &mut impl Write,
    pairs: &[Pair],
    judged: &[LabelledJudgement],
    level: GuardLevel,
    threshold: f32,
) -> io::Result<()> {
    for (pair, LabelledJudgement { same, judgement }) in pairs.iter().zip(judged) {
        if judgement.is_hit(level, threshold) != *same {
            let kind = if *same { "missed" } else { "wrong hit" };
            writeln!(out, "line {}: {kind}: {}", pair.line, judgement.reason(level, threshold))?;
            writeln!(out, "  {:?}\n  {:?}\n", pair.a, pair.b)?;
        }
    }
    Ok(())
}

fn write_table(
    out: &mut impl Write,
    scores: &[[Score; 3]],
    total: Counts,
    current: f32,
) -> io::Result<()> {
    let Counts { same, different } = total;
    writeln!(out, "{} pairs: {same} labelled the same, {different} different\n", same + different)?;
    let levels = GuardLevel::ALL.map(|level| format!("  {:>27}", format!("guard {level}")));
    writeln!(out, "{:9}{}", "", levels.concat())?;
    writeln!(out, "threshold{}", format!("  {:>13} {:>13}", "recall", "wrong hits").repeat(3))?;
    for row in scores {
        let threshold = row[0].threshold;
        write!(out, "{threshold:<9.*}", decimals(threshold))?;
        for Score { hits, .. } in row {
            let (recall, wrong) = (fraction(hits.same, same), fraction(hits.different, different));
            write!(out, "  {recall:>13} {wrong:>13}")?;
        }
        writeln!(out, "{}", if threshold == current { "  <- current" } else { "" })?;
    }
    writeln!(out)
}

fn write_recommendation(
    out: &mut impl Write,
    scores: &[[Score; 3]],
    total: Counts,
    current: GuardLevel,
    max_wrong: f64,
) -> io::Result<()> {
    if total.same == 0 || total.different == 0 {
        return writeln!(out, "No recommendation: that takes pairs of both labels.");
    }
    let allowed = (total.different as f64 * max_wrong / 100.0) as usize;
    let is_rough = total.different < ENOUGH_DIFFERENT;
    // A few pairs cannot show that a looser guard level than the current one is safe.
    let loosest = if is_rough { current } else { GuardLevel::Off };
    match tune::recommend(scores, allowed, loosest) {
        Some(score) => writeln!(
            out,
            "Recommended: CSTP_QUERY_CACHE_SIM_THRESHOLD={} CSTP_QUERY_CACHE_GUARD={}, the best recall with at most {max_wrong}% wrong hits.",
            score.threshold, score.level
        )?,
        None => writeln!(
            out,
            "Recommended: leave semantic matching off. No threshold gives right hits with at most {max_wrong}% wrong ones."
        )?,
    }
    if is_rough {
        writeln!(
            out,
            "This is rough: it takes {ENOUGH_DIFFERENT} or more pairs labelled different to measure rare wrong hits, and to recommend a looser guard level."
        )?;
    }
    Ok(())
}

/// How many decimal places show a threshold in full. It is at least two, so that columns line up.
fn decimals(threshold: f32) -> usize {
    threshold.to_string().len().saturating_sub(2).max(2)
}

fn fraction(count: usize, total: usize) -> String {
    if total == 0 {
        "-".to_owned()
    } else {
        format!("{:.1}% ({count})", 100.0 * count as f64 / total as f64)
    }
}
