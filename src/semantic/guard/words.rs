//! Splits a text into words, numbers and literals. No symbol that could carry meaning is lost.

use crate::cache::fold;

/// Words that a hyphen binds to the next one: "re-index" is "reindex".
const PREFIXES: [&str; 12] =
    ["re", "un", "de", "non", "pre", "dis", "sub", "co", "multi", "anti", "micro", "e"];

/// Words that would become other words without their hyphen.
const KEEP_HYPHEN: [&str; 8] =
    ["re-sign", "re-cover", "re-form", "re-sent", "re-lease", "re-store", "re-solve", "re-serve"];

/// Units as they are written against a number, and in full.
const UNITS: &str = "s=second sec=second secs=second ms=ms min=minute mins=minute h=hour hr=hour \
    hrs=hour d=day x=times %=percent kb=kb mb=mb gb=gb tb=tb kib=kib mib=mib gib=gib am=a.m pm=p.m \
    px=px rps=rps qps=qps";

/// What follows the slash in a rate such as "requests/minute".
const RATE_UNITS: [&str; 7] = ["s", "sec", "second", "min", "minute", "hour", "day"];

/// One piece of a text, in lower case.
#[derive(Debug, Default)]
pub struct Piece {
    pub text: String,
    /// Follows a comma, a bracket or the end of a sentence.
    pub after_pause: bool,
    pub after_bracket: bool,
    /// Stood in quotation marks, so it is named rather than used.
    pub quoted: bool,
    pub hyphenated: bool,
    /// Is a short word in capitals among words in lower case, as in "an A record" or "AM radio".
    pub in_capitals: bool,
}

/// Collects pieces. `pause` and `bracket` say what has been seen since the last piece, and `quoted`
/// whether a quotation is open.
#[derive(Default)]
struct Splitter {
    pieces: Vec<Piece>,
    pause: bool,
    bracket: bool,
    quoted: bool,
}

pub fn split(text: &str) -> Vec<Piece> {
    let folded: String = fold(text).chars().map(plain_punctuation).collect();
    let written: Vec<_> = text.split_whitespace().collect();
    let mut splitter = Splitter::default();
    for (at, chunk) in folded.split_whitespace().enumerate() {
        let (first, opens_sentence) = (splitter.pieces.len(), at == 0 || splitter.pause);
        splitter.chunk(chunk);
        if let [piece] = &mut splitter.pieces[first..] {
            piece.in_capitals = is_in_capitals(written.get(at..).unwrap_or(&[]), opens_sentence);
        }
    }
    splitter.pieces
}

/// Whether the first of `words` is in capitals for a reason other than its place or a heading's style.
fn is_in_capitals(words: &[&str], opens_sentence: bool) -> bool {
    let [word, next, ..] = words else {
        return false;
    };
    let is_expected = *word == "I" || opens_sentence && word.len() == 1;
    word.len() <= 3
        && word.bytes().all(|byte| byte.is_ascii_uppercase())
        && !is_expected
        && next.starts_with(char::is_lowercase)
}

/// Whether a piece is a quantity or a version, such as `30`, `-1` or `4.12`.
pub fn is_number(text: &str) -> bool {
    let digits = text.strip_prefix(['-', '+']).unwrap_or(text);
    digits.starts_with(|c: char| c.is_ascii_digit())
        && digits.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.')
}

fn plain_punctuation(c: char) -> char {
    match c {
        '\u{2018}' | '\u{2019}' => '\'',
        '\u{201c}' | '\u{201d}' => '"',
        '\u{2010}'..='\u{2013}' => '-',
        _ => c,
    }
}

impl Splitter {
    /// Takes the punctuation off a run of text between spaces.
    fn chunk(&mut self, chunk: &str) {
        const QUOTES: [char; 3] = ['"', '`', '\''];
        const CLOSERS: [char; 7] = [',', '.', ';', ':', '?', '!', ')'];
        match chunk {
            "'s" => return,
            "\u{2014}" => {
                self.pause = true;
                return;
            }
            _ => {}
        }
        let opened = chunk.trim_start_matches(|c| c == '(' || QUOTES.contains(&c));
        let mut core = opened.trim_end_matches(|c| CLOSERS.contains(&c) || QUOTES.contains(&c));
        if core.contains('(') && opened[core.len()..].starts_with(')') {
            core = &opened[..=core.len()];
        }
        // After a digit, these are part of the amount: a factorial, feet or inches.
        if core.ends_with(|c: char| c.is_ascii_digit())
            && opened[core.len()..].starts_with(['!', '\'', '"'])
            && !self.quoted
            && !chunk[..chunk.len() - opened.len()].contains(QUOTES)
        {
            core = &opened[..=core.len()];
        }
        let before = &chunk[..chunk.len() - opened.len()];
        let after = &opened[core.len()..];
        if core.is_empty() {
            // Quoted or repeated punctuation is the subject, as in `split on ","` or `cd ..`.
            let is_quote = chunk.chars().all(|c| QUOTES.contains(&c));
            if !is_quote && (after.len() > 1 && after != "..." || self.quoted) {
                self.push(chunk);
            }
            self.bracket |= chunk.contains(['(', ')']);
            self.quoted &= !chunk.contains(QUOTES);
            self.pause |= !chunk.contains(QUOTES);
            return;
        }
        self.pause |= before.contains('(');
        self.bracket |= before.contains('(');
        self.quoted |= before.contains(QUOTES);
        if self.quoted {
            self.push(core);
        } else {
            self.core(core);
        }
        self.bracket |= after.contains(')');
        self.quoted &= !after.contains(QUOTES);
        self.pause |= after.contains(CLOSERS) && !matches!(core, "vs" | "e.g" | "i.e");
    }

