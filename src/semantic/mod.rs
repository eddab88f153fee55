//! Matching rewordings.
