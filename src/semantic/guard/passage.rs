//! Finds the passage that a task is to be done on, as in "translate to French: the cat sleeps".
//!
//! Every word of such a passage is the task's input, so even an article or a tense may not change.

/// Words that open a passage when they stand alone. A colon opens one too.
const OPENERS: [&str; 4] = ["-", "\u{2013}", "\u{2014}", "\"\"\""];

/// A text, folded as its key is, and where its passage starts.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Passage {
    text: Box<str>,
    start: Option<usize>,
}

impl Passage {
    /// `is_label` says whether the words before a colon are mere politeness, as in "quick
    /// question:". What follows those is the request itself, which may be reworded.
    pub fn new(text: String, is_label: impl Fn(&str) -> bool) -> Self {
        let start = {
            let mut starts = starts(&text);
            starts.next().filter(|&start| !is_label(&text[..start])).or_else(|| starts.next())
        };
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

/// Each place at which a passage could start, in order.
fn starts(text: &str) -> impl Iterator<Item = usize> {
    text.char_indices().filter_map(|(at, c)| {
        let (before, after) = (&text[..at], &text[at + c.len_utf8()..]);
        let opens = match c {
            // The colons in "10:30", "https://" and "std::fs" open nothing.
            ':' => {
                after.starts_with(' ')
                    || before.ends_with(char::is_alphabetic) && !after.starts_with(['/', ':'])
            }
            '\u{ff1a}' => true,
            ' ' => after.starts_with("```") || OPENERS.iter().any(|opener| ends_in(before, opener)),
            _ => false,
        };
        opens.then_some(text.len() - after.len())
    })
}

fn ends_in(text: &str, word: &str) -> bool {
    text.strip_suffix(word).is_some_and(|rest| rest.ends_with(' '))
}