    /// Splits what is left of a chunk once the punctuation around it is gone.
    fn core(&mut self, core: &str) {
        if core.bytes().all(|byte| byte.is_ascii_lowercase()) {
            return self.push(core);
        }
        if let Some((word, ending)) = core.rsplit_once('\'')
            && let Some(expanded) = contraction(word, ending)
        {
            return expanded
                .iter()
                .filter(|word| !word.is_empty())
                .for_each(|word| self.push(word));
        }
        if let Some((amount, unit)) = core.split_once('/')
            && is_word(amount)
            && RATE_UNITS.contains(&unit)
        {
            let unit = if unit == "min" { "minute" } else { unit };
            return [amount, "per", unit].into_iter().for_each(|word| self.push(word));
        }
        if !self.quantity(core) && !self.hyphenated(core) {
            self.push(core);
        }
    }

    /// Reads `#482`, `v2`, `1,000`, `30s` and `30-day`.
    fn quantity(&mut self, core: &str) -> bool {
        let bare = core.strip_prefix(['#', 'v']).unwrap_or(core);
        let end = bare.find(|c: char| !c.is_ascii_digit() && c != '.' && c != ',');
        let (number, suffix) = bare.split_at(end.unwrap_or(bare.len()));
        let grouped = number.split(',').skip(1).all(|group| group.len() == 3);
        let number = number.replace(',', "");
        if !grouped || !is_number(&number) {
            return false;
        }
        let unit = UNITS.split(' ').find_map(|unit| unit.strip_prefix(suffix)?.strip_prefix('='));
        let word = suffix.strip_prefix('-').filter(|word| word.len() > 2 && is_word(word));
        match (suffix, unit.or(word)) {
            ("", _) => self.push(&number),
            ("k", _) if !number.contains('.') => self.push(&format!("{number}000")),
            // "500s" and "404s" are as likely to be status codes as durations.
            ("s", _) if number.len() == 3 && number.starts_with(['4', '5']) => return false,
            (_, Some(unit)) if bare.len() == core.len() => {
                self.push(&number);
                self.push(unit);
            }
            _ => return false,
        }
        true
    }

    /// Reads "end-to-end" as three words. Flags and names with digits stay whole.
    fn hyphenated(&mut self, core: &str) -> bool {
        if !core.split('-').all(is_word) {
            return false;
        }
        let first = self.pieces.len();
        let binds = !KEEP_HYPHEN.iter().any(|word| core.starts_with(word.trim_end_matches('e')));
        let mut word = String::new();
        for part in core.split('-') {
            let is_prefix = binds && word.is_empty() && PREFIXES.contains(&part);
            word.push_str(part);
            if !is_prefix {
                self.push(&std::mem::take(&mut word));
            }
        }
        if !word.is_empty() {
            self.push(&word);
        }
        self.pieces[first..].iter_mut().for_each(|piece| piece.hyphenated = core.contains('-'));
        true
    }

    fn push(&mut self, text: &str) {
        let after_pause = std::mem::take(&mut self.pause);
        let after_bracket = std::mem::take(&mut self.bracket);
        self.pieces.push(Piece {
            text: text.to_owned(),
            after_pause,
            after_bracket,
            quoted: self.quoted,
            hyphenated: false,
            in_capitals: false,
        });
    }
}

fn is_word(text: &str) -> bool {
    !text.is_empty() && text.chars().all(char::is_alphabetic)
}

fn contraction<'a>(word: &'a str, ending: &str) -> Option<[&'a str; 2]> {
    Some(match (word, ending) {
        ("can", "t") => ["can", "not"],
        ("won", "t") => ["will", "not"],
        (_, "t") => [word.strip_suffix('n')?, "not"],
        ("let", "s") => ["let", "us"],
        ("what" | "it" | "that" | "there" | "who" | "how" | "where" | "why", "s") => [word, "is"],
        (_, "s") => [word, ""],
        (_, "re" | "m") => [word, "are"],
        (_, "ve") => [word, "have"],
        (_, "ll") => [word, "will"],
        (_, "d") => [word, "would"],
        _ => return None,
    })
}
