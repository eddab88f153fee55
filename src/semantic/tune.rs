//! Judges pairs of texts as the cache would, and counts right and wrong hits by threshold.

use super::embedder::{EmbedError, Embedder, cosine};
use super::guard::Guard;

/// The thresholds that a table shows, beside the one in use.
const THRESHOLDS: [f32; 10] = [0.80, 0.85, 0.90, 0.92, 0.94, 0.95, 0.96, 0.97, 0.98, 0.99];

/// What the guard and the model make of two texts.
pub struct Judgement {
    /// The cosine of the canonical forms, which the threshold applies to.
    pub similarity: Option<f32>,
    /// The cosine of the texts as written, which a cache with no guard would go by.
    pub plain_similarity: Option<f32>,
    /// Why they match at no threshold.
    pub objection: Option<String>,
}

impl Judgement {
    /// Fails only if the model does. `thorough` also measures pairs that the guard refuses.
    pub fn of(
        guard: &Guard,
        embedder: &mut Embedder,
        texts: [&str; 2],
        thorough: bool,
    ) -> Result<Self, EmbedError> {
        let mut similarity = |a: &str, b: &str| {
            let first = embedder.embed(a);
            let second = if a == b { first.clone() } else { embedder.embed(b) };
            match (first, second) {
                (Ok(a), Ok(b)) => Ok(Ok(cosine(&a, &b))),
                (Err(error @ EmbedError::Failed(_)), _)
                | (_, Err(error @ EmbedError::Failed(_))) => Err(error),
                (Err(error), _) | (_, Err(error)) => Ok(Err(error)),
            }
        };
        let plain_similarity = similarity(texts[0], texts[1])?.ok();
        let mut judgement = Self { similarity: None, plain_similarity, objection: None };
        match texts.map(|text| guard.read(text)) {
            [Err(error), _] | [_, Err(error)] => judgement.objection = Some(error.to_string()),
            [Ok(a), Ok(b)] => {
                judgement.objection =
                    guard.compare(&a, &b).err().map(|difference| difference.to_string());
                if thorough || judgement.objection.is_none() {
                    match similarity(a.canonical(), b.canonical())? {
                        Ok(similarity) => judgement.similarity = Some(similarity),
                        Err(error) => judgement.objection = Some(error.to_string()),
                    }
                }
            }
        }
        Ok(judgement)
    }

    pub fn is_hit(&self, threshold: f32) -> bool {
        self.objection.is_none()
            && self.similarity.is_some_and(|similarity| similarity >= threshold)
    }

    /// The reason for the verdict at `threshold`.
    pub fn reason(&self, threshold: f32) -> &str {
        match &self.objection {
            Some(objection) => objection,
            None if self.is_hit(threshold) => {
                "the guard finds no difference, and the similarity reaches the threshold"
            }
            None => "the guard finds no difference, but the similarity is under the threshold",
        }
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

/// The hits at one threshold.
pub struct Score {
    pub threshold: f32,
    pub guarded: Counts,
    pub cosine_alone: Counts,
}

/// Scores labelled judgements at the usual thresholds and at `current`, lowest first.
pub fn scores(judged: &[(bool, Judgement)], current: f32) -> Vec<Score> {
    let mut thresholds = [THRESHOLDS.as_slice(), &[current]].concat();
    thresholds.sort_by(f32::total_cmp);
    thresholds.dedup();
    let hits = |is_hit: &dyn Fn(&Judgement) -> bool| {
        Counts::of(judged.iter().filter(|(_, judgement)| is_hit(judgement)).map(|(same, _)| *same))
    };
    let score = |threshold: f32| Score {
        threshold,
        guarded: hits(&|judgement| judgement.is_hit(threshold)),
        cosine_alone: hits(&|judgement| judgement.plain_similarity.is_some_and(|s| s >= threshold)),
    };
    thresholds.into_iter().map(score).collect()
}

/// The strictest threshold that has the best recall among those with at most `max_wrong` wrong hits.
pub fn recommend(scores: &[Score], max_wrong: usize) -> Option<&Score> {
    let safe = scores
        .iter()
        .filter(|score| score.guarded.different <= max_wrong && score.guarded.same > 0);
    safe.max_by_key(|score| score.guarded.same)
}
