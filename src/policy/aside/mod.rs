//! Gives a look-aside call its key and its tags.
//!
//! The caller does the work itself, so the sidecar knows only what it is told: a namespace, parameters,
//! a tenant and tags. A namespace that is named like a CSTP read also gets the rules in [`cstp`].

pub mod cstp;
mod input;
mod overlap;
mod target;
pub mod vector;

use std::time::Duration;

use self::input::{MAX_KEYED_BYTES, Tenant};
pub use self::{
    input::{Embedding, Invalid, at_most},
    target::{Target, notice},
};
use crate::{
    cache::{Family, FreeText, Key, Label, Read, Tag, fold},
    config::Settings,
    json::Object,
    method::ReadMethod,
};

/// What a caller looks up. [`Self::plan`] checks its fields.
pub struct AsideRead<'a> {
    pub namespace: &'a str,
    pub tenant: &'a str,
    pub params: &'a [u8],
    pub text: Option<&'a str>,
    pub versions: &'a [String],
    pub tags: &'a [String],
    pub embedding: Option<Embedding<'a>>,
    /// The one CSTP category that the value draws on, or `""`.
    pub category: &'a str,
    pub ttl: Option<Duration>,
    /// Set if the value for a rewording of `text` will not do.
    pub exact_only: bool,
}

pub enum Plan {
    Read(Read, StoreRules),
    Bypass(Label),
}

/// What is kept of a question, to judge the result that its caller stores later.
#[derive(Clone, Copy)]
pub struct StoreRules {
    /// The CSTP read that the namespace is named after, if any.
    pub method: Option<ReadMethod>,
    /// Whether a session context may have run a search.
    pub searched: bool,
    ttl: Duration,
    negative_ttl: Duration,
}

/// A question's namespace, parameters and text: what `Invalidate` calls a key.
struct Subject<'a> {
    namespace: &'a str,
    params: Object<'a>,
    canonical: Vec<u8>,
    text: Vec<u8>,
}

/// Every look-aside entry.
const ENTRY: Tag = Tag::named("aside");
const NAMESPACE: Tag = Tag::named("aside.namespace");
/// The parent of the tags that callers name themselves.
const OWN: Tag = Tag::named("aside.tag");

impl AsideRead<'_> {
    pub fn plan(&self, settings: &Settings) -> Result<Plan, Invalid> {
        let subject = Subject::new(self.namespace, self.params, self.text)?;
        let tenant = Tenant::parse(self.tenant)?;
        let versions = input::names("versions", "a version", self.versions)?;
        let mut own_tags = input::names("tags", "a tag", self.tags)?;
        own_tags.sort_unstable();
        own_tags.dedup();
        input::at_most("category", self.category.len(), input::MAX_NAME_BYTES)?;
        let vector = self.embedding.map(|given| given.unit_vector(self.text)).transpose()?;

        let method = ReadMethod::spelled(self.namespace);
        let rules = StoreRules::new(method, &subject.params, self, settings);
        let label = Label::new(Family::Namespace, known_as(self.namespace).to_owned());
        if !settings.enabled || rules.ttl.is_zero() || tenant.depth() > settings.max_tenant_depth {
            return Ok(Plan::Bypass(label));
        }

        let (model, size) = self.embedding.map_or(("", 0), |e| (e.model, e.vector.len() as u64));
        let bucket = Key::of(&[
            b"aside",
            self.tenant.as_bytes(),
            self.namespace.as_bytes(),
            &subject.canonical,
            &Key::of(&versions).0,
            &Key::of(&own_tags).0,
            self.category.as_bytes(),
            model.as_bytes(),
            &size.to_le_bytes(),
        ]);
        let by_meaning = method.is_none() || !cstp::is_keyword_search(&subject.params);
        let text = self.text.filter(|text| by_meaning && !text.trim().is_empty());

        let mut tags = vec![ENTRY, namespace_tag(self.namespace), subject.tag()];
        tags.extend(text.map(|_| subject.any_wording_tag()));
        tags.extend(own_tags.iter().map(|name| OWN.child(name)));
        let mut negative_tags = Vec::new();
        if let Some(method) = method {
            tags.extend(cstp::of_read(method, &subject.params, self.category));
            negative_tags = super::cstp::tags::of_negative(method);
        }
        let read = Read {
            key: Key::of(&[&bucket.0, &subject.text]),
            label,
            tags: tenant.under_each_ancestor(&tags),
            negative_tags: tenant.under_each_ancestor(&negative_tags),
            ttl: rules.ttl,
            negative_ttl: rules.negative_ttl,
            free_text: text.filter(|_| !self.exact_only).map(|text| FreeText {
                bucket,
                text: text.to_owned(),
                vector,
                overlap: overlap::of_values,
            }),
        };
        Ok(Plan::Read(read, rules))
    }
}

