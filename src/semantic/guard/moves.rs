//! The changes of word order that keep a text's meaning. Those within lists are in `lists`.
//!
//! Each move's comment gives a text before and after it. A move leaves marks on the tokens that it
//! touched, by which `compare` refuses two moves that are each safe but together change the meaning.
//! Throughout, `t` is the text's tokens, and a *run* is a stretch of content words with no pause.

use super::runs::{BY, exchange, run_end, run_start};
use super::stem::Form;
use super::token::{Mark, Role, Token};
use super::{hash, lists};

const ADD: u64 = hash("add");
const CHOOSE: u64 = hash("choos");
const STRATEGY: u64 = hash("strategy");
const USE: u64 = hash("use");
const WITH: Token = Token {
    family: hash("=with"),
    senses: u32::MAX,
    spelling: 0,
    marks: Mark::empty(),
    role: Role::Preposition,
    form: Form::Base,
};

/// Calls `emit` with each order that is one move away from `tokens`.
pub fn each(tokens: &[Token], emit: &mut dyn FnMut(Vec<Token>)) {
    let mut moves = Moves { tokens, emit };
    moves.unfront();
    for (at, token) in tokens.iter().enumerate() {
        if token.role.is_link() {
            moves.fold(at);
            moves.shift_phrase(at);
            moves.nominalise(at);
        } else if token.role == Role::Conjunction {
            lists::reorder(tokens, at, moves.emit);
        } else if token.has(Mark::ADVERB) {
            moves.shift_adverb(at);
        } else if token.has(Mark::PASSIVE) {
            moves.activate(at);
        } else if token.role == Role::Term {
            moves.verbalise(at);
            moves.use_to_with(at);
            if token.has(Mark::LIGHT) {
                moves.drop_light(at);
            }
            if token.has(Mark::ADJECTIVE) {
                moves.attribute(at);
            }
            if token.has(Mark::CLASSIFIER) {
                moves.classify(at);
            }
        }
        if token.has(Mark::AFTER_BRACKET) {
            lists::swap_alias(tokens, at, moves.emit);
        }
    }
}

struct Moves<'a> {
    tokens: &'a [Token],
    emit: &'a mut dyn FnMut(Vec<Token>),
}

