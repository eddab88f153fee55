//! Vectors and their distances.

use ndarray::Array1;

const MAX_DIMENSIONS: usize = 8192;
/// Past this or its inverse, an index's 32-bit sums of squares can overflow or vanish.
const MAX_LENGTH: f64 = 1e12;
/// How far an index's 32-bit arithmetic may be from ours, as a fraction of the numbers summed.
const ROUNDING: f64 = 1e-5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Metric {
    Cosine,
    SquaredL2,
    InnerProduct,
}

/// Finite, and of a length that its metric can measure.
#[derive(Debug)]
pub struct Vector {
    numbers: Array1<f32>,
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
    /// From little-endian floats.
    pub fn unpack(packed: &[u8], metric: Metric) -> Result<Self, VectorError> {
        let (floats, rest) = packed.as_chunks();
        if !rest.is_empty() || !(1..=MAX_DIMENSIONS).contains(&floats.len()) {
            return Err(VectorError::Size(packed.len()));
        }
        let numbers: Array1<f32> = floats.iter().copied().map(f32::from_le_bytes).collect();
        let wide = numbers.mapv(f64::from);
        match wide.dot(&wide).sqrt() {
            length if !length.is_finite() => Err(VectorError::NotFinite),
            length if length > MAX_LENGTH => Err(VectorError::TooLong),
            length if length < 1.0 / MAX_LENGTH && metric == Metric::Cosine => {
                Err(VectorError::Zero)
            }
            length => Ok(Self { numbers, length }),
        }
    }

    pub fn pack(&self) -> Vec<u8> {
        self.numbers.iter().flat_map(|number| number.to_le_bytes()).collect()
    }

    pub fn dimensions(&self) -> usize {
        self.numbers.len()
    }
}

impl Metric {
    /// Measures from `origin`. A vector with other dimensions has no distance.
    pub fn from(self, origin: &Vector) -> impl Fn(&Vector) -> Option<Distance> {
        let from = origin.numbers.mapv(f64::from);
        move |vector| {
            let to = (vector.dimensions() == from.len()).then(|| vector.numbers.mapv(f64::from))?;
            let lengths = origin.length * vector.length;
            let (value, scale) = match self {
                Self::Cosine => (1.0 - from.dot(&to) / lengths, 1.0),
                Self::InnerProduct => (1.0 - from.dot(&to), 1.0 + lengths),
                Self::SquaredL2 => {
                    let difference = to - &from;
                    let squared = difference.dot(&difference);
                    (squared, squared + f64::from(f32::MIN_POSITIVE) / ROUNDING)
                }
            };
            Some(Distance { value, error: scale * ROUNDING })
        }
    }
}
