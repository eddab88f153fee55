//! Finds the passage that a task is to be done on, as in "translate to French: the cat sleeps".
//!
//! Every word of such a passage is the task's input, so even an article or a tense may not change.
//! Where nothing shows which words are the task and which the passage, the whole text is taken for it.

use crate::cache::fold;

/// Words that open a passage when they stand alone. A colon opens one too.
const OPENERS: [&str; 5] = ["-", "--", "\u{2013}", "\u{2014}", "\"\"\""];
/// The full stop of these ends no sentence.
const ABBREVIATIONS: [&str; 3] = ["vs.", "e.g.", "i.e."];
/// A task that has one of these words is about wording: "translate the cat sleeps to French".
const WORDING_TASKS: [&str; 9] = [
    "translate",
    "proofread",
    "paraphrase",
    "rephrase",
    "reword",
    "grammar",
    "spell",
    "pronounce",
    "say",
];

/// A text, with each line folded as a key is, and where its passage starts.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Passage {
    text: Box<str>,
    start: Option<usize>,
}

impl Passage {
    /// `is_label` says whether the words before a colon are mere politeness, as in "quick
    /// question:". What follows those is the request itself, which may be reworded.
    pub fn new(text: &str, is_label: impl Fn(&str) -> bool) -> Self {
        let lines: Vec<_> = text.lines().map(fold).filter(|line| !line.is_empty()).collect();
        let text = lines.join("\n");
        let first_break = {
            let mut breaks = breaks(&text);
            breaks.next().filter(|&at| !is_label(&text[..at])).or_else(|| breaks.next())
        };
        // The task may be in any of several sentences or lines, or may follow its passage.
        let (lead, rest) = text.split_at(first_break.unwrap_or(0));
        let is_whole = lead.ends_with(['.', '?', '!', '\n'])
            || rest.split(|c: char| !c.is_alphanumeric()).any(|word| WORDING_TASKS.contains(&word));
        let start = if is_whole { Some(0) } else { first_break };
        Self { text: text.into(), start }
    }

    /// Whether each text has the other's passage word for word. If only one sets its passage apart,
    /// the other may have those words anywhere: "billing: add retries", "add retries to billing".
    pub fn agrees_with(&self, other: &Self) -> bool {
        let holds = |whole: &Self, passage: &str| {
            let passage = passage.trim_end_matches(['.', '?', '!']);
            whole.text.match_indices(passage).any(|(at, _)| {
                !whole.text[..at].ends_with(char::is_alphanumeric)
                    && !whole.text[at + passage.len()..].starts_with(char::is_alphanumeric)
            })
        };
        match (self.words(), other.words()) {
            (Some(own), Some(others)) => own == others,
            (Some(own), None) => holds(other, own),
            (None, Some(others)) => holds(self, others),
            (None, None) => true,
        }
    }

    fn words(&self) -> Option<&str> {
        Some(self.text[self.start?..].trim_start()).filter(|words| !words.is_empty())
    }
}

/// The place after each colon, dash, sentence or line, in order.
fn breaks(text: &str) -> impl Iterator<Item = usize> {
    text.char_indices().filter_map(|(at, c)| {
        let (before, after) = (&text[..at], &text[at + c.len_utf8()..]);
        let opens = match c {
            // The colons in "10:30", "https://" and "std::fs" open nothing.
            ':' => {
                after.starts_with([' ', '\n'])
                    || before.ends_with(char::is_alphabetic) && !after.starts_with(['/', ':'])
            }
            '.' | '?' | '!' => {
                after.starts_with(' ')
                    && !ABBREVIATIONS.iter().any(|word| ends_in(&text[..=at], word))
            }
            '\u{ff1a}' | '\n' => true,
            ' ' => after.starts_with("```") || OPENERS.iter().any(|opener| ends_in(before, opener)),
            _ => false,
        };
        opens.then_some(text.len() - after.len())
    })
}

fn ends_in(text: &str, word: &str) -> bool {
    text.strip_suffix(word).is_some_and(|rest| rest.ends_with(' '))
}
