//! Takes inflection off an English word.
//!
//! A full stemmer also strips derivation, and so merges "general" with "generate" and "product"
//! with "production". Derived forms that are safe are listed in `data/forms.txt` instead.

/// The ending a word had.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Form {
    Base,
    /// A plural, or the third person.
    S,
    Ing,
    /// A past tense or participle.
    Ed,
    /// A noun made from a verb, such as "rotation".
    Action,
}

/// The stem that all regular forms of `word` share. It need not be a word itself.
pub fn stem(word: &str) -> (String, Form) {
    if word.len() <= 3 || !word.bytes().all(|byte| byte.is_ascii_lowercase()) {
        return (word.to_owned(), Form::Base);
    }
    let mut stem = word.to_owned();
    let mut form = Form::Base;
    if strip_s(&mut stem) {
        form = Form::S;
    }
    if let Some(tense) = strip_tense(&mut stem) {
        form = tense;
    }
    respell(&mut stem);
    (stem, form)
}

/// A word without its "-ing" or "-ed", as near to its base form as spelling alone allows.
pub fn without_tense(word: &str) -> Option<String> {
    let mut base = word.to_owned();
    word.bytes().all(|byte| byte.is_ascii_lowercase()).then(|| strip_tense(&mut base))??;
    if let Some(rest) = word.strip_suffix("ied").filter(|rest| rest.len() > 1) {
        return Some(format!("{rest}y"));
    }
    const SILENT_E: [&str; 16] = [
        "v", "iz", "c", "u", "bl", "dl", "gl", "pl", "tl", "rs", "ag", "dg", "rg", "ur", "ut", "at",
    ];
    let is_doubled = !matches!(word.get(base.len()..), Some("ing" | "ed"));
    if SILENT_E.iter().any(|ending| base.ends_with(ending)) && !is_doubled && !base.ends_with("eat")
    {
        base.push('e');
    }
    Some(base)
}

fn strip_s(word: &mut String) -> bool {
    let Some(rest) = word.strip_suffix('s') else {
        return false;
    };
    // Without a vowel it is an acronym, and "https" is not the plural of "http".
    if rest.ends_with(['s', 'u', 'i']) || !has_vowel(rest) {
        return false;
    }
    word.pop();
    true
}

fn strip_tense(word: &mut String) -> Option<Form> {
    let (rest, form) = match word.strip_suffix("ing") {
        Some(rest) => (rest, Form::Ing),
        None => (word.strip_suffix("ed").filter(|rest| !rest.ends_with('e'))?, Form::Ed),
    };
    if rest.len() < 2 || !has_vowel(rest) {
        return None;
    }
    word.truncate(rest.len());
    // These undo what the ending did to the spelling: "tried", "stopped", "used" and "noted".
    match *word.as_bytes() {
        [_, .., b'i'] if form == Form::Ed => word.push('e'),
        [_, _, .., a, b] if a == b && !b"aeioulszf".contains(&b) => drop(word.pop()),
        [_, b] if b != b'o' => word.push('e'),
        _ if is_short(word) => word.push('e'),
        _ => {}
    }
    Some(form)
}

/// Gives one spelling to endings that inflection or British spelling change: "policie" becomes
/// "policy", and "colour" becomes "color".
fn respell(word: &mut String) {
    if word.len() > 3 && word.ends_with("ie") {
        word.truncate(word.len() - 2);
        word.push('y');
    } else if word.len() > 3 && word.ends_with('e') && !is_short(&word[..word.len() - 1]) {
        word.pop();
    }
    if word.len() < 6 {
        return;
    }
    for (british, american) in
        [("is", "iz"), ("lys", "lyz"), ("our", "or"), ("ell", "el"), ("oll", "ol")]
    {
        if word.ends_with(british) {
            word.truncate(word.len() - british.len());
            word.push_str(american);
        }
    }
}

fn is_vowel(byte: u8) -> bool {
    b"aeiouy".contains(&byte)
}

fn has_vowel(word: &str) -> bool {
    word.bytes().any(is_vowel)
}

/// Whether the word is one syllable that ends in a vowel and a consonant. A final "e" then makes
/// another word:
/// "plan" and "plane", "not" and "note".
fn is_short(word: &str) -> bool {
    match word.as_bytes() {
        [onset @ .., vowel, last] => {
            !onset.is_empty()
                && !onset.iter().copied().any(is_vowel)
                && is_vowel(*vowel)
                && !is_vowel(*last)
                && !b"wx".contains(last)
        }
        _ => false,
    }
}
