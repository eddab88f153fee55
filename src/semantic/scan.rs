//! The stored questions of each bucket, searched by the cosine of their embeddings.
//!
//! The speed of a scan is that of reading memory, so it goes in two steps:
//!
//! 1. It reads a rounded copy of the vectors, with one byte for each dimension. Adding the largest
//!    error that rounding can cause gives an upper bound for each row's cosine.
//! 2. It takes rows from a heap, highest first. A row that has only a bound is measured exactly and
//!    put back. An exact row at the top is the nearest that is left, as no bound lies above it.

use std::{
    collections::{BinaryHeap, HashMap},
    ops::ControlFlow,
    sync::Arc,
};

use lru::LruCache;
use ndarray::{ArrayView2, aview1};
use parking_lot::RwLock;

use super::{Candidate, Phrase, Vector, embedder::cosine};
use crate::cache::{Key, lru};

/// The most questions in a bucket, which bounds one scan. A full bucket forgets its oldest.
const MAX_BUCKET: usize = 16_384;
/// The largest value in a rounded query. A stored vector's is 127, and with this the dot product of
/// 8,192 dimensions still fits in an `i32`.
const QUERY_STEPS: f32 = 2047.0;
/// Rounded vectors are padded to whole blocks, whose fixed size lets the compiler use SIMD.
const BLOCK: usize = 32;
/// Added to each bound, so that the rounding errors of `f32` sums cannot put it under the cosine.
const SLACK: f32 = 1e-3;

pub struct Scan(RwLock<Buckets>);

struct Buckets {
    buckets: HashMap<Key, Bucket>,
    /// The bucket of each question. Its capacity limits the questions of all buckets together.
    bucket_of: LruCache<Key, Key>,
}

struct Bucket {
    /// Each question, with its place in `rows` once it has an embedding.
    members: LruCache<Key, (Arc<Phrase>, Option<usize>)>,
    unembedded: LruCache<Key, ()>,
    rows: Vec<Row>,
    /// The rows' rounded vectors, end to end.
    matrix: Vec<i8>,
}

struct Row {
    key: Key,
    vector: Vector,
    rounding: Rounding,
}

#[derive(Clone, Copy)]
struct Rounding {
    /// The value that a rounded 1 stands for.
    step: f32,
    /// The distance between the vector and its rounded copy.
    error: f32,
}

impl Scan {
    pub fn new(capacity: usize) -> Self {
        Self(RwLock::new(Buckets { buckets: HashMap::new(), bucket_of: lru(capacity) }))
    }

    /// A member with no vector is not scanned until [`Self::embed`] gives it one.
    pub fn add(&self, Candidate { key, phrase }: Candidate, vector: Option<Vector>) {
        let mut all = self.0.write();
        all.remove(&key);
        let full = all.buckets.get(&phrase.bucket).filter(|b| b.members.len() == MAX_BUCKET);
        let oldest = match full {
            Some(bucket) => bucket.members.peek_lru().map(|(key, _)| *key),
            None if all.bucket_of.len() < all.bucket_of.cap().get() => None,
            None => all.bucket_of.peek_lru().map(|(key, _)| *key),
        };
        if let Some(oldest) = oldest {
            all.remove(&oldest);
        }
        all.bucket_of.put(key, phrase.bucket);
        let bucket = all.buckets.entry(phrase.bucket).or_insert_with(Bucket::new);
        bucket.members.put(key, (phrase, None));
        bucket.unembedded.put(key, ());
        if let Some(vector) = vector {
            bucket.embed(key, vector);
        }
    }

    pub fn embed(&self, candidate: &Candidate, vector: Vector) {
        if let Some(bucket) = self.0.write().buckets.get_mut(&candidate.phrase.bucket) {
            bucket.embed(candidate.key, vector);
        }
    }

    /// Removes a question, unless it has been stored again since this candidate was handed out.
    pub fn remove(&self, Candidate { key, phrase }: &Candidate) {
        let mut all = self.0.write();
        let member = all.buckets.get(&phrase.bucket).and_then(|bucket| bucket.members.peek(key));
        if member.is_some_and(|(held, _)| Arc::ptr_eq(held, phrase)) {
            all.remove(key);
        }
    }

    pub fn newest(&self, bucket: &Key) -> Option<Candidate> {
        let all = self.0.read();
        let bucket = all.buckets.get(bucket)?;
        bucket.candidate(*bucket.members.peek_mru()?.0)
    }

