//! The tags that an invalidation or a write notice touches.

use super::{
    ENTRY, Invalid, OWN, Subject, cstp,
    input::{self, Tenant, name},
    namespace_tag,
};
use crate::{
    cache::Tag,
    config::{SemanticMode, Settings},
    method::ReadMethod,
    policy::{
        cstp::{Categories, tags},
        tool_tag,
    },
};

/// What to invalidate, not yet checked.
#[derive(Clone, Copy)]
pub enum Target<'a> {
    /// Must be true.
    All(bool),
    Method(&'a str),
    Decision(&'a str),
    Tool(&'a str),
    Key {
        namespace: &'a str,
        params: &'a [u8],
        text: Option<&'a str>,
    },
    Tag(&'a str),
    Namespace(&'a str),
    /// All that the tenant holds.
    Tenant,
}

impl Target<'_> {
    /// Of look-aside entries, they reach those of `tenant` and its descendants.
    pub fn tags(
        self,
        tenant: &str,
        categories: &Categories,
        settings: &Settings,
    ) -> Result<Vec<Tag>, Invalid> {
        Tenant::parse(tenant)?;
        let aside = |tag| vec![tags::for_tenant(tag, tenant)];
        Ok(match self {
            Self::All(true) | Self::Tool(_) if !tenant.is_empty() => {
                return Err(Invalid::new("tenant", "cannot be combined with all or tool"));
            }
            Self::All(true) => vec![Tag::ALL],
            Self::Tenant if !tenant.is_empty() => aside(ENTRY),
            Self::All(false) | Self::Tenant => {
                return Err(Invalid::new("the request", "must name what to invalidate"));
            }
            Self::Tool(tool) => vec![tool_tag(name("tool", tool)?)],
            Self::Method(method) => {
                let unknown = || Invalid::new("method", format!("must be {}", ReadMethod::CHOICES));
                let method = ReadMethod::spelled(method).ok_or_else(unknown)?;
                tags::with_tenant(vec![tags::method(method)], tenant)
            }
            Self::Decision(id) => {
                let mut touched = tags::of_amendment(Some(name("decision_id", id)?), categories);
                touched.extend(cstp::any_category_of(tenant));
                tags::with_tenant(touched, tenant)
            }
            Self::Tag(tag) => aside(OWN.child(name("tag", tag)?.as_bytes())),
            Self::Namespace(namespace) => aside(namespace_tag(name("namespace", namespace)?)),
            Self::Key { namespace, params, text } => {
                let subject = Subject::new(namespace, params, text)?;
                let mut touched = aside(subject.tag());
                // Or else a rewording's entry would go on answering this question.
                if text.is_some() && settings.semantic == SemanticMode::On {
                    touched.extend(aside(subject.any_wording_tag()));
                }
                touched
            }
        })
    }
}

/// What a reported CSTP write touches: read-through entries, and look-aside ones under `tenant`.
pub fn notice(
    method: &str,
    params: &[u8],
    tenant: &str,
    categories: &Categories,
) -> Result<Vec<Tag>, Invalid> {
    Tenant::parse(tenant)?;
    let (_, params) = input::params(params)?;
    let touched = cstp::of_write(name("method", method)?, &params, tenant, categories);
    Ok(tags::with_tenant(touched, tenant))
}
