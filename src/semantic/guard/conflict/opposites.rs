//! Finds opposites, by a table and by their prefixes.

use super::{
    Conflict,
    side::{Side, only},
};
use crate::semantic::guard::{entries, lexicon::Lexicon, token::Token};

/// Two words that differ only in these are opposites: "unlock", "import" and "export".
const PREFIXES: [&str; 26] = [
    "", "un", "non", "dis", "de", "in", "im", "il", "ir", "a", "anti", "mis", "en", "ex", "up",
    "down", "over", "under", "pre", "post", "sub", "super", "on", "off", "out", "inter",
];
const SUFFIXES: [&str; 2] = ["less", "ful"];
const MIN_ROOT: usize = 3;

/// One side of a line of `data/opposites.txt`.
struct Pole {
    words: Vec<Token>,
    /// Set for words such as "disable", which also conflict with a text that has neither side.
    negates: bool,
}

pub struct Opposites(Vec<Vec<Pole>>);

impl Opposites {
    pub fn new(lexicon: &Lexicon) -> Self {
        let pole = |side: &str| {
            let words = side.trim().trim_start_matches('!').split(',');
            Pole {
                words: words.filter_map(|word| read(lexicon, word)).collect(),
                negates: side.contains('!'),
            }
        };
        let lines = entries(include_str!("../data/opposites.txt"));
        Self(lines.map(|line| line.split('/').map(pole).collect()).collect())
    }

    pub(super) fn find(&self, lexicon: &Lexicon, a: &Side, b: &Side) -> Option<Conflict> {
        self.0.iter().find_map(|scale| opposed(scale, a, b)).or_else(|| affixed(lexicon, a, b))
    }
}

/// Finds a conflict on one line of the table. There is one if a text has more words of one side and
/// the other text more of another. There is also one if the counts agree but the sides are applied
/// to other things: "allow A and block B" against "block A and allow B".
fn opposed(scale: &[Pole], a: &Side, b: &Side) -> Option<Conflict> {
    let members = |side: &Side| -> Vec<Vec<usize>> {
        let of = |pole: &Pole| {
            side.find(|token| pole.words.iter().any(|word| word.means(token))).collect()
        };
        scale.iter().map(of).collect()
    };
    let (in_a, in_b) = (members(a), members(b));
    let opposites = |x: usize, y: usize| Conflict::Opposites(a.word(x), b.word(y));
    (0..scale.len()).find_map(|pole| {
        if let Some(&x) = in_a[pole].get(in_b[pole].len()) {
            let y = (0..scale.len()).find_map(|other| in_b[other].get(in_a[other].len()));
            let lone = || scale[pole].negates.then(|| Conflict::Negation(a.word(x)));
            return y.map(|&y| opposites(x, y)).or_else(lone);
        }
        in_a[pole].iter().find_map(|&x| {
            let object = *a.scope(x).first()?;
            let has_object = |y: &&usize| b.scope(**y).first() == Some(&object);
            let y = in_b.iter().flatten().find(has_object)?;
            in_b[pole].iter().find(has_object).is_none().then(|| opposites(x, *y))
        })
    })
}

/// Two words with one root: "safe" and "unsafe", "encrypt" and "decrypt".
fn affixed(lexicon: &Lexicon, a: &Side, b: &Side) -> Option<Conflict> {
    let roots = |side: &Side| {
        let mut roots = Vec::new();
        for at in side.unmatched() {
            let word = side.words[at];
            let prefixed =
                PREFIXES.iter().filter_map(|affix| Some((*affix, word.strip_prefix(affix)?)));
            let suffixed =
                SUFFIXES.iter().filter_map(|affix| Some((*affix, word.strip_suffix(affix)?)));
            for (affix, root) in prefixed.chain(suffixed).filter(|(_, root)| root.len() >= MIN_ROOT)
            {
                roots.extend(read(lexicon, root).map(|root| (at, affix, root)));
            }
        }
        roots
    };
    let others = roots(b);
    roots(a).into_iter().find_map(|(x, affix, root)| {
        let (y, ..) = others.iter().find(|other| other.1 != affix && other.2.means(&root))?;
        Some(Conflict::Opposites(a.word(x), b.word(*y)))
    })
}

fn read(lexicon: &Lexicon, word: &str) -> Option<Token> {
    only(lexicon.resolve(lexicon.split(word)).into_iter()).map(|word| word.token)
}
