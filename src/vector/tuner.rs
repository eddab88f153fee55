//! Learns which near answers may be served, so that they have the recall that the caller asks for.
//!
//! Every miss shows, at no cost, how a near answer of some risk would have done. That is a sample.
//! The threshold is the greatest risk for which the samples at or under it lost few enough rows,
//! with a margin for chance. With no samples there is no threshold, and so no near hit.
//!
//! The riskiest samples under the threshold must also have done fairly well by themselves. Otherwise
//! many perfect answers on one topic would pay for serving quite wrong ones on a new topic.
//!
//! Answers under the threshold are served, so they would give no more samples, and a change in the
//! data would go unseen. A small share of them is therefore sent to the index as checks. If the
//! checks lose more rows than chance explains, the samples are out of date, and learning restarts.

use super::near::Comparison;

/// Only the latest samples count.
const MAX_SAMPLES: usize = 2048;
/// The margin for chance, in standard deviations of the samples' total loss.
const MARGIN: f64 = 2.0;
/// The samples are taken to have lost this much more, so that a few perfect ones prove nothing.
/// With it, a recall of 0.99 takes at least 30 samples, and 0.999 takes 300.
const ASSUMED_LOSS: f64 = 0.3;

/// The share of answers under the threshold that are checked.
const CHECK_RATE: f64 = 0.04;
/// The same, while the latest checks have lost more than the recall allows.
const SHORTFALL_CHECK_RATE: f64 = 0.2;
/// A check stands for the hits that were not checked, so it counts as several samples. It counts
/// for fewer than it stands for, which errs towards a low threshold and keeps the threshold steady.
const CHECK_WEIGHT: f64 = 10.0;

/// A miss costs the index more than the caller's own search would. Credit keeps account of whether
/// that pays: a miss takes one, and a hit adds some. Below zero, callers are told to skip the cache.
const FIRST_CREDIT: i32 = 32;
const MAX_CREDIT: i32 = 256;
const MIN_CREDIT: i32 = -25;
const HIT_CREDIT: i32 = 8;
/// For a miss whose near answer was good enough, as that promises hits once there are more samples.
const PROMISE_CREDIT: i32 = 5;
const SKIPS_PER_CREDIT: u32 = 4;

/// The evidence for the searches of one collection, filter and number of rows.
pub struct Tuner {
    /// In order of risk.
    samples: Vec<Sample>,
    next_serial: u32,
    /// What the latest checks have lost beyond their allowance. It is never negative, so a long
    /// run of good checks cannot hide a run of bad ones.
    shortfall: f64,
    credit: i32,
    rng: fastrand::Rng,
}

struct Sample {
    risk: f32,
    /// The share of the index's rows that the near answer lacked.
    loss: f32,
    is_check: bool,
    serial: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision {
    Serve,
    /// The answer could be served, but is picked to be compared with the index's.
    Check,
    TooRisky,
}

impl Default for Tuner {
    fn default() -> Self {
        // A fixed seed makes a run repeatable. The draws need only be unrelated to the searches.
        let rng = fastrand::Rng::with_seed(0);
        Self { samples: Vec::new(), next_serial: 0, shortfall: 0.0, credit: FIRST_CREDIT, rng }
    }
}

impl Tuner {
    pub fn allows(&self, risk: f64, recall: f64) -> bool {
        self.threshold(recall).is_some_and(|threshold| risk as f32 <= threshold)
    }

    pub fn decide(&mut self, risk: f64, recall: f64) -> Decision {
        let rate = if self.shortfall > 0.0 { SHORTFALL_CHECK_RATE } else { CHECK_RATE };
        match self.allows(risk, recall) {
            true if self.rng.f64() < rate => Decision::Check,
            true => Decision::Serve,
            false => Decision::TooRisky,
        }
    }

    /// Learns from an answer that was not served, and was compared with the index's.
    pub fn learn(&mut self, risk: f64, decision: Decision, found: Comparison, recall: f64) {
        let rows = found.rows.max(1) as f64;
        let (loss, allowance) = (found.missing as f64 / rows, 1.0 - recall);
        let is_check = decision == Decision::Check;
        if is_check {
            self.shortfall = (self.shortfall + loss - allowance).max(0.0);
            // One lost row is never enough, nor what a few checks may lose at a low recall.
            if self.shortfall > (1.5 / rows).max(0.35) + 5.0 * allowance {
                self.samples.clear();
                self.shortfall = 0.0;
            }
        }
        // If this many samples have not brought hits, more of them will not either.
        if loss <= allowance && self.samples.len() < MAX_SAMPLES / 2 {
            self.add_credit(PROMISE_CREDIT);
        }

        let (risk, serial) = (risk as f32, self.next_serial);
        self.next_serial = serial.wrapping_add(1);
        self.samples.retain(|old| (serial.wrapping_sub(old.serial) as usize) < MAX_SAMPLES);
        let at = self.samples.partition_point(|sample| sample.risk <= risk);
        self.samples.insert(at, Sample { risk, loss: loss as f32, is_check, serial });
    }

    /// Counts a hit of any kind.
    pub fn note_hit(&mut self) {
        self.add_credit(HIT_CREDIT);
    }

    pub fn note_miss(&mut self) {
        self.credit = (self.credit - 1).max(MIN_CREDIT);
    }

    /// How many searches the caller had better send straight to the index before its next lookup.
    pub fn skip(&self) -> u32 {
        self.credit.min(0).unsigned_abs() * SKIPS_PER_CREDIT
    }

    /// Good news also halves a debt, as lookups are rare by then and recovery would take long.
    fn add_credit(&mut self, amount: i32) {
        self.credit = (self.credit.max(self.credit / 2) + amount).min(MAX_CREDIT);
    }

    fn threshold(&self, recall: f64) -> Option<f32> {
        let (mut weights, mut losses, mut squares, mut threshold) = (0.0, 0.0, 0.0, None);
        let allowance = 1.0 - recall;
        // The riskiest samples may lose more than the average: a tenth of their rows at a recall of
        // 0.99. `excess` is the most by which any run of samples that ends here has lost more.
        let (riskiest_allowance, mut excess) = (allowance.sqrt(), 0.0_f64);
        // A threshold lets in all the samples of one risk or none, so they are added together.
        for equals in self.samples.chunk_by(|a, b| a.risk == b.risk) {
            for sample in equals {
                let weight = if sample.is_check { CHECK_WEIGHT } else { 1.0 };
                let loss = weight * f64::from(sample.loss);
                weights += weight;
                losses += loss;
                squares += loss * loss;
                excess += f64::from(sample.loss) - riskiest_allowance;
            }
            excess = excess.max(0.0);
            let likely_losses = losses + MARGIN * f64::sqrt(squares) + ASSUMED_LOSS;
            if likely_losses <= allowance * weights && excess == 0.0 {
                threshold = Some(equals[0].risk);
            }
        }
        threshold
    }
}
