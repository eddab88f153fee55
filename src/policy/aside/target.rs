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

/// What a caller asks to invalidate. [`Self::tags`] checks it.
#[derive(Clone, Copy)]
pub enum Target<'a> {
    /// Every entry. The flag is as the caller sent it, and `false` is refused.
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
    /// The tags to invalidate. Among look-aside entries, they reach only those of `tenant` and its
    /// descendants.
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
                // Drop every wording, or the entry of a reworded question would go on answering
                // this one.
                if text.is_some() && settings.semantic == SemanticMode::On {
                    touched.extend(aside(subject.any_wording_tag()));
                }
                touched
            }
        })
    }
}

/// The tags of a CSTP write that a caller reports. They reach the proxy's entries, and the
/// look-aside entries under `tenant`.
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
