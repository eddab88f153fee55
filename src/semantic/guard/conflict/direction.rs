//! Tells a reversed direction from a text that was only put in another order.

use super::side::Side;
use crate::semantic::guard::{
    runs,
    stem::Form,
    token::{Mark, Role, Token},
};

pub fn is_reversed(a: &Side, b: &Side) -> bool {
    is_rerouted(a, b) || is_turned_passive(a, b) || is_swapped(a, b)
}

/// A word that follows "from" in one text follows "to" in the other.
fn is_rerouted(a: &Side, b: &Side) -> bool {
    let link = |tokens: &[Token], at: usize| {
        runs::run_start(tokens, at + 1).checked_sub(1).map(|link| tokens[link].role)
    };
    a.find(|token| token.role.is_content()).any(|x| {
        link(a.tokens, x) == Some(Role::From)
            && a.partner(x).is_some_and(|y| link(b.tokens, y) == Some(Role::To))
    })
}

/// The same word stands before the verb in both texts, but only one is passive: "A called B" and
/// "A is called by B".
fn is_turned_passive(a: &Side, b: &Side) -> bool {
    let has_agent = |rest: &[Token]| rest.iter().any(|token| token.family == runs::BY);
    a.find(|token| token.form == Form::Ed).any(|x| {
        a.partner(x).is_some_and(|y| {
            let subjects = a.tokens[..x].last().zip(b.tokens[..y].last());
            subjects.is_some_and(|(x, y)| x.means(y))
                && has_agent(&a.tokens[x..])
                && !has_agent(&b.tokens[y..])
                && !b.tokens[y].has(Mark::PASSIVE)
                && b.tokens[y].form != Form::Action
        })
    })
}

/// Two words have traded places around what joins them: "A calls B" and "B calls A". Merely moving
/// a phrase takes the joining word along, so it does not count.
fn is_swapped(a: &Side, b: &Side) -> bool {
    let shared = a.find(|token| token.role.is_content()).filter_map(|x| Some((x, a.partner(x)?)));
    let (shared, is_short): (Vec<_>, _) = (shared.collect(), a.is_short() && b.is_short());
    let is_swap = |(x1, y1): (usize, usize), (x2, y2): (usize, usize)| {
        let (in_a, in_b) = (&a.tokens[x1 + 1..x2], &b.tokens[y2 + 1..y1]);
        // The passive turns the order round and keeps the direction.
        let is_passive = |joint: &[Token]| joint.iter().any(|token| token.has(Mark::PASSIVE));
        if is_passive(in_a) != is_passive(in_b) {
            return false;
        }
        if is_short {
            let joins = |token: &&Token| token.role != Role::Conjunction;
            let is_same = in_a.iter().filter(joins).any(|x| in_b.iter().any(|y| x.means(y)));
            let is_reworded = in_a.iter().filter(joins).any(|x| !a.is_shared(x) && !x.is_vague())
                && in_b.iter().filter(joins).any(|y| !b.is_shared(y) && !y.is_vague());
            return is_same || is_reworded;
        }
        // A long text can be reordered in many harmless ways. So there it is a swap only if the
        // joining word and the word on the far side of the pair have stayed where they were.
        let stays =
            |x: Option<&Token>, y: Option<&Token>| x.map(|x| x.family) == y.map(|y| y.family);
        let binds = |(x, _): (&Token, &Token)| {
            !x.role.is_vague()
                && !x.has(Mark::LIGHT)
                && !matches!(x.role, Role::Conjunction | Role::Operator)
        };
        let agree = |(x, y): &(&Token, &Token)| x.means(y);
        stays(a.tokens[..x1].last(), b.tokens[..y2].last())
            && in_a.iter().rev().zip(in_b.iter().rev()).take_while(agree).any(binds)
            || stays(a.tokens.get(x2 + 1), b.tokens.get(y1 + 1))
                && in_a.iter().zip(in_b).take_while(agree).any(binds)
    };
    shared.iter().enumerate().any(|(at, &first)| {
        shared[at + 1..].iter().any(|&second| second.1 < first.1 && is_swap(first, second))
    })
}
