//! The reasons for which an MCP call is forwarded without a cache lookup. [`Bypass::describe`] says
//! what each means.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bypass {
    Write,
    MaybeWrite,
    MarksUnknown,
    Live,
    Changing,
    Folder,
    UncheckedFile,
    Rule,
    NoStore,
    Disabled,
    NotCacheable,
}

impl Bypass {
    /// The RFC 9211 `Cache-Status` value.
    pub fn header(self) -> &'static str {
        match self {
            Self::Write => "cstp-cache; fwd=bypass; detail=write",
            Self::MaybeWrite => "cstp-cache; fwd=bypass; detail=maybe-write",
            Self::MarksUnknown => "cstp-cache; fwd=bypass; detail=marks-unknown",
            Self::Live => "cstp-cache; fwd=bypass; detail=live",
            Self::Changing => "cstp-cache; fwd=bypass; detail=changing",
            Self::Folder => "cstp-cache; fwd=bypass; detail=folder",
            Self::UncheckedFile => "cstp-cache; fwd=bypass; detail=unchecked-file",
            Self::Rule => "cstp-cache; fwd=bypass; detail=rule",
            Self::NoStore => "cstp-cache; fwd=bypass; detail=no-store",
            Self::Disabled => "cstp-cache; fwd=bypass; detail=disabled",
            Self::NotCacheable => "cstp-cache; fwd=bypass; detail=not-cacheable",
        }
    }

    pub fn describe(self) -> &'static str {
        match self {
            Self::Write => "it is a write",
            Self::MaybeWrite => "it is not known to be a read",
            Self::MarksUnknown => "the tool list, which may mark it as a write, could not be read",
            Self::Live => "it shows live state",
            Self::Changing => "the tool's answer was seen to change with no write",
            Self::Folder => "it may read a folder or a repository",
            Self::UncheckedFile => "it names a file that cannot be found or checked",
            Self::Rule => "the policy file says so",
            Self::NoStore => "the caller asked to bypass the cache",
            Self::Disabled => "the cache is switched off",
            Self::NotCacheable => "calls of this kind are not cached, or their TTL is 0",
        }
    }
}
