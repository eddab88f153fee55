//! Vectors and their distances.

const MAX_DIMENSIONS: usize = 8192;
/// Past this or its inverse, 32-bit sums of squares can overflow or vanish.
const MAX_LENGTH: f64 = 1e12;
/// How far an index's 32-bit arithmetic may be from ours, as a fraction of the numbers summed.
const ROUNDING: f64 = 1e-5;
/// An index whose distance is this many rounding errors from ours is using another metric.
const MISMATCH: f64 = 100.0;
/// A sum is kept in this many separate parts, which lets the compiler use vector instructions. It
/// may not do so for a single running sum, as that would change the order of the additions.
const LANES: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Metric {
    Cosine,
    SquaredL2,
    InnerProduct,
}

/// What the distances that an index returned say about the metric that its caller named. Of two
/// findings, the greater one stands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum MetricCheck {
    #[default]
    Unchecked,
    Confirmed,
    Mismatch,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Vector {
    numbers: Box<[f32]>,
    length: f64,
}

#[derive(Debug, thiserror::Error)]
pub enum VectorError {
    #[error("has {0} bytes, but must be 1 to {MAX_DIMENSIONS} floats of 4 bytes")]
    Size(usize),
    #[error("holds a NaN or an infinity")]
    NotFinite,
    #[error("is zero, or nearly, and so has no cosine")]
    Zero,
    #[error("is longer than {MAX_LENGTH:e}")]
    TooLong,
}

/// The index's own figure is within `error` of `value`.
#[derive(Clone, Copy, Debug)]
pub struct Distance {
    pub value: f64,
    pub error: f64,
}

impl Vector {
    /// Reads little-endian floats, and refuses a vector that the metric cannot measure.
    pub fn unpack(packed: &[u8], metric: Metric) -> Result<Self, VectorError> {
        if !packed.len().is_multiple_of(4) || !(1..=MAX_DIMENSIONS).contains(&(packed.len() / 4)) {
            return Err(VectorError::Size(packed.len()));
        }
        let vector = Self::unpack_any(packed);
        vector.check(metric).map(|()| vector)
    }

    /// Reads a vector that the index returned. An index may hold one that has no distance, such as
    /// a zero under cosine, and a hit must still give it back.
    pub fn unpack_any(packed: &[u8]) -> Self {
        let numbers: Box<[f32]> =
            packed.as_chunks().0.iter().copied().map(f32::from_le_bytes).collect();
        let length = numbers.iter().map(|x| f64::from(*x) * f64::from(*x)).sum::<f64>().sqrt();
        Self { numbers, length }
    }

    pub fn pack(&self) -> Vec<u8> {
        self.numbers.iter().flat_map(|number| number.to_le_bytes()).collect()
    }

    pub fn dimensions(&self) -> usize {
        self.numbers.len()
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&*self.numbers)
    }

    pub fn length(&self) -> f64 {
        self.length
    }

    fn check(&self, metric: Metric) -> Result<(), VectorError> {
        match self.length {
            length if !length.is_finite() => Err(VectorError::NotFinite),
            length if length > MAX_LENGTH => Err(VectorError::TooLong),
            length if length < 1.0 / MAX_LENGTH && metric == Metric::Cosine => {
                Err(VectorError::Zero)
            }
            _ => Ok(()),
        }
    }
}

impl Metric {
    /// `None` if the vectors differ in size, or this metric cannot measure one of them.
    pub fn distance(self, a: &Vector, b: &Vector) -> Option<Distance> {
        if a.dimensions() != b.dimensions() || a.check(self).is_err() || b.check(self).is_err() {
            return None;
        }
        let lengths = a.length * b.length;
        let (value, scale) = match self {
            Self::Cosine => (1.0 - sum(a, b, |x, y| x * y) / lengths, 1.0),
            Self::InnerProduct => (1.0 - sum(a, b, |x, y| x * y), 1.0 + lengths),
            Self::SquaredL2 => {
                let squared = sum(a, b, |x, y| (x - y) * (x - y));
                // The second term covers squares that are too small for 32 bits.
                (squared, squared + f64::from(f32::MIN_POSITIVE) / ROUNDING)
            }
        };
        Some(Distance { value, error: scale * ROUNDING })
    }

    /// Compares the distance that an index `reported` between two vectors with this metric's.
    pub fn check(self, a: &Vector, b: &Vector, reported: f64) -> MetricCheck {
        let Some(Distance { value, error }) = self.distance(a, b) else {
            return MetricCheck::Unchecked;
        };
        // Some indexes get a squared distance from the two lengths, whose rounding then counts.
        let of_lengths = if self == Self::SquaredL2 { a.length * b.length * ROUNDING } else { 0.0 };
        let tolerance = error * MISMATCH + of_lengths;
        match () {
            () if (value - reported).abs() > tolerance => MetricCheck::Mismatch,
            // A distance of about zero proves nothing, as the metrics agree on it.
            () if value.abs() > 2.0 * tolerance => MetricCheck::Confirmed,
            () => MetricCheck::Unchecked,
        }
    }
}

/// Adds up `term` over the pairs of numbers of two vectors of one size.
fn sum(a: &Vector, b: &Vector, term: impl Fn(f32, f32) -> f32) -> f64 {
    let (a_blocks, a_rest) = a.numbers.as_chunks::<LANES>();
    let (b_blocks, b_rest) = b.numbers.as_chunks::<LANES>();
    let mut lanes = [0.0; LANES];
    for (a, b) in a_blocks.iter().zip(b_blocks) {
        for lane in 0..LANES {
            lanes[lane] += term(a[lane], b[lane]);
        }
    }
    let rest = a_rest.iter().zip(b_rest).map(|(x, y)| term(*x, *y));
    lanes.into_iter().chain(rest).map(f64::from).sum()
}
