//! Gives a cacheable call its key and its tags.

use std::{sync::Arc, time::Duration};

use super::{
    Caller, McpRead, Policy,
    arguments::Argument,
    cstp,
    key::{self, Comparison},
    paths::{self, Dependencies, Reach},
    reply::{self, ResultKind},
    tags,
    tool::Caching,
};
use crate::{
    cache::{Family, FreeText, Key, Label, Read, Tag},
    config::Settings,
    json::{Json, Object},
    policy::{cstp::tags as cstp_tags, tool_tag},
};

impl Policy {
    /// The read for a call of a cached tool. `None` if its parameters cannot be keyed faithfully.
    pub(super) fn question(
        &self,
        tool: &str,
        caching: &Caching,
        params: &Object,
        arguments: &Object,
        caller: &Caller,
    ) -> Option<McpRead> {
        let (scope, mut tags) =
            self.scope(caller, caching.share_sessions, caching.method.is_some());
        tags.extend([tags::TOOLS, tool_tag(tool)].into_iter().chain(self.rules.dropping(tool)));
        tags.extend(caching.method.into_iter().flat_map(|read| cstp::read_tags(read, arguments)));

        let definition = self.outlives_process().then(|| self.catalog.lock().tool(tool)).flatten();
        let definition =
            definition.and_then(|listing| Some(listing.definition?.0)).unwrap_or_default();
        let judged = [u8::from(caching.judged_as.is_some())];
        let defaults = caching.method.map_or(&[][..], cstp::defaults);
        let comparison = Comparison { text: caching.text, defaults, ..self.comparison() };
        let keyed = key::of(&[&scope.0, &definition, &judged], params, comparison)?;

        let by_keyword = caching.method.is_some()
            && arguments.string("retrieval_mode").is_some_and(|mode| mode == "keyword");
        let free_text =
            keyed.text.and_then(Json::string).filter(|_| !by_keyword).map(|text| FreeText {
                bucket: keyed.bucket,
                text: text.into_owned(),
                vector: None,
                overlap: if caching.judged_as.is_some() { cstp::overlap } else { reply::overlap },
            });
        let read = Read {
            key: keyed.key,
            label: Label::new(Family::Tool, tool.to_owned()),
            tags,
            negative_tags: caching.method.map(cstp_tags::of_negative).unwrap_or_default(),
            ttl: caching.ttl,
            negative_ttl: caching.negative_ttl,
            free_text,
        };
        let (result_kind, text) = match caching.judged_as {
            Some(method) => (
                ResultKind::Cstp(cstp::CstpQuestion::new(method, arguments)),
                cstp::text(method).and_then(|name| arguments.get(name)),
            ),
            None => {
                (ResultKind::Tool { keeps_not_found: !caching.negative_ttl.is_zero() }, keyed.text)
            }
        };
        let text = text.map_or("", Json::raw).to_owned();
        Some(McpRead { read, result_kind, text, files: None, may_drift: false })
    }

    /// The read for a list or a resource. The server may call its result `public`, but the entry is
    /// still the caller's alone, because the key is needed before that is known.
    pub(super) fn hinted(
        &self,
        method: &'static str,
        params: &Object,
        caller: &Caller,
    ) -> Option<McpRead> {
        let (scope, mut tags) = self.scope(caller, false, false);
        tags.push(tags::method(method));
        let Settings { ttl, mcp_list_ttl, .. } = *self.settings;
        let keeps_lists = method.ends_with("/list") && !ttl.is_zero() && !mcp_list_ttl.is_zero();
        let unhinted = keeps_lists.then_some(mcp_list_ttl);
        let uri = params.string("uri").map(|value| Argument { name: [].into(), value });
        let files = self.dependencies(uri.as_slice(), Reach::default(), true, caller);
        let read = Read {
            key: key::of(&[&scope.0, method.as_bytes()], params, self.comparison())?.key,
            label: Label::method(method),
            tags,
            negative_tags: Vec::new(),
            ttl: ttl.max(unhinted.unwrap_or_default()),
            negative_ttl: Duration::ZERO,
            free_text: None,
        };
        let (result_kind, files) =
            (ResultKind::Hinted { unhinted }, files.filter(|_| uri.is_some()));
        Some(McpRead { read, result_kind, text: String::new(), files, may_drift: false })
    }

    /// The files that a call with these arguments may depend on. `None` unless the server is local.
    pub(super) fn dependencies(
        &self,
        arguments: &[Argument],
        reach: Reach,
        is_trusted: bool,
        caller: &Caller,
    ) -> Option<Arc<Dependencies>> {
        let server = self.local.clone()?;
        let roots = self.roots.lock().get(&caller.session).cloned().unwrap_or_default();
        let named = paths::named(arguments);
        Some(Arc::new(Dependencies { server, roots, named, reach, is_trusted }))
    }

    fn comparison(&self) -> Comparison<'_> {
        Comparison { unkeyed: &self.settings.mcp_unkeyed, ..Comparison::default() }
    }

    /// The part of a key that says who may have the entry, and the tags that every such entry has.
    /// `built_in` is set for the CSTP tools.
    fn scope(&self, caller: &Caller, share_sessions: bool, built_in: bool) -> (Key, Vec<Tag>) {
        let mut tags = vec![tags::SERVER];
        // A tool of the CSTP server that has no built-in rule may show any of that server's data.
        let tied_to_cstp = !built_in && self.may_be_cstp();
        tags.extend((!built_in).then_some(tags::GENERIC));
        tags.extend(tied_to_cstp.then(tags::any_cstp_write).into_iter().flatten());
        let session = caller.session.filter(|_| !share_sessions);
        // An entry that sessions share gets the tag of the callers that have no session, since
        // those callers can be served it too.
        tags.push(tags::session(session));
        let version = self.outlives_process().then(|| self.catalog.lock().version).flatten();
        let key = Key::of(&[
            &[u8::from(built_in), u8::from(tied_to_cstp)],
            &version.map(|version| version.0).unwrap_or_default(),
            &caller.owner.0,
            &caller.routing.0,
            session.as_ref().map_or(&[], |session| &session.0),
        ]);
        (key, tags)
    }

    /// Whether entries can be read by another process, or by this one after a restart. Such a
    /// reader has not seen the server or a tool change, so their versions go into the key.
    /// Otherwise they stay out of it, or learning them would make every earlier entry miss.
    fn outlives_process(&self) -> bool {
        self.settings.redis_url.is_some() || self.settings.persist.is_some()
    }
}