impl Moves<'_> {
    /// "On staging, enable logging" to "enable logging on staging".
    fn unfront(&mut self) {
        let t = self.tokens;
        if !t.first().is_some_and(|first| first.role.is_link()) {
            return;
        }
        let pause = (2..t.len()).find(|&at| t[at].has(Mark::AFTER_PAUSE));
        for split in pause.map_or(2..run_end(t, 1), |at| at..at + 1) {
            // Inside one of two joined clauses, the phrase would no longer cover the other.
            let joined = t[split..].iter().any(|token| token.role == Role::Conjunction);
            // The phrase must land after any other with the same preposition. Otherwise "on A,
            // alert on B" and "on B, alert on A" could reach the same order.
            let like = (split..t.len())
                .rfind(|&at| t[at].family == t[0].family && is_value(t, at) == is_value(t, 0));
            let stops = (like.unwrap_or(split) + 1..t.len())
                .filter(|&at| !joined && t[at].role.is_link() && t[at].role != Role::Of);
            for stop in stops.chain([t.len()]) {
                let mut moved = exchange(t, 0..split, split..stop);
                pin_vague_links(&mut moved[..stop]);
                (self.emit)(moved);
            }
        }
    }

    /// "The size of the pool" to "the pool size".
    fn fold(&mut self, link: usize) {
        let t = self.tokens;
        let end = run_end(t, link + 1);
        // A phrase that says when can fold only into an event. "A crash on startup" is "a startup
        // crash", but "rotate keys on login" is not "rotate login keys".
        let times_verb = t[link].has(Mark::WHEN) && link > 0 && !t[link - 1].has(Mark::EVENT);
        let is_foldable =
            t[link].is_vague() && !t[link].has(Mark::DESTINATION | Mark::EXACT) && !times_verb;
        let is_whole = t.get(end).is_none_or(|next| next.role != Role::Conjunction);
        if !is_foldable || !is_whole || end == link + 1 {
            return;
        }
        let mut start = run_start(t, link);
        // "Backup and restore plan" is one compound.
        if start == 2 && t[1].role == Role::Conjunction && link > 3 {
            start = 0;
        }
        // A compound starts after its article, and a verb before that is no part of it.
        let start = (start..link).rfind(|&at| t[at].has(Mark::AFTER_ARTICLE)).unwrap_or(start);
        for place in (start..link).filter(|&place| t[place].role.is_content()) {
            let mut moved = [&t[..place], &t[link + 1..end], &t[place..link], &t[end..]].concat();
            let length = end - link - 1;
            for token in &mut moved[place..place + length] {
                token.marks = token.marks & !Mark::AFTER_ARTICLE | Mark::FOLDED;
            }
            let opening = Mark::GAP | Mark::AFTER_ARTICLE;
            moved[place].marks |= t[place].marks & opening;
            moved[place + length].marks &= !opening;
            // "Backup on the replica" must not go on to "back up the replica".
            moved[end - 2].marks |= Mark::NOUN;
            (self.emit)(moved);
        }
    }

    /// "From A to B" to "to B from A".
    fn shift_phrase(&mut self, link: usize) {
        let t = self.tokens;
        let mut bounds = vec![link];
        while let Some(end) = bounds.last().and_then(|&start| self.phrase_end(start)) {
            bounds.push(end);
        }
        let has_route = [Role::From, Role::To].iter().all(|role| t.iter().any(|t| t.role == *role));
        for last in 2..bounds.len().min(5) {
            for middle in 1..last {
                let (left, right) = (&bounds[..middle], &bounds[middle..last]);
                let passes = left.iter().all(|&a| right.iter().all(|&b| self.may_pass(a, b)));
                // A phrase between "from" and "to" describes only the source, as in "from the cache in
                // Paris to disk". So neither end may move away from it.
                let ends = |links: &[usize]| {
                    links.iter().filter(|&&at| matches!(t[at].role, Role::From | Role::To)).count()
                };
                let is_route_only = last == 2 && ends(left) + ends(right) == 2;
                let splits_route =
                    has_route && !is_route_only && (ends(left) == 1 || ends(right) == 1);
                let strands = is_route_only
                    && t.get(bounds[last]).is_some_and(|next| next.role == Role::Place);
                if passes && !splits_route && !strands {
                    let mut moved = exchange(t, link..bounds[middle], bounds[middle]..bounds[last]);
                    pin_vague_links(&mut moved[link..bounds[last]]);
                    (self.emit)(moved);
                }
            }
        }
    }

    /// Whether the phrases whose prepositions are at `a` and `b` may change places.
    fn may_pass(&self, a: usize, b: usize) -> bool {
        let t = self.tokens;
        let is_value = |link: usize| is_value(t, link);
        // "Copy the logs in production to the bucket" is not "to the bucket in production".
        let relocates = |place: usize, route: usize| {
            t[place].role == Role::Place
                && matches!(t[route].role, Role::From | Role::To)
                && !t[route].has(Mark::VAGUE)
                && !is_value(place)
                && !is_value(route)
        };
        (t[a].family != t[b].family || t[a].role == Role::Place && is_value(a) != is_value(b))
            && !relocates(a, b)
            && !relocates(b, a)
    }

    /// "Automatically restart pods" to "restart pods automatically".
    fn shift_adverb(&mut self, at: usize) {
        let t = self.tokens;
        // In "delete manually created snapshots" it belongs to the participle.
        let describes = |next: usize| {
            next > 1
                && t.get(next).is_some_and(|next| next.form == Form::Ed && !next.has(Mark::PASSIVE))
                && t.get(next + 1)
                    .is_some_and(|noun| noun.role.is_content() && !noun.has(Mark::AFTER_ARTICLE))
        };
        if describes(at + 1) {
            return;
        }
        // The adverb stops before a second verb, as it would then describe that one: "restart pods
        // that failed automatically".
        let clause = (at + 1..t.len()).take_while(|&next| {
            let previous = t[..next].iter().rfind(|token| !token.has(Mark::ADVERB));
            let is_participle = matches!(t[next].form, Form::Ed | Form::Ing)
                && !t[next].has(Mark::AFTER_AUXILIARY)
                && previous.is_some_and(|noun| noun.form == Form::S);
            !matches!(t[next].role, Role::Operator | Role::Conjunction | Role::Subordinator)
                && !t[next].has(Mark::ADVERB)
                && (previous.is_none() || !is_participle && !t[next].has(Mark::AFTER_PAUSE))
        });
        for last in clause.filter(|&last| !describes(last + 1)) {
            (self.emit)(exchange(t, at..at + 1, at + 1..last + 1));
        }
    }

    /// "Keys are rotated by the job" to "the job rotates keys".
    fn activate(&mut self, verb: usize) {
        let t = self.tokens;
        let mut start = run_start(t, verb);
        while start > 1 && t[start - 1].role.is_vague() {
            start = run_start(t, start - 1);
        }
        if start == verb {
            return;
        }
        let active = [as_verb(t[verb])];
        // "Sorted by date" has no agent, so a "by" phrase may also stay where it is.
        if !t[verb].has(Mark::STATE) {
            (self.emit)([&t[..start], &active, &t[start..verb], &t[verb + 1..]].concat());
        }
        if t.get(verb + 1).is_some_and(|next| next.family == BY) {
            let end = run_end(t, verb + 2);
            (self.emit)(
                [&t[..start], &t[verb + 2..end], &active, &t[start..verb], &t[end..]].concat(),
            );
        }
    }

    /// "Key rotation" and "rotation of keys" to "rotate keys".
    fn verbalise(&mut self, at: usize) {
        let t = self.tokens;
        let is_derived = matches!(t[at].form, Form::Action | Form::Ing);
        if !(is_derived || t[at].has(Mark::ACTION))
            || t[at].has(Mark::NOUN)
            || run_end(t, at) != at + 1
        {
            return;
        }
        let start = run_start(t, at + 1);
        let mut verb = [as_verb(t[at])];
        verb[0].marks |= Mark::MADE_VERB;
        let mut emit = |mut moved: Vec<Token>| {
            if start > 0 && moved[start - 1].role == Role::For {
                moved[start - 1].marks |= Mark::PURPOSE;
            }
            (self.emit)(moved);
        };
        if t.get(at + 1).is_some_and(|next| {
            next.role == Role::Of || is_derived && (next.role == Role::For || next.has(Mark::VAGUE))
        }) {
            emit([&t[..at], &verb, &t[at + 2..]].concat());
        }
        // "Test the migration" has its verb already, and is not "migrate the tests".
        let first = t[start];
        let is_verb = first.has(Mark::VERB) && matches!(first.form, Form::Base | Form::Ing)
            || first.form == Form::Ing && !is_derived
            || first.has(Mark::AFTER_RELATIVE);
        let object = (start..=at).rfind(|&at| t[at].has(Mark::AFTER_ARTICLE)).unwrap_or(start);
        if object < at && (object > start || !is_verb || at > start + 1) {
            emit([&t[..object], &verb, &t[object..at], &t[at + 1..]].concat());
        }
    }

    /// "A policy for rotating keys" to "a policy for key rotation", which can then be folded.
    fn nominalise(&mut self, link: usize) {
        let t = self.tokens;
        let end = run_end(t, link + 1);
        if link > 0 && t[link].role.is_vague() && end > link + 2 && t[link + 1].form == Form::Ing {
            let mut moved = exchange(t, link + 1..link + 2, link + 2..end);
            moved[end - 1].marks |= Mark::MADE_NOUN | Mark::NOUN;
            (self.emit)(moved);
        }
    }

    /// Leaves out a word that adds nothing where it stands.
    fn drop_light(&mut self, at: usize) {
        let t = self.tokens;
        let end = run_end(t, at + 1);
        let next = t.get(end).map(|next| next.role);
        let is_activity = |at: usize| matches!(t[at].form, Form::Ing | Form::Action);
        let has_purpose =
            matches!(next, Some(Role::For | Role::Place | Role::Conjunction | Role::Preposition))
                || t.get(end).is_some_and(|next| next.has(Mark::VAGUE));
        // Without its verb, "use test data" would be an order to test.
        let has_object = at == 0
            && end > 1
            && t[0].has(Mark::VERB)
            && t[0].form != Form::Action
            && !(t[1].has(Mark::VERB) && t[1].form == Form::Base && end > 2);
        let dropped = match t[at].family {
            // "Add pagination", "use caching".
            ADD | USE if has_object && is_activity(end - 1) => Some(Mark::empty()),
            // "Use Redis for sessions" is "Redis for sessions", but not "build Redis for sessions".
            USE | CHOOSE if has_object && has_purpose => Some(Mark::USED),
            ADD if has_object && has_purpose => Some(Mark::ADDED),
            // "Caching strategy".
            STRATEGY if at > 0 && is_activity(at - 1) => Some(Mark::empty()),
            _ => None,
        };
        if let Some(marks) = dropped {
            let mut moved = [&t[..at], &t[at + 1..]].concat();
            moved[0].marks |= marks;
            (self.emit)(moved);
        }
        // "Strategy for caching".
        if t[at].family == STRATEGY
            && at == 0
            && t.len() > 2
            && t[1].role == Role::For
            && (is_activity(2) || is_activity(run_end(t, 2) - 1))
        {
            (self.emit)(t[2..].to_vec());
        }
    }

    /// "Use Terraform to manage DNS" and "manage DNS using Terraform" to "manage DNS with Terraform".
    fn use_to_with(&mut self, at: usize) {
        let t = self.tokens;
        let end = run_end(t, at + 1);
        if t[at].family != USE || end == at + 1 {
            return;
        }
        if at > 1 && t[at].form == Form::Ing && !t[at].has(Mark::AFTER_AUXILIARY) {
            (self.emit)([&t[..at], &[WITH], &t[at + 1..]].concat());
        }
        if at == 0 && t.get(end).is_some_and(|next| matches!(next.role, Role::To | Role::For)) {
            for stop in [run_end(t, end + 1), t.len()] {
                (self.emit)([&t[end + 1..stop], &[WITH], &t[1..end], &t[stop..]].concat());
            }
        }
    }

    /// "The tests are flaky" to "flaky tests".
    fn attribute(&mut self, at: usize) {
        let t = self.tokens;
        let start = run_start(t, at);
        if t[at].has(Mark::AFTER_AUXILIARY) && start < at && run_end(t, at) == at + 1 {
            let mut moved = exchange(t, start..at, at..at + 1);
            moved[start].marks |= Mark::FOLDED;
            moved[start + 1].marks &= !(Mark::GAP | Mark::AFTER_ARTICLE);
            (self.emit)(moved);
        }
    }

    /// "The river Avon" to "the Avon river".
    fn classify(&mut self, at: usize) {
        let t = self.tokens;
        let end = run_end(t, at + 1);
        if t[at].has(Mark::AFTER_ARTICLE) && end > at + 1 && !t[at + 1].has(Mark::GAP) {
            let mut moved = exchange(t, at..at + 1, at + 1..end);
            moved[at].marks |= Mark::AFTER_ARTICLE;
            moved[end - 1].marks &= !Mark::AFTER_ARTICLE;
            (self.emit)(moved);
        }
    }

    /// The end of the movable phrase at `link`, with any "of" phrases that hang on it.
    fn phrase_end(&self, link: usize) -> Option<usize> {
        let role = |at: usize| self.tokens.get(at).map(|token| token.role);
        if link == 0 || !(Role::For..=Role::Preposition).contains(&role(link)?) {
            return None;
        }
        let mut end = run_end(self.tokens, link + 1);
        while role(end) == Some(Role::Of) {
            end = run_end(self.tokens, end + 1);
        }
        (end > link + 1).then_some(end)
    }
}

pub fn is_use_or_strategy(token: &Token) -> bool {
    token.family == USE || token.family == STRATEGY
}

/// Whether the phrase at `link` gives an amount or a date.
fn is_value(tokens: &[Token], link: usize) -> bool {
    tokens.get(link + 1).is_some_and(|next| next.role == Role::Number)
}

fn as_verb(token: Token) -> Token {
    let marks = token.marks & !(Mark::PASSIVE | Mark::AFTER_ARTICLE | Mark::GAP);
    Token { form: Form::Base, marks: marks | Mark::NOUN, ..token }
}

/// Marks vague prepositions as exact once they have passed each other. If they could still stand
/// for each other, "for A on B" would come to match "for B on A".
fn pin_vague_links(tokens: &mut [Token]) {
    let is_loose = |token: &Token| token.is_vague() && token.role != Role::Of;
    if tokens.iter().filter(|token| is_loose(token)).count() > 1 {
        tokens
            .iter_mut()
            .filter(|token| is_loose(token))
            .for_each(|token| token.marks |= Mark::EXACT);
    }
}
