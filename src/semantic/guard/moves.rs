//! The changes of word order that keep a text's meaning.

use std::ops::Range;

use super::hash;
use super::stem::Form;
use super::token::{Role, Token, mark};

const AND: u64 = hash("=and");
const BY: u64 = hash("=by");
const RESPECTIVELY: u64 = hash("=respectively");
/// The longest list item that may change places, in tokens.
const MAX_ITEM: usize = 8;

/// Calls `emit` with each order that is one move away from `tokens`.
pub fn each(tokens: &[Token], emit: &mut dyn FnMut(Vec<Token>)) {
    let mut moves = Moves { tokens, emit };
    moves.unfront();
    for (at, token) in tokens.iter().enumerate() {
        if token.role.is_link() {
            moves.fold(at);
            moves.shift_phrase(at);
        } else if token.role == Role::Conjunction {
            moves.swap_items(at);
        } else if token.has(mark::ADVERB) {
            moves.shift_adverb(at);
        } else if token.has(mark::PASSIVE) {
            moves.activate(at);
        } else if token.role == Role::Term {
            moves.verbalise(at);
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
        if !t[0].role.is_link() {
            return;
        }
        let pause = (2..t.len()).find(|&at| t[at].has(mark::AFTER_PAUSE));
        for split in pause.map_or(2..self.run_end(1), |at| at..at + 1) {
            let scope = (split + 1..t.len()).take_while(|&at| t[at].role != Role::Conjunction);
            // Inside one of two joined clauses, the phrase would no longer cover the other.
            let joined = t[split..].iter().any(|token| token.role == Role::Conjunction);
            let stops = scope.filter(|&at| !joined && t[at].role.is_link() && t[at].role != Role::Of);
            for stop in stops.chain([t.len()]) {
                let mut moved = self.exchange(0..split, split..stop);
                moved[0].marks &= !mark::AFTER_PAUSE;
                pin_vague_links(&mut moved[..stop]);
                (self.emit)(moved);
            }
        }
    }

    /// "The size of the pool" to "the pool size".
    fn fold(&mut self, link: usize) {
        let t = self.tokens;
        let end = self.run_end(link + 1);
        let is_foldable = t[link].is_vague() && !t[link].has(mark::DESTINATION | mark::EXACT);
        let is_whole = t.get(end).is_none_or(|next| next.role != Role::Conjunction);
        if !is_foldable || !is_whole || end == link + 1 {
            return;
        }
        for place in self.run_start(link)..link {
            // Nothing goes in front of a verb: "test for backups" is not "backup the tests".
            if place == 0 && link > 1 && t[0].has(mark::VERB) && t[0].form == Form::Base && t[1].has(mark::AFTER_ARTICLE) {
                continue;
            }
            let mut moved = [&t[..place], &t[link + 1..end], &t[place..link], &t[end..]].concat();
            let length = end - link - 1;
            moved[place..place + length].iter_mut().for_each(|token| token.marks |= mark::FOLDED);
            // "Backup on the replica" must not go on to "back up the replica".
            moved[end - 2].marks |= mark::NOUN;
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
                // Between "from" and "to", a phrase describes the source alone.
                let ends = |links: &[usize]| {
                    links.iter().filter(|&&at| matches!(t[at].role, Role::From | Role::To)).count()
                };
                let is_route_only = last == 2 && ends(left) + ends(right) == 2;
                let splits_route = has_route && !is_route_only && (ends(left) == 1 || ends(right) == 1);
                let strands = is_route_only && t.get(bounds[last]).is_some_and(|next| next.role == Role::Place);
                if passes && !splits_route && !strands {
                    let mut moved = self.exchange(link..bounds[middle], bounds[middle]..bounds[last]);
                    pin_vague_links(&mut moved[link..bounds[last]]);
                    (self.emit)(moved);
                }
            }
        }
    }

    fn may_pass(&self, a: usize, b: usize) -> bool {
        let t = self.tokens;
        // "Copy the logs in production to the bucket" is not "to the bucket in production".
        let relocates = |place: usize, route: usize| {
            t[place].role == Role::Place
                && t[place + 1].role != Role::Number
                && matches!(t[route].role, Role::From | Role::To)
                && t[route + 1].role != Role::Number
                && !t[route].has(mark::VAGUE)
        };
        t[a].family != t[b].family && !relocates(a, b) && !relocates(b, a)
    }

    /// "Logs and metrics" to "metrics and logs", and likewise in longer lists.
    fn swap_items(&mut self, conjunction: usize) {
        let t = self.tokens;
        if t.iter().any(|token| token.family == RESPECTIVELY) {
            return;
        }
        let last = conjunction + 1;
        let mut separators = vec![conjunction];
        let mut start = self.run_start(conjunction);
        while start > 0 && start < separators[separators.len() - 1] && t[start].has(mark::AFTER_PAUSE) {
            separators.push(start);
            start = self.run_start(start);
        }
        // Every item but the first starts at a separator; the first may start anywhere.
        for (index, &first_end) in separators.iter().enumerate() {
            let is_first = index + 1 == separators.len();
            let starts = if is_first {
                first_end.saturating_sub(MAX_ITEM)..first_end
            } else {
                separators[index + 1]..separators[index + 1] + 1
            };
            for start in starts {
                for end in last + 1..=(last + MAX_ITEM).min(t.len()) {
                    self.swap(start..first_end, last..end, conjunction);
                }
                for pair in separators[..=index].windows(2) {
                    self.swap(start..first_end, pair[1]..pair[0], conjunction);
                }
            }
        }
    }

    fn swap(&mut self, a: Range<usize>, b: Range<usize>, conjunction: usize) {
        let t = self.tokens;
        let links = |item: &Range<usize>| {
            t[item.clone()].iter().filter(|t| !t.role.is_content() && t.role != Role::Of).map(|t| t.role)
        };
        let is_plain = |item: &Range<usize>| {
            links(item).all(|role| role.is_link() && role != Role::Subordinator)
                && t[item.end - 1].role.is_content()
                && t[item.start].role != Role::Of
                && !t[item.start + 1..item.end].iter().any(|token| token.has(mark::AFTER_PAUSE))
        };
        if !is_plain(&a) || !is_plain(&b) || !links(&a).eq(links(&b)) {
            return;
        }
        // Steps have an order: "drain the node and reboot".
        let is_step = |at: usize| t[at].has(mark::VERB) && t[at].form != Form::S && !t[at].has(mark::AFTER_ARTICLE);
        let are_steps = t[conjunction].family == AND && (is_step(a.start) || is_step(b.start));
        // In "A to B and C to D", B and C are not a pair.
        let before = t[..a.start].iter().rfind(|token| !token.role.is_content());
        let after = t[b.end..].iter().find(|token| !token.role.is_content());
        let straddles = before.zip(after).is_some_and(|(x, y)| x.role.is_link() && x.family == y.family);
        let is_whole = self.run_end(b.end - 1) == b.end || a.len() == b.len();
        if !are_steps && !straddles && is_whole {
            let mut moved = self.exchange(a.clone(), b.clone());
            for (new, old) in [(a.start, a.start), (b.end - a.len(), b.start)] {
                moved[new].marks &= !mark::AFTER_PAUSE;
                moved[new].marks |= t[old].marks & mark::AFTER_PAUSE;
            }
            (self.emit)(moved);
        }
    }

    /// "Automatically restart pods" to "restart pods automatically".
    fn shift_adverb(&mut self, at: usize) {
        let t = self.tokens;
        // In "delete manually created snapshots" it belongs to the participle.
        let describes = |next: usize| {
            t.get(next).is_some_and(|next| next.form == Form::Ed && !next.has(mark::PASSIVE))
                && t.get(next + 1).is_some_and(|noun| noun.role.is_content() && !noun.has(mark::AFTER_ARTICLE))
        };
        if describes(at + 1) {
            return;
        }
        let clause = (at + 1..t.len()).take_while(|&next| {
            !matches!(t[next].role, Role::Operator | Role::Conjunction | Role::Subordinator)
        });
        for last in clause.filter(|&last| !describes(last + 1)) {
            let moved = self.exchange(at..at + 1, at + 1..last + 1);
            (self.emit)(moved);
        }
    }

    /// "Keys are rotated by the job" to "the job rotates keys".
    fn activate(&mut self, verb: usize) {
        let t = self.tokens;
        let has_agent = t.get(verb + 1).is_some_and(|next| next.family == BY)
            && t.get(verb + 2).is_some_and(|agent| agent.role == Role::Term);
        let (agent, end) = if has_agent {
            let end = self.run_end(verb + 2);
            (verb + 2..end, end)
        } else {
            (verb..verb, verb + 1)
        };
        let mut start = self.run_start(verb);
        while start > 1 && t[start - 1].role.is_vague() {
            start = self.run_start(start - 1);
        }
        if start == verb || !has_agent && self.run_end(verb) != end && !t[end].has(mark::ADVERB) && t[end].role != Role::Number {
            return;
        }
        let active = [as_verb(t[verb])];
        // "Sorted by date" has no agent, so the "by" phrase may also stay where it is.
        (self.emit)([&t[..start], &active, &t[start..verb], &t[verb + 1..]].concat());
        if has_agent {
            (self.emit)([&t[..start], &t[agent], &active, &t[start..verb], &t[end..]].concat());
        }
    }

    /// "Key rotation" and "rotation of keys" to "rotate keys".
    fn verbalise(&mut self, at: usize) {
        let t = self.tokens;
        let is_action = matches!(t[at].form, Form::Action | Form::Ing) || t[at].has(mark::ACTION);
        if !is_action || t[at].has(mark::NOUN) || self.run_end(at) != at + 1 {
            return;
        }
        let start = self.run_start(at + 1);
        let mut verb = [as_verb(t[at])];
        verb[0].marks |= mark::NOUN;
        let mut moved = if t.get(at + 1).is_some_and(|next| next.role == Role::Of) {
            [&t[..at], &verb, &t[at + 2..]].concat()
        } else {
            // "Test the migration" has its verb already, and is not "migrate the tests".
            let has_verb = t[start].has(mark::VERB) && t[start].form != Form::Action
                || t[start + 1..=at].iter().any(|token| token.has(mark::AFTER_ARTICLE));
            if start == at || has_verb {
                return;
            }
            [&t[..start], &verb, &t[start..at], &t[at + 1..]].concat()
        };
        if start > 0 && moved[start - 1].role == Role::For {
            moved[start - 1].marks |= mark::PURPOSE;
        }
        (self.emit)(moved);
    }

    /// The start of the run of content words that ends before `end`.
    fn run_start(&self, end: usize) -> usize {
        let mut start = end;
        while start > 0 && self.tokens[start - 1].role.is_content() {
            start -= 1;
            if self.tokens[start].has(mark::AFTER_PAUSE) {
                break;
            }
        }
        start
    }

    /// The end of the run of content words that begins at `start`.
    fn run_end(&self, start: usize) -> usize {
        let continues = |at: &usize| {
            let token = self.tokens[*at];
            token.role.is_content() && (*at == start || !token.has(mark::AFTER_PAUSE))
        };
        start + (start..self.tokens.len()).take_while(continues).count()
    }

    /// The end of the movable phrase at `link`, with any "of" phrases that hang on it.
    fn phrase_end(&self, link: usize) -> Option<usize> {
        let role = |at: usize| self.tokens.get(at).map(|token| token.role);
        if link == 0 || !(Role::For..=Role::Preposition).contains(&role(link)?) {
            return None;
        }
        let mut end = self.run_end(link + 1);
        while role(end) == Some(Role::Of) {
            end = self.run_end(end + 1);
        }
        (end > link + 1).then_some(end)
    }

    /// The tokens with two ranges exchanged, `a` being the earlier.
    fn exchange(&self, a: Range<usize>, b: Range<usize>) -> Vec<Token> {
        let t = self.tokens;
        [&t[..a.start], &t[b.clone()], &t[a.end..b.start], &t[a], &t[b.end..]].concat()
    }
}

fn as_verb(token: Token) -> Token {
    Token { form: Form::Base, marks: token.marks & !(mark::PASSIVE | mark::AFTER_ARTICLE), ..token }
}

/// Vague prepositions that passed each other no longer stand for each other, or "for A on B"
/// would come to match "for B on A".
fn pin_vague_links(tokens: &mut [Token]) {
    let is_loose = |token: &Token| token.is_vague() && token.role != Role::Of;
    if tokens.iter().filter(|token| is_loose(token)).count() > 1 {
        tokens.iter_mut().filter(|token| is_loose(token)).for_each(|token| token.marks |= mark::EXACT);
    }
}
