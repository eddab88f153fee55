//! Statistics, and the table that they are printed in.

use std::fmt::Display;

pub const ROUNDS: usize = 15;

/// The samples of one measure, a list for each round.
#[derive(Default)]
pub struct Rounds(Vec<Vec<f64>>);

impl Rounds {
    pub fn push(&mut self, samples: Vec<f64>) {
        self.0.push(samples);
    }

    /// The median, over the rounds, of each round's percentile.
    pub fn p(&self, percent: usize) -> f64 {
        percentile(self.0.iter().map(|round| percentile(round.clone(), percent)).collect(), 50)
    }

    /// The geometric mean, over the rounds, of each round's median.
    fn typical(&self) -> f64 {
        let logs = self.0.iter().map(|round| percentile(round.clone(), 50).ln());
        (logs.sum::<f64>() / self.0.len() as f64).exp()
    }
}

pub fn percentile(mut samples: Vec<f64>, percent: usize) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() * percent / 100]
}

pub fn heading() {
    println!("| Measure | cstp-cache | Compared with | Ratio |\n|---|---|---|---|");
}

pub fn row(measure: &str, ours: impl Display) {
    println!("| {measure} | {ours} | | |");
}

pub fn versus(measure: &str, ours: f64, (peer, theirs): (&str, f64), show: fn(f64) -> String) {
    println!("| {measure} | {} | {peer}: {} | {:.2} |", show(ours), show(theirs), ours / theirs);
}

/// For rivals that took turns. The ratio of two geometric means is also the geometric mean of the
/// rounds' own ratios, so a change in the machine's speed between rounds cancels out.
pub fn paired(
    measure: &str,
    ours: &Rounds,
    (peer, theirs): (&str, &Rounds),
    show: fn(f64) -> String,
) {
    versus(measure, ours.typical(), (peer, theirs.typical()), show);
}

pub fn latency(measure: &str, rounds: &Rounds) {
    row(
        &format!("{measure}, p50 / p99"),
        format!("{} / {}", time(rounds.p(50)), time(rounds.p(99))),
    );
}

pub fn time(seconds: f64) -> String {
    if seconds < 1e-3 {
        format!("{:.0} µs", seconds * 1e6)
    } else {
        format!("{:.2} ms", seconds * 1e3)
    }
}

pub fn count(count: f64) -> String {
    format!("{count:.0}")
}