    pub fn oldest_unembedded(&self, bucket: &Key) -> Option<Candidate> {
        let all = self.0.read();
        let bucket = all.buckets.get(bucket)?;
        bucket.candidate(*bucket.unembedded.peek_lru()?.0)
    }

    /// Gives `visit` the members with their cosines, nearest first, until it breaks. It runs under
    /// this table's read lock, so it may take the store's lock, but calling this table would deadlock.
    pub fn nearest<T>(
        &self,
        bucket: &Key,
        asked: &[f32],
        mut visit: impl FnMut(Candidate, f32) -> ControlFlow<T>,
    ) -> Option<T> {
        let all = self.0.read();
        let bucket = all.buckets.get(bucket)?;
        let mut queue = bucket.bounds(asked)?;
        while let Some((_, is_exact, at)) = queue.pop() {
            let row = &bucket.rows[at as usize];
            let similarity = cosine(asked, &row.vector);
            if !is_exact {
                queue.push((rank(similarity), true, at));
            } else if let ControlFlow::Break(found) = visit(bucket.candidate(row.key)?, similarity)
            {
                return Some(found);
            }
        }
        None
    }
}

impl Buckets {
    fn remove(&mut self, key: &Key) -> Option<()> {
        let home = self.bucket_of.pop(key)?;
        let bucket = self.buckets.get_mut(&home)?;
        bucket.remove(key);
        if bucket.members.is_empty() {
            self.buckets.remove(&home);
        }
        Some(())
    }
}

impl Bucket {
    fn new() -> Self {
        let (members, unembedded) = (lru(MAX_BUCKET), lru(MAX_BUCKET));
        Self { members, unembedded, rows: Vec::new(), matrix: Vec::new() }
    }

    fn candidate(&self, key: Key) -> Option<Candidate> {
        Some(Candidate { key, phrase: self.members.peek(&key)?.0.clone() })
    }

    fn embed(&mut self, key: Key, vector: Vector) -> Option<()> {
        self.unembedded.pop(&key)?;
        if self.rows.first().is_some_and(|row| row.vector.len() != vector.len()) {
            return None;
        }
        self.members.peek_mut(&key)?.1 = Some(self.rows.len());
        let (rounded, rounding) = round(&vector, i8::MAX.into());
        self.matrix.extend(rounded.iter().map(|&steps| steps as i8));
        self.rows.push(Row { key, vector, rounding });
        Some(())
    }

    /// Removes a question. The last row is moved into its place, so that the matrix has no holes.
    fn remove(&mut self, key: &Key) -> Option<()> {
        self.unembedded.pop(key);
        let at = self.members.pop(key)?.1?;
        let width = self.rows.swap_remove(at).vector.len().next_multiple_of(BLOCK);
        let last = self.rows.len() * width;
        self.matrix.copy_within(last.., at * width);
        self.matrix.truncate(last);
        if self.matrix.capacity() > 4 * last {
            self.matrix.shrink_to_fit();
            self.rows.shrink_to_fit();
        }
        self.members.peek_mut(&self.rows.get(at)?.key)?.1 = Some(at);
        Some(())
    }

    /// A heap with, for each row, the rank of its upper bound, `false` for "not exact", and its
    /// place. `None` if the bucket has no rows, or has rows of another size than `asked`.
    fn bounds(&self, asked: &[f32]) -> Option<BinaryHeap<(u32, bool, u32)>> {
        self.rows.first().filter(|row| row.vector.len() == asked.len())?;
        let (query, Rounding { step, error }) = round(asked, QUERY_STEPS);
        let (query, blocks) = (query.as_chunks::<BLOCK>().0, self.matrix.as_chunks::<BLOCK>().0);
        let matrix = ArrayView2::from_shape((self.rows.len(), query.len()), blocks).ok()?;
        let bounds = matrix.outer_iter().zip(&self.rows).zip(0..).map(|((blocks, row), at)| {
            let steps: i32 = blocks.iter().zip(query).map(|(x, y)| dot(x, y)).sum();
            let margin = error + row.rounding.error * (1.0 + error) + SLACK;
            (rank(steps as f32 * step * row.rounding.step + margin), false, at)
        });
        Some(bounds.collect())
    }
}

fn dot(row: &[i8; BLOCK], query: &[i16; BLOCK]) -> i32 {
    row.iter().zip(query).map(|(&x, &y)| i32::from(x) * i32::from(y)).sum()
}

