//! Keys name questions; tags name what their answers depend on.

use bytes::BufMut;
use unicode_normalization::UnicodeNormalization;

/// 128 bits of BLAKE3, the same in every process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Key(pub [u8; 16]);

/// Something a write can change. Two names that collide only drop each other's entries, so a
/// short, fast hash (FNV-1a) is enough.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Tag(pub u64);

impl Key {
    /// Each part is framed by its length, so moving a boundary gives another key.
    pub fn of(parts: &[&[u8]]) -> Self {
        // Most keys are short, and a hit makes several.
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

    /// One member of the family that `self` names. Touching the family does not touch it.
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

/// Free text as it is keyed: lower case, composed, trimmed, with single spaces.
///
/// NFC rather than NFKC, which would make "10²" and "102" one question.
pub fn fold(text: &str) -> String {
    let mut folded = String::with_capacity(text.len());
    for word in text.split_whitespace() {
        if !folded.is_empty() {
            folded.push(' ');
        }
        folded.push_str(word);
    }
    if folded.is_ascii() {
        folded.make_ascii_lowercase();
        return folded;
    }
    folded.to_lowercase().nfc().collect()
}
