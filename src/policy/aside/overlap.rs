//! Says how alike two look-aside values are. An audit uses this to compare the value that a match by
//! meaning would have served with the one that the caller then worked out.

use crate::{json::Json, policy::common_fraction};

/// How many rows of a list are compared. The time grows with the square of this.
const MAX_ROWS: usize = 256;

/// The share of their rows that two JSON lists have in common, or the cosine of two packed vectors.
/// Any other values score 1 if they are equal, and 0 if not.
pub fn of_values(a: &[u8], b: &[u8]) -> Option<f32> {
    if a == b {
        return Some(1.0);
    }
    if let Some((a, b)) = vector(a).zip(vector(b)).filter(|(a, b)| a.len() == b.len()) {
        let dot = |a: &[f64], b: &[f64]| ndarray::aview1(a).dot(&ndarray::aview1(b));
        let cosine = dot(&a, &b) / (dot(&a, &a) * dot(&b, &b)).sqrt();
        return Some(if cosine > 0.0 { cosine.min(1.0) as f32 } else { 0.0 });
    }
    let shared = rows(a).zip(rows(b)).and_then(|(a, b)| common_fraction(&a, &b));
    Some(shared.unwrap_or(0.0))
}

/// Reads a packed vector, which is `f32:` or `f64:` followed by little-endian numbers.
fn vector(value: &[u8]) -> Option<Vec<f64>> {
    Some(match value.split_first_chunk()? {
        (b"f32:", rest) => {
            rest.as_chunks().0.iter().map(|x| f32::from_le_bytes(*x).into()).collect()
        }
        (b"f64:", rest) => rest.as_chunks().0.iter().map(|x| f64::from_le_bytes(*x)).collect(),
        _ => return None,
    })
}

/// The rows of a list or of a search result. A row with an id is compared by that alone, because
/// its score differs from one question to another.
fn rows(value: &[u8]) -> Option<Vec<&str>> {
    let json = Json::parse(value).ok()?;
    let names = ["decisions", "results", "relevantDecisions", "relevant_decisions"];
    let list = json.array().or_else(|| json.object()?.first_truthy(&names)?.array())?;
    let known_by = |row| Json::object(row).and_then(|row| row.get("id")).unwrap_or(row).raw();
    Some(list.into_iter().take(MAX_ROWS).map(known_by).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_overlap_by_id_and_other_values_by_equality() {
        let overlap = |a: &str, b: &str| of_values(a.as_bytes(), b.as_bytes());
        let a = r#"{"results":[{"id":"a","score":1},{"id":"b"}]}"#;
        assert_eq!(overlap(a, r#"{"results":[{"id":"a","score":2},{"id":"c"}]}"#), Some(0.5));
        assert_eq!(overlap("[1,2,3,4]", "[4]"), Some(0.25));
        assert_eq!(overlap("not JSON", "not JSON"), Some(1.0));
        assert_eq!(overlap("yes", "no"), Some(0.0));
    }

    #[test]
    fn packed_vectors_overlap_by_their_cosine() {
        let short = |xs: [f32; 2]| [b"f32:", xs.map(f32::to_le_bytes).as_flattened()].concat();
        let long = [b"f64:", [3.0, 4.0].map(f64::to_le_bytes).as_flattened()].concat();
        assert_eq!(of_values(&short([1.0, 0.0]), &long), Some(0.6));
        for unlike in [[-1.0, 0.0], [0.0, 0.0], [f32::NAN, 1.0]] {
            assert_eq!(of_values(&short(unlike), &long), Some(0.0));
        }
    }
}