impl StoreRules {
    fn new(
        method: Option<ReadMethod>,
        params: &Object,
        question: &AsideRead,
        settings: &Settings,
    ) -> Self {
        let ttl =
            capped(method, question.ttl.or(method.is_none().then_some(settings.ttl)), settings);
        let searched = question.text.is_some_and(|text| !text.is_empty())
            || super::cstp::reply::searches(params);
        Self { method, searched, ttl, negative_ttl: settings.negative_ttl.min(ttl) }
    }

    /// The TTL of a result, where `given` is what the caller asked for when it stored it.
    pub fn ttl(&self, negative: bool, given: Option<Duration>, settings: &Settings) -> Duration {
        match (given, negative) {
            (None, false) => self.ttl,
            (None, true) => self.negative_ttl,
            (Some(given), true) if self.method.is_some() => given.min(self.negative_ttl),
            (Some(_), _) => capped(self.method, given, settings),
        }
    }
}

impl<'a> Subject<'a> {
    fn new(namespace: &'a str, params: &'a [u8], text: Option<&str>) -> Result<Self, Invalid> {
        input::name("namespace", namespace)?;
        input::at_most("params_json", params.len(), MAX_KEYED_BYTES)?;
        input::at_most("text", text.map_or(0, str::len), MAX_KEYED_BYTES)?;
        let (params, canonical) = input::canonical(params)?;
        // Folding makes blank text empty. The first byte keeps the two apart, and both from absent
        // text, because the caller's function may treat the three differently.
        let text = match text {
            None => Vec::new(),
            Some(text) => [&[u8::from(text.is_empty())], fold(text).as_bytes()].concat(),
        };
        Ok(Self { namespace, params, canonical, text })
    }

    /// The tag by which this one question is invalidated. Unlike the key, it ignores the case of a
    /// link, as earlier releases did. Otherwise their replicas' invalidations would not reach it.
    fn tag(&self) -> Tag {
        let text = String::from_utf8_lossy(&self.text);
        if text.contains(char::is_uppercase) {
            return self.any_wording_tag().child(fold(&text.to_lowercase()).as_bytes());
        }
        self.any_wording_tag().child(&self.text)
    }

    /// The tag of all questions with these parameters, whatever their text.
    fn any_wording_tag(&self) -> Tag {
        namespace_tag(self.namespace).child(&self.canonical)
    }
}

/// Limits the TTL in a CSTP namespace to the sidecar's own. A CSTP write may go unreported, and the
/// TTL is then all that ends the stale answer, so no caller may extend it.
fn capped(method: Option<ReadMethod>, given: Option<Duration>, settings: &Settings) -> Duration {
    let most = method.map_or(Duration::MAX, |method| settings.ttl_of(method));
    given.map_or(most, |given| given.min(most))
}

/// One name for all the spellings of a CSTP namespace.
fn known_as(namespace: &str) -> &str {
    ReadMethod::spelled(namespace).map_or(namespace, |method| method.name())
}

fn namespace_tag(namespace: &str) -> Tag {
    NAMESPACE.child(known_as(namespace).as_bytes())
}
