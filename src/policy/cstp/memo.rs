//! Remembers the keys of the latest reads, by their parameters as written.
//!
//! A repeated read is most often spelt exactly as before. Without this, working out its key would be
//! the largest part of a hit's time outside the kernel.

use std::{ops::Range, sync::Arc};

use lru::LruCache;
use parking_lot::Mutex;

use super::CstpRead;
use crate::{
    cache::{Credential, Key, Read, lru},
    method::ReadMethod,
};

const MAX_READS: usize = 1024;
const MAX_PARAMS_BYTES: usize = 1024;

pub struct Memo(Mutex<LruCache<Box<str>, MemoEntry>>);

struct MemoEntry {
    method: ReadMethod,
    owner: Option<Credential>,
    read: Arc<Read>,
    /// Where the free text lies in the parameters.
    text: Option<Range<usize>>,
    trail_line: Option<Key>,
}

impl Memo {
    pub fn new(entries: usize) -> Self {
        Self(Mutex::new(lru(entries.min(MAX_READS))))
    }

    /// Returns what `key` returned for these arguments before, or else calls it. Its result must
    /// depend on nothing but `method`, `params` and `owner`.
    pub fn get_or_key<'a>(
        &self,
        method: ReadMethod,
        params: &'a str,
        owner: Option<Credential>,
        key: impl FnOnce() -> Option<CstpRead<'a>>,
    ) -> Option<CstpRead<'a>> {
        if params.len() > MAX_PARAMS_BYTES {
            return key();
        }
        let mut memo = self.0.lock();
        if let Some(known) = memo.get(params).filter(|it| (it.method, it.owner) == (method, owner))
        {
            let text = known.text.clone().and_then(|text| params.get(text));
            return Some(CstpRead {
                method,
                read: known.read.clone(),
                text: text.unwrap_or(super::NO_TEXT),
                trail_line: known.trail_line,
            });
        }
        drop(memo);
        let question = key()?;
        let text = crate::json::span(question.text, params.as_bytes());
        let (read, trail_line) = (question.read.clone(), question.trail_line);
        self.0.lock().put(params.into(), MemoEntry { method, owner, read, text, trail_line });
        Some(question)
    }
}
