//! Keys name questions; tags name what their answers depend on.

use std::net::Ipv4Addr;

use bytes::BufMut;
use unicode_normalization::UnicodeNormalization;

/// Identifies a question. It is 128 bits of a BLAKE3 hash, so it is the same in every process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Key(pub [u8; 16]);

/// Names something that a write can change, and that entries depend on. If two names get the same
/// tag, their writes only drop each other's entries, so a short, fast hash (FNV-1a) is enough.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Tag(pub u64);

impl Key {
    /// Hashes the parts, each with its length, so that `["ab", "c"]` and `["a", "bc"]` differ.
    pub fn of(parts: &[&[u8]]) -> Self {
        // Use a buffer on the stack if the parts fit, because every hit computes several keys.
        let size = parts.iter().map(|part| part.len() + 4).sum();
        let (mut short, mut long) = ([0; 256], Vec::new());
        let framed = short.get_mut(..size).unwrap_or_else(|| {
            long.resize(size, 0);
            &mut long
        });
        let mut rest = &mut *framed;
        for part in parts {
            rest.put_u32_le(part.len() as u32);
            rest.put_slice(part);
        }
        let mut key = [0; 16];
        key.copy_from_slice(&blake3::hash(framed).as_bytes()[..16]);
        Self(key)
    }
}

impl Tag {
    /// Every entry depends on this one.
    pub const ALL: Self = Self::named("all");
    /// Every MCP tool's results.
    pub const MCP_TOOLS: Self = Self::named("mcp.tools");
    /// Marks an MCP write that the policy file narrows. No entry depends on it. It tells the shared
    /// tier to drop [`Self::MCP_TOOLS`] on replicas with another policy file, whose entries lack
    /// the tags of this file's patterns.
    pub const MCP_BY_RULE: Self = Self::named("mcp.by-rule");

    pub const fn named(name: &str) -> Self {
        Self(0xcbf2_9ce4_8422_2325).child(name.as_bytes())
    }

    /// Derives a tag from this one and a name, such as one decision's tag from that of all
    /// decisions. The two are independent: a write to the parent does not touch the child.
    pub const fn child(self, name: &[u8]) -> Self {
        const PRIME: u64 = 0x100_0000_01b3;
        let mut hash = (self.0 ^ name.len() as u64).wrapping_mul(PRIME);
        let mut at = 0;
        while at < name.len() {
            hash = (hash ^ name[at] as u64).wrapping_mul(PRIME);
            at += 1;
        }
        Self(hash)
    }
}

/// Free text as it is keyed: lower case, composed, trimmed, with single spaces. The path of a link
/// keeps its case, because two videos' ids can differ in nothing else.
///
/// Characters are composed by NFC rather than NFKC, which would make "10²" and "102" one question.
pub fn fold(text: &str) -> String {
    let mut folded = String::with_capacity(text.len());
    for word in text.split_whitespace() {
        if !folded.is_empty() {
            folded.push(' ');
        }
        let (prose, path) = word.split_at(word.len() - link_path(word).len());
        if prose.is_ascii() {
            let start = folded.len();
            folded.push_str(prose);
            folded[start..].make_ascii_lowercase();
        } else {
            folded.push_str(&prose.to_lowercase());
        }
        folded.push_str(path);
    }
    if folded.is_ascii() { folded } else { folded.nfc().collect() }
}

/// The end of a word in which case matters: what follows a link's host, or a whole file path. It is
/// empty for a word of prose.
pub fn link_path(word: &str) -> &str {
    const AFTER_HOST: [char; 4] = ['/', '?', '#', ':'];
    if !word.bytes().any(|byte| matches!(byte, b'/' | b'?' | b'#' | b':')) {
        return "";
    }
    let bare = word.trim_start_matches(['(', '[', '<', '"', '\'', '`', '\u{201c}']);
    if ["/", "./", "../", "~/"].iter().any(|start| bare.starts_with(start)) {
        return bare;
    }
    let after_scheme = word.split_once("://").map(|(scheme, rest)| {
        let scheme = scheme.to_ascii_lowercase();
        let authority = &rest[..rest.find(['/', '?', '#']).unwrap_or(rest.len())];
        // Under other schemes an id may stand in the host's place, as in `ipfs://`. A user name or
        // a password before the host has a case too.
        let is_web = ["http", "https", "ftp", "ws", "wss"].iter().any(|web| scheme.ends_with(web));
        let host = if is_web && !authority.contains('@') { authority.len() } else { 0 };
        word.len() - rest.len() + host
    });
    let after_host = || {
        let mut ends = word.match_indices(AFTER_HOST).map(|(at, _)| at);
        ends.find(|&at| ends_in_host(&word[..at]))
    };
    &word[after_scheme.or_else(after_host).unwrap_or(word.len())..]
}

/// Whether a text ends in something like `youtu.be`, `localhost` or `10.0.0.1`.
fn ends_in_host(text: &str) -> bool {
    let before = text.trim_end_matches(|c: char| c.is_alphanumeric() || c == '.' || c == '-');
    let host = &text[before.len()..];
    // "Node.js/React" is prose, and no domain ends in "js".
    let is_domain = host.rsplit_once('.').is_some_and(|(name, last)| {
        !name.is_empty()
            && last.len() >= 2
            && last.chars().all(char::is_alphabetic)
            && !last.eq_ignore_ascii_case("js")
    });
    is_domain || host.eq_ignore_ascii_case("localhost") || host.parse::<Ipv4Addr>().is_ok()
}
