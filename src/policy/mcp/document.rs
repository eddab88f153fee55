//! The JSON document that many tools put in the text of their result.

use crate::json::{Json, Object};

/// The text of a result that has just one block of it, as written.
pub fn only_text<'a>(result: &Object<'a>) -> Option<Json<'a>> {
    let [block] = result.array("content")?[..] else { return None };
    block.object()?.get("text")
}

/// Whether a tool's own JSON document says that the call failed.
pub fn reports_failure(document: &Object) -> bool {
    let is_false = |name| document.get(name).is_some_and(|flag| flag.raw() == "false");
    document.first_truthy(&["error", "errors", "isError"]).is_some()
        || ["success", "ok", "found"].into_iter().any(is_false)
        || document.string("status").is_some_and(|status| status.eq_ignore_ascii_case("error"))
}
