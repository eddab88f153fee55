//! Decides whether two texts ask the same thing, without a model.
//!
//! Embeddings put "enable X" closer to "disable X" than to most true rewordings. So the strict
//! level works from a list of what may differ, and calls all else a difference. A text is read in
//! these steps:
//!
//! 1. `words` splits it, `stem` takes inflection off, and `lexicon` gives each word its class.
//! 2. `rewrite` drops *frames*, the polite or questioning words around a request ("how do I"), and
//!    notes what they ask as the text's *mood*.
//! 3. `lexicon` replaces synonyms by their *family*, and `rewrite` gives equal constructions one
//!    shape. Both work from the tables in `data/`.
//! 4. `passage` finds the text that a task is to be done on, in which nothing may differ.
//! 5. `reading` turns the result into tokens, a signature and the canonical form that is embedded.
//!
//! `compare` accepts two readings that have the same words and mood, if the changes of word order
//! in `moves` and `lists` can bring them into one order. The loose level, in `conflict`, reads texts
//! in the same way but refuses only listed differences.

mod compare;
mod conflict;
mod lexicon;
mod lists;
mod moves;
mod passage;
mod reading;
mod rewrite;
mod runs;
mod stem;
mod token;
mod words;

pub use compare::Difference;
pub use conflict::Conflict;
pub use lexicon::SynonymError;
pub use reading::Reading;

use conflict::Opposites;
use lexicon::Lexicon;
use passage::Passage;
use rewrite::Rules;

const MAX_BYTES: usize = 4096;
/// Each word is at least one of the model's tokens, so a longer text could never be embedded.
const MAX_WORDS: usize = 256;

/// Why a text takes no part in semantic matching.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Unreadable {
    #[error(
        "the text is too long to match by meaning (over {MAX_WORDS} words or {MAX_BYTES} bytes)"
    )]
    TooLong,
    #[error("the text has no words that carry meaning")]
    Empty,
}

/// A text as it was written, with the guard's reading of it.
#[derive(Clone, Copy)]
pub struct ReadText<'a> {
    pub text: &'a str,
    pub reading: &'a Reading,
}

impl Reading {
    /// Pairs this reading with the text that it was made from.
    pub fn of<'a>(&'a self, text: &'a str) -> ReadText<'a> {
        ReadText { text, reading: self }
    }
}

/// The tables and rules that texts are read with.
pub struct Guard {
    lexicon: Lexicon,
    frames: Rules,
    constructions: Rules,
    opposites: Opposites,
}

impl Guard {
    /// Each list in `synonyms` is a group of words or phrases that mean the same.
    pub fn new(synonyms: &[Vec<String>]) -> Result<Self, SynonymError> {
        let lexicon = Lexicon::new(synonyms)?;
        let frames = Rules::parse(include_str!("data/frames.txt"), |text| lexicon.split(text));
        let constructions = Rules::parse(include_str!("data/constructions.txt"), |text| {
            lexicon.resolve(lexicon.split(text))
        });
        Ok(Self { opposites: Opposites::new(&lexicon), lexicon, frames, constructions })
    }

    /// Reads a text. Spacing within a line has no effect. Letter case has one only in a link's
    /// path, and where capitals show that a small word is a name, as in "vitamin A".
    pub fn read(&self, text: &str) -> Result<Reading, Unreadable> {
        if text.len() > MAX_BYTES {
            return Err(Unreadable::TooLong);
        }
        let mut words = self.lexicon.split(text);
        if words.len() > MAX_WORDS {
            return Err(Unreadable::TooLong);
        }
        let mut mood = self.frames.apply(&mut words);
        let mut words = self.lexicon.resolve(words);
        mood |= self.constructions.apply(&mut words);
        let passage = Passage::new(text, |lead| self.is_politeness(lead));
        Reading::new(&words, mood, passage).ok_or(Unreadable::Empty)
    }

    /// Whether the frames drop all of `lead` when a word follows it.
    fn is_politeness(&self, lead: &str) -> bool {
        let mut words = self.lexicon.split(&format!("{lead} x"));
        self.frames.apply(&mut words);
        words.len() == 1
    }

    /// Accepts two readings that differ only in ways known to keep the meaning. Their order does
    /// not matter.
    pub fn compare(&self, a: &Reading, b: &Reading) -> Result<(), Difference> {
        compare::compare(a, b)
    }

    /// Accepts two texts unless they conflict. Their order does not matter.
    pub fn check_conflicts(&self, texts: [ReadText; 2]) -> Result<(), Conflict> {
        conflict::check(&self.lexicon, &self.opposites, texts)
    }
}

/// The lines of a data file that are neither blank nor comments.
fn entries(table: &str) -> impl Iterator<Item = &str> {
    table.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with("//"))
}

/// FNV-1a. Replicas find each other's questions by signature, so unlike the standard hasher it must
/// be the same in every process and release.
const fn hash(text: &str) -> u64 {
    let bytes = text.as_bytes();
    let mut state: u64 = 0xcbf2_9ce4_8422_2325;
    let mut at = 0;
    while at < bytes.len() {
        state = (state ^ bytes[at] as u64).wrapping_mul(0x0100_0000_01b3);
        at += 1;
    }
    state
}

/// Spreads a hash over all its bits, so that sums of hashes do not cancel.
fn mix(value: u64) -> u64 {
    let value = (value ^ (value >> 32)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (value ^ (value >> 29)).wrapping_mul(0xbf58_476d_1ce4_e5b9)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_signature_of_a_text_is_a_fixed_number() {
        let reading = Guard::new(&[]).unwrap().read("rotate keys").unwrap();
        assert_eq!(hash("a"), 0xaf63_dc4c_8601_ec8c, "FNV-1a's published value");
        assert_eq!(reading.signature(), mix(hash("rotat")).wrapping_add(mix(hash("key"))));
    }

    #[test]
    fn every_built_in_synonym_matches_the_rest_of_its_line() {
        let guard = Guard::new(&[]).unwrap();
        let tables = [include_str!("data/synonyms.txt"), include_str!("data/abbreviations.txt")];
        for line in tables.into_iter().flat_map(entries) {
            let resolve = |phrase| guard.lexicon.resolve(guard.lexicon.split(phrase));
            let members: Vec<_> = line.trim_start_matches('~').split(',').map(resolve).collect();
            for member in &members {
                assert!(member.len() == 1 && member[0].token.means(&members[0][0].token), "{line}");
            }
        }
    }
}
