//! Remembers what the latest reads were, by their text apart from the request's id.
//!
//! A repeated read is most often spelt exactly as before. Without this, parsing it and working out
//! its key would be the largest part of a hit's time outside the kernel.
//!
//! The id is found without parsing, so the place found is only a guess. A request is remembered only
//! if the parser has put its id in that very place. Any later request with the same bytes around a
//! valid id must then parse in the same way.

use std::{iter, ops::Range, sync::Arc};

use lru::LruCache;
use parking_lot::Mutex;

use super::{Call, CstpRead, NO_TEXT, Plan};
use crate::{
    cache::{Credential, Key, Read, lru},
    json::{self, Json},
    method::ReadMethod,
};

const MAX_READS: usize = 1024;
const MAX_REQUEST_BYTES: usize = 1024;
const ID_NAME: &[u8] = br#""id""#;

pub struct Memo(Mutex<Reads>);

struct Reads {
    by_key: LruCache<Box<[u8]>, MemoEntry>,
    /// The key that is being looked up. Its room is used again, so that a lookup allocates nothing.
    key: Vec<u8>,
}

struct MemoEntry {
    method: ReadMethod,
    /// The only caller for whom `read` holds, if it does not hold for all.
    owner: Option<Credential>,
    read: Arc<Read>,
    text: Option<Place>,
    trail_line: Option<Key>,
}

/// Where the free text lies in a request, whatever the length of the id.
enum Place {
    BeforeId(Range<usize>),
    /// The range is counted from the end of the id.
    AfterId(Range<usize>),
}

/// A request, cut around a value that may be its id.
struct Parts<'a> {
    before: &'a [u8],
    id: Json<'a>,
    after: &'a [u8],
}

impl Memo {
    pub fn new(entries: usize) -> Self {
        Self(Mutex::new(Reads { by_key: lru(entries.min(MAX_READS)), key: Vec::new() }))
    }

    pub fn get<'a>(&self, body: &'a [u8], caller: &Credential) -> Option<Call<'a>> {
        Parts::guess(body).find_map(|parts| {
            let Reads { by_key, key } = &mut *self.0.lock();
            let known = by_key.get(parts.key(key))?;
            if known.owner.is_some_and(|owner| owner != *caller) {
                return None;
            }
            let text = match &known.text {
                Some(Place::BeforeId(text)) => parts.before.get(text.clone())?,
                Some(Place::AfterId(text)) => parts.after.get(text.clone())?,
                None => NO_TEXT.as_bytes(),
            };
            let question = CstpRead {
                method: known.method,
                owner: known.owner,
                read: known.read.clone(),
                text: str::from_utf8(text).ok()?,
                trail_line: known.trail_line,
            };
            let label = known.read.label.clone();
            Some(Call { id: parts.id, label, plan: Plan::Read(question) })
        })
    }

    /// `question` must depend on nothing but `body` and its own `owner`.
    pub fn put(&self, body: &[u8], id: Json, question: &CstpRead) {
        let is_the_id = |parts: &Parts| parts.id.span(body) == id.span(body);
        let Some(parts) = Parts::guess(body).find(is_the_id) else { return };
        let text = json::span(question.text, parts.before)
            .map(Place::BeforeId)
            .or_else(|| json::span(question.text, parts.after).map(Place::AfterId));
        let CstpRead { method, owner, trail_line, .. } = *question;
        let entry = MemoEntry { method, owner, read: question.read.clone(), text, trail_line };
        let Reads { by_key, key } = &mut *self.0.lock();
        by_key.put(parts.key(key).into(), entry);
    }
}

impl<'a> Parts<'a> {
    /// The parameters may have members named "id" too. The request's own id stands before or after
    /// all of those, so it is the first or the last.
    fn guess(body: &'a [u8]) -> impl Iterator<Item = Self> {
        let body = if body.len() <= MAX_REQUEST_BYTES { body } else { &[] };
        let mut names = (body.windows(ID_NAME.len()).enumerate())
            .filter_map(|(at, window)| (window == ID_NAME).then_some(at));
        let first = names.next();
        let last = iter::once_with(move || names.next_back()).flatten();
        first.into_iter().chain(last).filter_map(move |name| {
            let value = body[name + ID_NAME.len()..].strip_prefix(b":")?.trim_ascii_start();
            let id = Json::simple_at_start(value)?;
            let before = &body[..body.len() - value.len()];
            Some(Self { before, id, after: &value[id.raw().len()..] })
        })
    }

    /// No valid JSON holds a zero byte, so one marks the id's place beyond doubt.
    fn key<'k>(&self, buffer: &'k mut Vec<u8>) -> &'k [u8] {
        buffer.clear();
        buffer.extend_from_slice(self.before);
        buffer.push(0);
        buffer.extend_from_slice(self.after);
        buffer
    }
}
