//! Judges pairs of texts as the cache would, and counts right and wrong hits by level and threshold.

use super::embedder::{EmbedError, Embedder, UnknownWords, cosine};
use super::guard::{Guard, Reading};
use super::search::check_pair;
use crate::config::GuardLevel;

/// The thresholds that a table shows, beside the one in use.
const THRESHOLDS: [f32; 10] = [0.80, 0.85, 0.90, 0.92, 0.94, 0.95, 0.96, 0.97, 0.98, 0.99];

/// Judges two texts at all three levels, with the guard and the model but without a cache.
pub struct Judge {
    pub guard: Guard,
    embedder: Embedder,
    unknown_words: UnknownWords,
}

/// What the three levels make of two texts.
pub struct Judgement {
    /// Its similarity is that of the two canonical forms.
    pub strict: Verdict,
    /// Its similarity is that of the texts as written, as is `off`'s. This verdict only decides at
    /// the loose level if `strict` is a miss.
    pub loose: Verdict,
    pub off: Verdict,
}

pub struct Verdict {
    pub similarity: Option<f32>,
    /// Why they match at no threshold.
    objection: Option<String>,
}

impl Judge {
    pub fn new(guard: Guard, embedder: Embedder) -> Self {
        Self { guard, unknown_words: embedder.unknown_words(), embedder }
    }

    /// Fails only if the model does. With `thorough`, the canonical forms are embedded even if the
    /// guard refuses them, so that their similarity can be shown.
    pub fn judge(&mut self, texts: [&str; 2], thorough: bool) -> Result<Judgement, EmbedError> {
        let written = self.similarity(texts)?;
        let checked = |level, [a, b]: [&Reading; 2]| {
            let texts = [a.of(texts[0]), b.of(texts[1])];
            Verdict::new(
                Some(&written),
                check_pair(level, &self.guard, Some(&self.unknown_words), texts),
            )
        };
        let off = checked(GuardLevel::Off, [&Reading::default(); 2]);
        let (a, b) = match texts.map(|text| self.guard.read(text)) {
            [Ok(a), Ok(b)] => (a, b),
            [Err(error), _] | [_, Err(error)] => {
                let [strict, loose] = [None, Some(&written)].map(|of| Verdict::new(of, Err(error)));
                return Ok(Judgement { strict, loose, off });
            }
        };
        let loose = checked(GuardLevel::Loose, [&a, &b]);
        let compared = self.guard.compare(&a, &b);
        let canonical = (thorough || compared.is_ok())
            .then(|| self.similarity([a.canonical(), b.canonical()]))
            .transpose()?;
        Ok(Judgement { strict: Verdict::new(canonical.as_ref(), compared), loose, off })
    }

    /// The outer error means that the model is broken. The inner one means that it refuses one of
    /// the texts, which is only a miss.
    fn similarity(&mut self, [a, b]: [&str; 2]) -> Result<Result<f32, EmbedError>, EmbedError> {
        let first = self.embedder.embed(a);
        let second = if a == b { first.clone() } else { self.embedder.embed(b) };
        match (first, second) {
            (Ok(a), Ok(b)) => Ok(Ok(cosine(&a, &b))),
            (Err(error @ EmbedError::Failed(_)), _) | (_, Err(error @ EmbedError::Failed(_))) => {
                Err(error)
            }
            (Err(error), _) | (_, Err(error)) => Ok(Err(error)),
        }
    }
}

impl Judgement {
    /// The verdict that decides at this level and threshold.
    pub fn verdict(&self, level: GuardLevel, threshold: f32) -> &Verdict {
        match level {
            GuardLevel::Loose if !self.strict.is_hit(threshold) => &self.loose,
            GuardLevel::Strict | GuardLevel::Loose => &self.strict,
            GuardLevel::Off => &self.off,
        }
    }

    pub fn is_hit(&self, level: GuardLevel, threshold: f32) -> bool {
        self.verdict(level, threshold).is_hit(threshold)
    }

    pub fn reason(&self, level: GuardLevel, threshold: f32) -> String {
        let verdict = self.verdict(level, threshold);
        let finding = match level {
            GuardLevel::Off => "the guard is off",
            GuardLevel::Loose if !self.strict.is_hit(threshold) => "the guard finds no conflict",
            _ => "the guard finds no difference",
        };
        verdict.objection.clone().unwrap_or_else(|| match verdict.is_hit(threshold) {
            true => format!("{finding}, and the similarity reaches the threshold"),
            false => format!("{finding}, but the similarity is under the threshold"),
        })
    }
}

impl Verdict {
    fn new(
        similarity: Option<&Result<f32, EmbedError>>,
        checked: Result<(), impl ToString>,
    ) -> Self {
        let unread = similarity.and_then(|similarity| Some(similarity.as_ref().err()?.to_string()));
        Self {
            similarity: similarity.and_then(|similarity| similarity.clone().ok()),
            objection: unread.or(checked.err().map(|objection| objection.to_string())),
        }
    }

    fn is_hit(&self, threshold: f32) -> bool {
        self.objection.is_none()
            && self.similarity.is_some_and(|similarity| similarity >= threshold)
    }
}

/// How many pairs of each label.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Counts {
    pub same: usize,
    pub different: usize,
}

impl Counts {
    pub fn of(labels: impl Iterator<Item = bool>) -> Self {
        labels.fold(Self::default(), |counts, same| Self {
            same: counts.same + usize::from(same),
            different: counts.different + usize::from(!same),
        })
    }
}

/// A judgement, and whether its pair is labelled as having the same meaning.
pub struct LabelledJudgement {
    pub same: bool,
    pub judgement: Judgement,
}

/// The hits at one level and threshold.
pub struct Score {
    pub level: GuardLevel,
    pub threshold: f32,
    pub hits: Counts,
}

/// Scores labelled judgements at the usual thresholds and at `current`, lowest first. Each
/// threshold has a score for each level.
pub fn scores(judged: &[LabelledJudgement], current: f32) -> Vec<[Score; 3]> {
    let mut thresholds = [THRESHOLDS.as_slice(), &[current]].concat();
    thresholds.sort_by(f32::total_cmp);
    thresholds.dedup();
    let score = |level, threshold| {
        let hits = judged.iter().filter(|pair| pair.judgement.is_hit(level, threshold));
        Score { level, threshold, hits: Counts::of(hits.map(|pair| pair.same)) }
    };
    let row = |threshold| GuardLevel::ALL.map(|level| score(level, threshold));
    thresholds.into_iter().map(row).collect()
}

/// The best recall with at most `max_wrong` wrong hits, at a level no looser than `loosest`. Of
/// equals, it takes the strictest level, and then the strictest threshold.
pub fn recommend(scores: &[[Score; 3]], max_wrong: usize, loosest: GuardLevel) -> Option<&Score> {
    let safe = scores.iter().flatten().filter(|Score { level, hits, .. }| {
        *level <= loosest && hits.different <= max_wrong && hits.same > 0
    });
    safe.max_by_key(|score| (score.hits.same, std::cmp::Reverse(score.level)))
}