/// Rounds a vector to integers, scaled so that its largest value becomes `steps`.
fn round(vector: &[f32], steps: f32) -> (Vec<i16>, Rounding) {
    let vector = aview1(vector);
    let step = vector.fold(f32::MIN_POSITIVE, |most, value| most.max(value.abs())) / steps;
    let rounded = vector.mapv(|value| (value / step).round());
    let lost = &vector - &rounded * step;
    let mut rounded: Vec<_> = rounded.iter().map(|&steps| steps as i16).collect();
    rounded.resize(rounded.len().next_multiple_of(BLOCK), 0);
    (rounded, Rounding { step, error: lost.dot(&lost).sqrt() })
}

/// An integer that sorts as the cosine does, since a heap cannot order floats.
fn rank(cosine: f32) -> u32 {
    if cosine.is_sign_negative() { !cosine.to_bits() } else { cosine.to_bits() | 1 << 31 }
}

#[cfg(test)]
mod tests {
    use ndarray::Array1;

    use super::*;

    const BUCKET: Key = Key([7; 16]);

    fn candidate(bucket: Key, id: u32) -> Candidate {
        let (reading, text) = (Default::default(), id.to_string().into());
        let phrase = Phrase { group: bucket, bucket, reading, text, vector: None };
        Candidate { key: Key::of(&[&id.to_le_bytes()]), phrase: Arc::new(phrase) }
    }

    fn listed(scan: &Scan, bucket: Key, asked: &[f32]) -> Vec<(Key, f32)> {
        let mut found = Vec::new();
        scan.nearest::<()>(&bucket, asked, |candidate, similarity| {
            found.push((candidate.key, similarity));
            ControlFlow::Continue(())
        });
        found
    }

    #[test]
    fn the_order_is_that_of_exact_cosines_after_any_changes() {
        let (scan, mut rng) = (Scan::new(1000), fastrand::Rng::with_seed(3));
        let mut held: HashMap<u32, (Candidate, Vector)> = HashMap::new();
        // Many are closer to each other than rounding can tell.
        let vector = |rng: &mut fastrand::Rng| -> Vector {
            let spread = [0.02, 30.0][rng.usize(..2)];
            let values = Array1::from_shape_fn(40, |_| 1.0 + spread * (rng.f32() - 0.5));
            (&values / values.dot(&values).sqrt()).to_vec().into()
        };
        for _ in 0..600 {
            let id = rng.u32(..150);
            match held.remove(&id).filter(|_| rng.bool()) {
                Some((candidate, _)) => scan.remove(&candidate),
                None => {
                    let (candidate, vector) = (candidate(BUCKET, id), vector(&mut rng));
                    scan.add(candidate.clone(), Some(vector.clone()));
                    held.insert(id, (candidate, vector));
                }
            }
            let asked = vector(&mut rng);
            let exact: HashMap<_, _> =
                held.values().map(|(held, vector)| (held.key, cosine(&asked, vector))).collect();
            let found = listed(&scan, BUCKET, &asked);
            assert!(found.is_sorted_by(|a, b| a.1 >= b.1) && found.len() == exact.len());
            assert_eq!(found.into_iter().collect::<HashMap<_, _>>(), exact);
        }
    }

    #[test]
    fn a_bucket_and_the_whole_table_are_bounded_and_the_oldest_goes() {
        let scan = Scan::new(2 * MAX_BUCKET);
        for id in 0..=MAX_BUCKET as u32 {
            scan.add(candidate(BUCKET, id), None);
        }
        assert_eq!(scan.oldest_unembedded(&BUCKET).unwrap().key, candidate(BUCKET, 1).key);

        let scan = Scan::new(4);
        for id in 0..10 {
            scan.add(candidate(Key([id; 16]), id.into()), Some([1.0].into()));
        }
        assert_eq!(scan.0.read().buckets.len(), 4);
        assert_eq!([5, 6].map(|id| listed(&scan, Key([id; 16]), &[1.0]).len()), [0, 1]);
    }

    #[test]
    fn a_late_removal_spares_the_question_that_was_stored_again() {
        let (scan, first) = (Scan::new(2), candidate(BUCKET, 1));
        scan.add(first.clone(), None);
        scan.add(candidate(BUCKET, 1), None);
        scan.remove(&first);
        assert!(scan.newest(&BUCKET).is_some());
    }
}
